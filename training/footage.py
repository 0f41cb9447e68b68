"""The development videos, and random clips of them as other cameras might have filmed them."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from benchmarks import video
from torch_specrank.video.filters import model_size

SIDE = 96  # of a clip, in the model's pixels
_Y, _X = np.mgrid[:SIDE, :SIDE].astype(np.float32)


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


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_field(rng, down, across=None):
    """Noise of about unit size, with this many independent cells each way."""
    cells = rng.standard_normal((round(down) + 1, round(across or down) + 1), np.float32)
    return cv2.resize(cells, (SIDE, SIDE), interpolation=cv2.INTER_CUBIC)


def light_field(rng, is_soft=False):
    """The log of the gain ``(H, W, 3)`` from the mains, a lamp, a cloud, or the sun in a door."""
    if (kind := rng.random()) < 0.1:
        field = 0.5 * np.sin(_Y / log_uniform(rng, 3, 30) + np.float32(rng.uniform(0, 7)))
    elif kind < 0.7 or is_soft:
        field = smooth_field(rng, log_uniform(rng, 1, 5)) * 0.6
        field = field.clip(0) if rng.random() < 0.5 else field
    else:
        sharpness = log_uniform(rng, 2, 25)
        field = np.tanh(smooth_field(rng, log_uniform(rng, 1, 3)) * sharpness) / 2 + 0.5
    tint = 1 + rng.normal(0, 0.12, 3).astype(np.float32)
    return field[..., None] * tint * np.float32(rng.uniform(0.1, 0.7) * rng.choice([-1, 1]))


def clip(recording, rng):
    """Frames ``(T, SIDE, SIDE, 3)`` as floats, their truth by index, and the plate."""
    labelled, stride = list(recording.truth), int(rng.choice([1, 1, 1, 2, 4, -1, -2]))
    count, middle = round(log_uniform(rng, 24, 330)), int(rng.choice(labelled))
    first = middle - stride * round(count * rng.uniform(0.6, 0.95))
    times = [
        t for t in range(first, first + stride * count, stride) if 0 <= t < len(recording.frames)
    ]
    view = _view(recording, middle, rng)
    frames = np.stack([*(view(recording.frames[t]) for t in times), view(recording.plate)])
    truth = {
        at: view(recording.truth[t]) / 255 for at, t in enumerate(times) if t in recording.truth
    }
    frames = _exposed(frames, rng)
    frames, plate = frames[:-1], frames[-1]
    for trouble, chance in ((_sway, 0.3), (_ripple, 0.2), (_shake, 0.1), (_relight, 0.15)):
        if rng.random() < chance:
            trouble(frames, truth, rng)
    is_night = rng.random() < 0.12
    if is_night:
        dimming = np.float32(rng.uniform(0.15, 0.6))
        frames, plate = frames * dimming + 12, plate * dimming + 12
    if is_night or rng.random() < (0.9 if recording.is_painted else 0.22):
        channels = 1 if np.ptp(plate, axis=-1).max() < 1e-3 else 3
        noise = rng.standard_normal((*frames.shape[:-1], channels), np.float32)
        frames += (rng.uniform(3, 12) if is_night else log_uniform(rng, 0.4, 8)) * noise
    return frames.round().clip(0, 255), truth, plate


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
    if rng.random() < 0.2:
        frames = frames.mean(-1, keepdims=True).repeat(3, -1)
    return frames


def _gusts(rng, count):
    times = np.arange(count) / rng.uniform(4, 50) + rng.uniform(0, 7)
    return np.exp(rng.uniform(0, 0.8) * np.sin(times))


def _changing(rng, count, down, across):
    """Fields that drift, each partly like the last, in gusts."""
    field, memory = smooth_field(rng, down, across), rng.uniform(0.3, 0.97)
    wind = rng.normal(0, 0.7, 2) * (rng.random() < 0.5)
    for gust in _gusts(rng, count):
        field = cv2.warpAffine(field, np.c_[np.eye(2), wind], None, borderMode=cv2.BORDER_REFLECT)
        field = memory * field + (1 - memory**2) ** 0.5 * smooth_field(rng, down, across)
        yield (gust * field).astype(np.float32)


def _region(rng):
    return (3 * smooth_field(rng, log_uniform(rng, 1, 5)) + rng.uniform(-2, 3)).clip(0, 1)


def _displace(frames, truth, at, across, down):
    places = (_X + across).astype(np.float32), (_Y + down).astype(np.float32)
    for pictures in (frames, truth) if at in truth else (frames,):
        pictures[at] = cv2.remap(
            pictures[at], *places, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
        )


def _sway(frames, truth, rng):
    """Trees."""
    reach, cells = _region(rng) * log_uniform(rng, 0.4, 3), log_uniform(rng, 2, 20)
    fields = zip(*(_changing(rng, len(frames), cells, cells) for _ in "xy"), strict=True)
    for at, (across, down) in enumerate(fields):
        _displace(frames, truth, at, reach * across, reach * down)


def _ripple(frames, truth, rng):
    """Water, with glints."""
    depth, cells = _region(rng) * log_uniform(rng, 3, 30), log_uniform(rng, 10, 70)
    glints = rng.uniform(0, 0.6) * (rng.random() < 0.5)
    for at, field in enumerate(_changing(rng, len(frames), cells, cells / log_uniform(rng, 1, 6))):
        ground = 1 - truth[at][..., 0] if at in truth else 1
        frames[at] += ((field + glints * field.clip(0) ** 3) * depth * ground)[..., None]


def _shake(frames, truth, rng):
    reach, shift = log_uniform(rng, 0.15, 1.5), np.zeros(2)
    for at, gust in enumerate(_gusts(rng, len(frames))):
        shift = 0.6 * shift + rng.normal(0, reach * gust, 2)
        _displace(frames, truth, at, *shift)


def _relight(frames, truth, rng):
    times = np.arange(len(frames)) / rng.uniform(5, 40) + rng.uniform(0, 7)
    field, strengths = light_field(rng), np.tanh(np.sin(times) * log_uniform(rng, 1, 100))
    for frame, strength in zip(frames, strengths, strict=True):
        frame *= np.exp(field * np.float32(strength + 1) / 2)
