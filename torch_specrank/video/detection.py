"""From frames and their predicted backgrounds to foreground."""

import math

from torch import Tensor

from .cues import frame_cues, scene_cues
from .network import encoded_scene, logits, trained

_ODDS_POWER = 3  # twice the sensitivity makes an object eight times as likely


class Detector:
    """For a recent background ``(C, H, W)``, and each pixel's noise and support."""

    def __init__(self, background: Tensor, noise: Tensor, support: Tensor) -> None:
        self.weights, self.noise = trained(noise.device), noise[:2, None]
        cues = scene_cues(background[None], noise[None], support[None])
        self.scene = encoded_scene(self.weights, cues)

    def __call__(
        self, pictures: Tensor, greys: Tensor, previous: Tensor, misfit: Tensor, sensitivity: float
    ) -> Tensor:
        """Logits ``(T, 2, H, W)`` of objects and of ghosts; see ``frame_cues``.

        While the noise is unknown, or the light has just changed, each frame's own ``misfit``
        ``(T, 1)`` stands in for it.
        """
        cues = frame_cues(pictures, greys, previous, self.noise + misfit[..., None])
        found = logits(self.weights, cues, self.scene)
        if sensitivity != 1:
            found[:, 0] += _ODDS_POWER * math.log(sensitivity)
        return found
