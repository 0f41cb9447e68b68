"""Where the picture has changed, whatever the light has done."""

import torch
from torch import Tensor

from .filters import box, step
from .noise import ABNORMAL, FLARE

_CONTRAST = 0.15  # a lesser change may be light, which falls on an object and its ground unalike


class MotionWatch:
    """Each pixel is compared with how it looked at its last change, so slow motion adds up."""

    def __init__(self) -> None:
        self._rested: Tensor | None = None

    def changes(self, frames: Tensor, backgrounds: Tensor, noise: Tensor) -> Tensor:
        """Boolean ``(T, H, W)``, from the model's ``(T, C, H, W)`` and its ``noise`` ``(H, W)``."""
        seen, expected = (box(each, 1).clamp_min_(0).add_(FLARE) for each in (frames, backgrounds))
        limits = (noise * ABNORMAL).sqrt_().div(seen.minimum(expected)).clamp_min_(_CONTRAST)
        contrasts, changes = seen.div_(expected).log_(), []
        if self._rested is None:
            self._rested = torch.zeros_like(frames[0])
        for contrast, limit in zip(contrasts, limits, strict=True):
            changes.append(step((contrast - self._rested).abs_().sub_(limit).amax(0)))
            self._rested.lerp_(contrast, changes[-1])
        return torch.stack(changes).bool()
