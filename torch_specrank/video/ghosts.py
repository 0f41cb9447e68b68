"""Foreground that stands still: an object, a change of light, or the ghost of one that has left.

The constants come from the cold starts of ``benchmarks.video``.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .filters import box, box_sum, edges, region_means, step
from .noise import standard_scores

_STILL = 9.0  # a squared standard score
_SWAY = 0.1  # and this share of the residual's, since the noise behind a ghost is not known yet
_FRONT, _BEHIND = 0.6, 0.5  # shares of the frames in which a pixel was foreground
_RIM = 3
_SURROUNDINGS = 8
_STRONG_EDGE = 60.0
_SOFT_OUTLINE = 0.06
_DETACHED = 0.3
# The evidence for a ghost, and what each cue takes from it.
_PRIOR = 1.8
_UNLIKENESS, _OUTLINE, _ATTACHMENT, _LOCAL_MOTION, _MOTION, _SUPPORT = 5.0, 3.0, 1.8, 3.0, 0.3, 0.4
_PROOF, _PROOF_BY_SUPPORT = 0.5, 0.7


class GhostTest(NamedTuple):
    """Planes ``(H, W)`` that are zero outside the standing foreground."""

    evidence: Tensor  # for a ghost; it adds up over time
    proof: Tensor  # how much of it is needed
    light: Tensor  # 1 where the outline is too soft for an object


class Stillness:
    """What a few frames ``(T, C, H, W)`` show. Each pixel was foreground in a ``share`` of them."""

    def __init__(self, frames: Tensor, background: Tensor, share: Tensor, weights: Tensor) -> None:
        self.frame, self.background = frames.mean(0), background.mean(0)
        drift = (frames[-1] - frames[0]).sub_(background[-1]).add_(background[0])
        pair = torch.stack([self.frame - self.background, drift])
        size, self.motion = box(standard_scores(pair, weights), 1)
        self.inside, self.moving = step(share, _BEHIND), step(self.motion, _STILL)
        self.steady = step(size.mul_(_SWAY).add_(_STILL), self.motion)
        self.standing = self.steady * step(share, _FRONT)

    @cached_property
    def local_motion(self) -> Tensor:
        """The share of moving foreground around each pixel."""
        return box(self.moving * self.inside, 10)

    def ghost_test(self, support: Tensor) -> GhostTest:
        """Judge each connected part. ``support`` is for how long its background has been seen.

        Where an object has left, the frame is more like the surroundings than the background is,
        and the outline is in the background only. Nothing that moves is attached.
        """
        outside, standing = 1 - self.inside, self.standing
        beside_ground, beside_motion = box_sum(torch.stack([outside, self.inside - standing]), _RIM)
        pictures = torch.stack([self.frame, self.background, self.frame - self.background])
        (seen, expected, changed), rim = edges(pictures), step(beside_ground)
        gained = seen.sub_(expected).mul_(rim)
        votes = 1 / (changed + _STRONG_EDGE)
        cues = [
            *(gained * votes, changed.mul_(rim).mul_(votes)),
            *(beside_motion, beside_ground),
            pictures[2].abs_().sum(0).mul_(rim).mul_(_SOFT_OUTLINE).sub_(gained.clamp_min(0)),
            self._unlikeness(pictures[:2], outside)
            .mul_(_UNLIKENESS)
            .add_(self.local_motion, alpha=_LOCAL_MOTION),
            (support / 8).log1p_(),
        ]
        gained, changed, motion, ground, softness, against, trust = region_means(cues, standing)
        attachment = motion.div_(ground.add_(motion).add_(0.05))
        against.addcdiv_(gained, changed.add_(0.01), value=_OUTLINE).add_(trust, alpha=_SUPPORT)
        against.add_(attachment, alpha=_ATTACHMENT).add_(self.motion.log1p(), alpha=_MOTION)
        light = step(softness).mul_(step(-attachment, -_DETACHED)).mul_(1 - self.moving)
        proof = trust.mul_(_PROOF_BY_SUPPORT).add_(_PROOF)
        return GhostTest((_PRIOR - against).mul_(standing), proof.mul_(standing), light)

    def _unlikeness(self, pair: Tensor, outside: Tensor) -> Tensor:
        """From -1 to 1: how much further the frame is from its surroundings than the background."""
        known = box(outside, _SURROUNDINGS)
        surroundings = box(self.background * outside, _SURROUNDINGS).div_(known + 1e-6)
        of_frame, of_background = (pair - surroundings).abs_().mean(1)
        lead: Tensor = (of_frame - of_background).div_(of_frame.add_(of_background).add_(10))
        return lead.mul_(step(known, 0.02))
