"""The development videos, and random clips of them as other cameras might have filmed them."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from benchmarks import video
from torch_specrank.video.filters import model_size
from training import troubles
from training.troubles import SIDE, log_uniform

_LENGTHS = {"opening": (6, 40), "troubled": (24, 280), "as filmed": (100, 700)}  # frames


class Recording(NamedTuple):
    frames: np.ndarray  # (T, H, W, 3)
    truth: dict  # by frame, (H, W, 2) in uint8: 255 where it is foreground, and where it is scored
    plate: np.ndarray  # the scene without its objects
    is_painted: bool = False

    @classmethod
    def of(cls, name):
        frames, masks = video.load(name)
        masks = {at: mask.numpy() for at, mask in sorted(masks.items())}
        truth = {
            at: 255 * np.stack([mask > 200, (mask > 200) | (mask <= 60)], -1).astype(np.uint8)
            for at, mask in masks.items()
        }
        some = list(masks)[:: len(masks) // 60 + 1]
        covered = np.stack([cv2.dilate(masks[at], np.ones((7, 7))) > 200 for at in some])
        covered &= ~covered.all(0)
        shown = np.ma.array(frames[some], mask=covered[..., None].repeat(3, -1))
        return cls(frames, truth, np.ma.median(shown, 0).data.astype(np.uint8))

    def cutouts(self, rng, count=60):
        """Its objects, as float RGBA."""
        found = []
        for at in rng.choice(list(self.truth), count):
            labels, _ = ndimage.label(self.truth[at][..., 0])
            for label, place in enumerate(ndimage.find_objects(labels), 1):
                if (shape := labels[place] == label).sum() > 300:
                    found.append(np.dstack([self.frames[at][place], shape]).astype(np.float32))
        return [found[at] for at in rng.permutation(len(found))[:count]]


def clip(recording, kind, rng):
    """Frames ``(T, SIDE, SIDE, 3)`` as floats, their truth by index, and each one's plate.

    An opening is short, and mostly starts with objects in view. What is as filmed gets no troubles.
    """
    labelled, is_opening = list(recording.truth), kind == "opening"
    stride = int(rng.choice([1, 1, -1] if kind == "as filmed" else [1, 1, 1, 2, 4, -1, -2]))
    count, middle = round(log_uniform(rng, *_LENGTHS[kind])), int(rng.choice(labelled))
    first = middle - stride * round(count * rng.uniform(0.2 if is_opening else 0.6, 0.95))
    times = [
        t for t in range(first, first + stride * count, stride) if 0 <= t < len(recording.frames)
    ]
    view = _view(recording, middle, rng)
    frames = np.stack([*(view(recording.frames[t]) for t in times), view(recording.plate)])
    truth = {
        at: view(recording.truth[t]) / 255 for at, t in enumerate(times) if t in recording.truth
    }
    frames = frames if kind == "as filmed" else _exposed(frames, rng)
    frames, plates = frames[:-1], frames[-1:].repeat(len(frames) - 1, 0)
    if kind == "as filmed":
        return frames, truth, plates
    chances = {troubles.sway: 0.25, troubles.ripple: 0.25, troubles.shake: 0.1, troubles.surf: 0.13}
    for trouble, chance in chances.items():
        if rng.random() < chance:
            trouble(frames, truth, rng)
    is_grey = np.ptp(plates[0], axis=-1).max() < 1e-3
    for light, chance in ((troubles.drifting_light, 0.1), (troubles.lamps, 0.25)):
        if rng.random() < chance / (1 + 2 * is_opening):
            gains = light(len(frames), rng)
            gains = gains[..., 1:2] if is_grey else gains
            frames, plates = frames * gains, plates * gains
    if is_night := rng.random() < 0.14:
        dimming = np.float32(rng.uniform(0.15, 0.6))
        frames, plates = frames * dimming + 12, plates * dimming + 12
    if rng.random() < (0.4 if is_night else 0.03):
        troubles.rain(frames, truth, rng)
    if is_night or rng.random() < (0.9 if recording.is_painted else 0.25):
        noise = rng.standard_normal((*frames.shape[:-1], 1 if is_grey else 3), np.float32)
        frames += (log_uniform(rng, 1, 12) if is_night else log_uniform(rng, 0.4, 8)) * noise
    if rng.random() < 0.08:
        troubles.bars(frames, plates, truth, rng)
    return frames.round().clip(0, 255), truth, plates.clip(0, 255)


def _view(recording, time, rng):
    """A random square, mostly with an object in it, at about the model's resolution."""
    height, width = recording.plate.shape[:2]
    side = SIDE * height / model_size(height, width)[0] * log_uniform(rng, 0.65, 1.6)
    side = round(min(side, height, width))
    centre, objects = rng.random(2) * (height, width), np.argwhere(recording.truth[time][..., 0])
    if len(objects) and rng.random() < 0.75:
        centre = rng.choice(objects) + rng.uniform(-0.4, 0.4, 2) * side
    top, left = (centre - side / 2).clip(0, (height - side, width - side)).astype(int)

    def view(picture):
        square = picture[top : top + side, left : left + side]
        how = cv2.INTER_AREA if side > SIDE else cv2.INTER_LINEAR
        return cv2.resize(square, (SIDE, SIDE), interpolation=how).astype(np.float32)

    return view


def _exposed(frames, rng):
    if rng.random() < 0.4:
        frames = 255 * (frames / 255) ** np.float32(log_uniform(rng, 0.6, 1.6))
    if rng.random() < 0.25:  # fog, or night
        contrast = np.float32(log_uniform(rng, 0.15, 1))
        frames = frames * contrast + (1 - contrast) * np.float32(rng.uniform(0, 200))
    if rng.random() < 0.3:
        frames = frames.mean(-1, keepdims=True).repeat(3, -1)
    return frames
