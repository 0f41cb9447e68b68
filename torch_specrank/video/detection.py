"""From frames and their predicted backgrounds to foreground."""

import math

from torch import Tensor

from .cues import frame_cues, scene_cues
from .network import encoded_scene, logits, trained

_ODDS_POWER = 3  # twice the sensitivity makes an object eight times as likely


class Detector:
    """For a recent background ``(C, H, W)``, each pixel's noise and support, and light's doubt."""

    def __init__(self, background: Tensor, noise: Tensor, support: Tensor, doubt: Tensor) -> None:
        self.weights, self.noise = trained(noise.device), noise
        cues = scene_cues(background[None], noise[None], support[None], doubt[None])
        self.scene = encoded_scene(self.weights, cues)

    def __call__(
        self,
        frames: Tensor,
        backgrounds: Tensor,
        previous: Tensor | None,
        misfits: Tensor,
        sensitivity: float,
    ) -> tuple[Tensor, Tensor]:
        """Residuals, and logits ``(T, 2, H, W)`` of objects and of ghosts; see ``frame_cues``."""
        cues, residuals = frame_cues(frames, backgrounds, previous, self.noise, misfits)
        found = logits(self.weights, cues, self.scene)
        if sensitivity != 1:
            found[:, 0] += _ODDS_POWER * math.log(sensitivity)
        return residuals, found
