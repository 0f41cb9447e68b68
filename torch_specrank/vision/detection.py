"""From frames and their predicted backgrounds to foreground. Pixels run from 0 to 255."""

from typing import NamedTuple

import torch
from torch import Tensor

from .filters import box, edges, step

# Noise is never taken for less than these deviations, in grey levels and as shares of brightness.
_LEAST_NOISE = (1.5, 1.0)
_LEAST_RELATIVE_NOISE = (0.03, 0.015)
_THRESHOLD = 4.5  # in deviations
_OVER_UNREST = 12.0  # times a frame's median score; it takes over when the whole model is off
_GAINS = (0.4, 2.5)  # what a shadow or a lamp may do to a surface
_UNEXPLAINED_SHARE = 0.4
_RELIT_REACH = 3.0
_HIGH_CONTRAST = 15.0
_SPILL = 0.5
_NEIGHBOUR_PULL = 0.4
_LEVEL = 0.45
_GHOST_RATIO = 3.0
_SOFT_OUTLINE = 0.1


def energies(residual: Tensor) -> tuple[Tensor, Tensor]:
    """Squared brightness and colour of ``(T, C, H, W)``, summed over channels in any order."""
    brightness = _over_channels(residual).square_().div_(residual.shape[1])
    return brightness, _dot_channels(residual, residual).sub_(brightness)


def _over_channels(pictures: Tensor) -> Tensor:
    first, *others = pictures.unbind(1)
    return (first + others[0]).add_(others[1]) if others else first.clone()


def _dot_channels(left: Tensor, right: Tensor) -> Tensor:
    total = left[:, 0] * right[:, 0]
    for channel in range(1, left.shape[1]):
        total.addcmul_(left[:, channel], right[:, channel])
    return total


def noise_weights(noise: Tensor, mean: Tensor) -> Tensor:
    """Factors ``(2, H, W)`` that turn the two energies into squared standard scores."""
    squared = mean.mean(0).square_()
    floors = [
        least**2 + share**2 * squared
        for least, share in zip(_LEAST_NOISE, _LEAST_RELATIVE_NOISE, strict=True)
    ]
    return torch.stack(floors).mul_(len(mean)).add_(noise).reciprocal_()


def standard_scores(residual: Tensor, weights: Tensor) -> Tensor:
    brightness, colour = energies(residual)
    return brightness.mul_(weights[0]).addcmul_(colour, weights[1])


def _relit(frames: Tensor, background: Tensor) -> Tensor:
    """1 where a frame shows the background's own texture and colour under another light."""
    channels = frames.shape[1]
    grey = _over_channels(background)
    local = box(grey, 2)
    gain = box(_over_channels(frames), 2).div_(local + 1e-3).clamp_(*_GAINS)
    misfit = torch.addcmul(frames, gain[:, None], background, value=-1)
    # What an object would have to copy. Without any, a shadow and a grey thing look alike.
    colour = _dot_channels(background, background).addcmul_(grey, grey, value=-1 / channels)
    texture = grey.sub_(local)
    signature = colour.addcmul_(texture, texture, value=2 / channels).mul_(gain.square_())
    margin = signature.mul_(_UNEXPLAINED_SHARE / 2).sub_(_dot_channels(misfit, misfit))
    return box(margin, 2).sign_().clamp_min_(0)


class Detection(NamedTuple):
    score: Tensor  # (T, H, W), positive on foreground
    unrest: Tensor  # (T,): the median squared standard score, high when the model is off


def detect(frames: Tensor, background: Tensor, weights: Tensor, sensitivity: float) -> Detection:
    scores = standard_scores(frames - background, weights)
    unrest = scores[:, ::7, ::7].flatten(1).median(1).values
    level = (unrest * _OVER_UNREST).clamp_min_((_THRESHOLD / sensitivity) ** 2)[:, None, None]
    # The test for light fails at a shadow's edge, so what it explains is taken off nearby too.
    explained = box(_relit(frames, background).mul_(scores), 3)
    scores.sub_(explained, alpha=_RELIT_REACH).clamp_min_(0)
    # Beside a very high contrast, a pixel that is barely covered scores high too.
    scores.sub_(box(scores, 1).sub_(_HIGH_CONTRAST * level).clamp_min_(0), alpha=_SPILL).clamp_min_(
        0
    )
    # Saturating lets many fair pixels outvote one extreme one.
    evidence = box(scores.div_(scores + level), 1)
    # Hysteresis: it takes less inside a crowd of foreground, and more when alone.
    crowd = box(step(evidence, 0.5), 4)
    score = evidence.add_(crowd, alpha=_NEIGHBOUR_PULL).sub_(_LEVEL + _NEIGHBOUR_PULL / 2)
    closed = box(step(box(step(score), 3), 0.15), 3).sub_(0.97)
    return Detection(score.clamp_min_(closed), unrest)


def false_foreground(frame: Tensor, background: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Where ``mask`` is a ghost, and where it is a change of light, going by its outline.

    An object brings an outline that the background lacks. A ghost's outline is in the background
    only, and light has none.
    """
    inside = box(mask, 1)
    change = edges(frame) - edges(background)
    gained = change.clamp_min(0)
    lost, contrast = gained - change, (frame - background).abs_().sum(0)
    balance = torch.stack([lost / _GHOST_RATIO, contrast * _SOFT_OUTLINE]).sub_(gained)
    ghost, light = step(box(box(balance.mul_(inside * (1 - inside)), 10), 10), 1e-4)
    return ghost, light * (1 - ghost)
