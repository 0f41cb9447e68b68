"""What the network meets: moments from runs of the whole model, with the model's own errors."""

from typing import NamedTuple

import numpy as np
import torch

from torch_specrank.video.first_look import settle
from torch_specrank.video.levels import Levels
from torch_specrank.video.scene_model import PERIOD, SceneModel
from training.footage import SIDE, clip

_MOST_OF_A_CLIP = 14


class Snapshot(NamedTuple):
    """Arrays ``(H, W, ...)``."""

    frame: np.ndarray
    previous: np.ndarray
    background: np.ndarray
    noise: np.ndarray
    support: np.ndarray
    objects: np.ndarray  # the share of each pixel that is foreground
    scored: np.ndarray  # and the share whose truth is known
    ghosts: np.ndarray

    def to(self, dtype):
        planes = (torch.from_numpy(np.ascontiguousarray(plane)) for plane in self)
        return Snapshot(*(plane.to(dtype, copy=True).numpy() for plane in planes))


def snapshots(recording, rng):
    pictures, truth, plate = clip(recording, rng)
    frames = torch.from_numpy(pictures).permute(0, 3, 1, 2).contiguous()
    chosen = set(rng.permutation([at for at in truth if at])[:_MOST_OF_A_CLIP])

    def new_scene(rank=None):
        return SceneModel((3, SIDE, SIDE), rank, 500, None, frames.device)

    if rng.random() < 0.2:
        scene = settle(new_scene, None, frames[:: len(frames) // 40 + 1], Levels(), 1.0)
    else:
        (scene := new_scene()).start(frames[0], Levels())
    for first in range(0, max(chosen, default=-1) + 1, PERIOD):
        examined = scene.examine(frames[first : first + PERIOD], 1.0, follows=True)
        for at in chosen.intersection(range(first, first + PERIOD)):
            background = examined.pictures[1, at - first].permute(1, 2, 0).numpy()
            known = scene.noise.permute(1, 2, 0).numpy().clip(max=6e4), scene.support.numpy()
            labels = _labels(pictures[at], background, plate, truth[at])
            yield Snapshot(pictures[at], pictures[at - 1], background, *known, *labels).to(
                torch.half
            )
        scene.observe(examined, 1000)


def _labels(frame, background, plate, truth):
    objects, scored = truth[..., 0], truth[..., 1]
    pairs = ((background, plate), (frame, plate), (frame, background))
    wrong, changed, residual = (np.square(a - b).mean(-1) for a, b in pairs)
    is_wrong = wrong > 30 * np.quantile(residual, 0.4) + 9
    # Only their looks show people who are in the background too, and where they shift a little
    # they look like a tree. A network that learnt those would find people in bookshelves.
    twice = is_wrong * (objects > 0.5) * (1 - (residual / wrong.clip(1)).clip(0, 1))
    objects = objects / scored.clip(1e-3) * (twice < 0.9)
    weights = scored * np.where(twice < 0.9, 1 - twice, 0.2)
    return objects, weights, is_wrong & (changed < wrong / 4)
