"""From frames and their predicted backgrounds to foreground. Pixels run from 0 to 255.

The constants come from ``benchmarks.video``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.deterministic import median_along
from .filters import box, box_sum, step
from .noise import noise_weights, over_channels, standard_scores
from .shadows import Lighting, signature

_THRESHOLD = 3.8  # in deviations
_OVER_MISFIT = 5.0  # times a frame's median score; it takes over when the whole model is off
_POOLED_CLIP = 0.7  # in deviations, so that a strong pixel doesn't spill over its neighbours
_POOLED_WEIGHT = 0.52
_POOLED_FLOOR = 0.42  # of the share of a pixel's tolerance that is not noise, and won't average out
_RELIT_REACH = 4.8
_SPILL = 0.043
_OWN_SHARE = 0.24
_CROWD_LEVEL = 0.27
_NEIGHBOUR_PULL = 0.5
_LEVEL = 0.72


class Detection(NamedTuple):
    score: Tensor  # (T, H, W), positive on foreground
    mass: Tensor  # (T, H, W), from 0 to 1: the evidence around each pixel, deep shadows included
    misfit: Tensor  # (T,): the median squared standard score, high when the model is off


class Detector:
    """For a scene's mean ``(C, H, W)`` and noise. ``spots`` are the pixels that medians read."""

    def __init__(self, mean: Tensor, noise: Tensor, spots: Tensor) -> None:
        self.weights, self.signature = noise_weights(noise, mean), signature(mean, noise)
        self.spots, self.inverse_deviation = spots, (self.weights[0] / len(mean)).sqrt_()
        self.pooled_floor = (1.001 - noise[0] * self.weights[0]).mul_(_POOLED_FLOOR)

    def __call__(self, frames: Tensor, background: Tensor, sensitivity: float) -> Detection:
        residual = frames - background
        scores = standard_scores(residual, self.weights)
        misfit = self._median(scores)
        level = (misfit * _OVER_MISFIT).clamp_min_(_THRESHOLD**2).div_(sensitivity**2)
        self._add_pooled(scores, residual)
        lighting = Lighting.of(frames, background, self.signature)
        # The test for light fails at a shadow's edge, so what it explains is taken off nearby too.
        explained = box_sum(lighting.relit.mul_(scores), 2)
        scores.sub_(explained, alpha=_RELIT_REACH / 5**2).clamp_min_(0)
        # Beside a very high contrast, a pixel that is barely covered scores high too.
        level = torch.add(level, box_sum(scores, 1), alpha=_SPILL / 3**2)
        # Saturating lets many fair pixels outvote one extreme one.
        evidence = scores.div_(level.add_(scores))
        lighting.remove_soft_shadows(evidence)
        mass = box(evidence, 3)
        lighting.remove_deep_shadows(evidence, mass)
        vote = box(evidence, 1)
        # Hysteresis: it takes less inside a crowd of foreground, and more when alone.
        crowd = box(step(vote, _CROWD_LEVEL), 3)
        score = vote.lerp_(evidence, _OWN_SHARE).add_(crowd, alpha=_NEIGHBOUR_PULL).sub_(_LEVEL)
        return Detection(score, mass, misfit.flatten())

    def _add_pooled(self, scores: Tensor, residual: Tensor) -> None:
        """In heavy noise no single pixel shows a faint object, but their mean does."""
        brightness = over_channels(residual).mul_(self.inverse_deviation)
        pooled = box(brightness.clamp_(-_POOLED_CLIP, _POOLED_CLIP), 2).square_()
        scores.addcdiv_(pooled, self._median(pooled) + self.pooled_floor, value=_POOLED_WEIGHT)

    def _median(self, planes: Tensor) -> Tensor:
        sampled = planes.flatten(1).gather(1, self.spots.expand(len(planes), -1))
        return median_along(sampled, 1)[..., None]
