"""What the network meets: moments from runs of the whole model, with the model's own errors."""

from typing import NamedTuple

import numpy as np
import torch

from torch_specrank.video.filters import grown
from torch_specrank.video.first_look import settle
from torch_specrank.video.levels import Levels
from torch_specrank.video.scene_model import PERIOD, SceneModel
from training.footage import clip
from training.troubles import SIDE

#: Each kind's share of the clips, and the moments that are drawn from one.
_KINDS = {"opening": (0.4, 6), "troubled": (0.35, 16), "as filmed": (0.25, 16)}
_FALSE_ALARM = 6  # pixels


class Snapshot(NamedTuple):
    """Arrays ``(H, W, ...)``."""

    frame: np.ndarray
    previous: np.ndarray  # the frame before, in this one's light
    background: np.ndarray
    noise: np.ndarray
    support: np.ndarray
    doubt: np.ndarray  # of the light
    objects: np.ndarray  # the share of each pixel that is foreground
    scored: np.ndarray  # and the share whose truth is known
    ghosts: np.ndarray

    def to(self, dtype):
        planes = (torch.from_numpy(np.ascontiguousarray(plane)) for plane in self)
        return Snapshot(*(plane.to(dtype, copy=True).numpy() for plane in planes))


def snapshots(recording, rng):
    kind = rng.choice(list(_KINDS), p=[share for share, _ in _KINDS.values()])
    kind = "troubled" if recording.is_painted and kind == "as filmed" else kind
    pictures, truth, plates = clip(recording, kind, rng)
    frames = torch.from_numpy(pictures).permute(0, 3, 1, 2).contiguous()
    moments, most = rng.permutation([at for at in truth if at]), _KINDS[kind][1]
    # A gust or a cloud is rare, so some more moments are kept if they have a false alarm.
    chosen, watched = set(moments[:most]), set(moments[: most * (3 if kind == "as filmed" else 1)])

    def new_scene():
        return SceneModel((3, SIDE, SIDE), None, 500, None, frames.device)

    if rng.random() < 0.12:
        scene = settle(new_scene, frames[:: len(frames) // 24 + 1], Levels(), 1.0)
    else:
        (scene := new_scene()).start(frames[0], Levels())
    while (first := int(scene.frames_seen)) <= max(watched, default=-1):
        examined = scene.examine(frames[first : first + PERIOD - first % PERIOD], 1.0, follows=True)
        before = torch.cat([scene.previous[None], examined.residuals])
        for at in watched.intersection(range(first, first + len(examined.logits))):
            if at not in chosen and not _is_false_alarm(examined.logits[at - first, 0], truth[at]):
                continue
            background = examined.backgrounds[at - first].permute(1, 2, 0).numpy()
            previous = background + before[at - first, ..., None].numpy()
            noise = scene.noise.permute(1, 2, 0).numpy().clip(max=6e4)
            known = noise, scene.support.numpy(), scene.doubt_of_light.numpy()
            labels = _labels(pictures[at], background, plates[at], truth[at])
            yield Snapshot(pictures[at], previous, background, *known, *labels).to(torch.half)
        scene.observe(examined, 1000)


def _is_false_alarm(logits, truth):
    """Outlines that are a little wide don't count."""
    is_far = (grown(torch.from_numpy(truth[..., 0]).float(), 3) == 0).numpy()
    return (truth[..., 1] * is_far * (logits > 0).numpy()).sum() > _FALSE_ALARM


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
