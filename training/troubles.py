"""What moves in a scene and is no object: trees, water, weather, light, and the camera itself.

Each function changes a clip's frames ``(T, SIDE, SIDE, 3)`` in place.
"""

import cv2
import numpy as np

SIDE = 96  # of a clip, in the model's pixels
_Y, _X = np.mgrid[:SIDE, :SIDE].astype(np.float32)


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


def sway(frames, truth, rng):
    """Trees."""
    reach, cells = _region(rng) * log_uniform(rng, 0.4, 3), log_uniform(rng, 2, 20)
    fields = zip(*(_changing(rng, len(frames), cells, cells) for _ in "xy"), strict=True)
    for at, (across, down) in enumerate(fields):
        _displace(frames, truth, at, reach * across, reach * down)


def ripple(frames, truth, rng):
    """Water, with glints."""
    depth, cells = _region(rng) * log_uniform(rng, 3, 30), log_uniform(rng, 10, 70)
    glints = rng.uniform(0, 0.6) * (rng.random() < 0.5)
    for at, field in enumerate(_changing(rng, len(frames), cells, cells / log_uniform(rng, 1, 6))):
        ground = 1 - truth[at][..., 0] if at in truth else 1
        frames[at] += ((field + glints * field.clip(0) ** 3) * depth * ground)[..., None]


def shake(frames, truth, rng):
    reach, shift = log_uniform(rng, 0.15, 1.5), np.zeros(2)
    for at, gust in enumerate(_gusts(rng, len(frames))):
        shift = 0.6 * shift + rng.normal(0, reach * gust, 2)
        _displace(frames, truth, at, *shift)


def surf(frames, truth, rng):
    """Foam, in a ragged band that comes and goes."""
    angle, width = rng.normal(0, 0.12), log_uniform(rng, 4, 30)
    along = _Y * np.float32(np.cos(angle)) + _X * np.float32(np.sin(angle))
    times = np.arange(len(frames)) / rng.uniform(8, 40) + rng.uniform(0, 7)
    fronts = rng.uniform(-10, 70) + log_uniform(rng, 3, 45) * np.sin(times)
    cells, depth = log_uniform(rng, 15, 60), rng.uniform(0.15, 0.8)
    outlines = _changing(rng, len(frames), log_uniform(rng, 4, 12), log_uniform(rng, 3, 10))
    textures = _changing(rng, len(frames), cells, cells / log_uniform(rng, 1, 3))
    roughness, trough = rng.uniform(0.1, 0.4), rng.uniform(0, 0.1)
    for at, (front, outline, texture) in enumerate(zip(fronts, outlines, textures, strict=True)):
        place = (along - np.float32(front)) / width + 0.2 * outline
        foam = (3 * (1 - np.abs(place) + 0.15 * texture)).clip(0, 1) * (0.7 + roughness * texture)
        ground = 1 - truth[at][..., 0] if at in truth else 1
        shade = trough * np.exp(-np.square(3 * (place - 1.2))) * (1 + 0.3 * texture)
        frames[at] *= (1 - shade * ground)[..., None]
        frames[at] += (depth * foam.clip(0, 1) * ground)[..., None] * (250 - frames[at])


def rain(frames, truth, rng):
    """Thin, straight streaks that a camera's own lamp lights, and that are new in each frame."""
    slant, length, count = rng.normal(0, 0.3), log_uniform(rng, 5, 30), log_uniform(rng, 2, 30)
    tone, zoom = rng.uniform(140, 255), rng.choice([1, 1, 2, 3])
    for frame in frames[round(rng.uniform(0, 0.5) * len(frames)) * (rng.random() < 0.5) :]:
        layer = np.zeros((zoom * SIDE, zoom * SIDE), np.float32)
        for start in rng.uniform(-10, SIDE, (rng.poisson(count), 2)):
            angle = slant + rng.normal(0, 0.05)
            end = start + length * rng.uniform(0.6, 1.4) * np.array([np.sin(angle), np.cos(angle)])
            ends = ((zoom * point).astype(int).tolist() for point in (start, end))
            cv2.line(layer, *ends, min(rng.uniform(0.4, 1.6), 1))
        layer = cv2.resize(layer, (SIDE, SIDE), interpolation=cv2.INTER_AREA)
        frame += layer[..., None] * (tone - frame).clip(0)


def drifting_light(count, rng):
    """Gains ``(T, SIDE, SIDE, 3)`` of one light that comes and goes."""
    times = np.arange(count) / rng.uniform(5, 40) + rng.uniform(0, 7)
    strengths = np.tanh(np.sin(times) * log_uniform(rng, 1, 100)).astype(np.float32)
    return np.exp(light_field(rng) * (strengths[:, None, None, None] + 1) / 2)


def lamps(count, rng):
    """Gains of a few lamps that are switched or dimmed, each with its own pool and shadows."""
    gains = np.full((count, SIDE, SIDE, 3), rng.uniform(0.2, 0.7), np.float32)
    for _ in range(number := rng.integers(1, 4)):
        pool = (0.6 + 0.35 * smooth_field(rng, log_uniform(rng, 1, 3))).clip(0.05, 1.2)
        for cells in (log_uniform(rng, 2, 9), log_uniform(rng, 10, 40))[: rng.choice([1, 1, 2])]:
            edges = np.tanh(smooth_field(rng, cells) * log_uniform(rng, 30, 200) / cells + 0.5)
            pool *= 1 - rng.uniform(0.1, 0.75) * (0.5 - edges / 2)
        tint = 1 + rng.normal(0, rng.choice([0, 0, 0.12]), 3)
        if rng.random() < 0.7:
            level = np.cumsum(rng.random(count) < 1 / log_uniform(rng, 12, 90)) + rng.integers(2)
            level = np.convolve(level % 2, np.ones(ramp := rng.choice([1, 1, 3])) / ramp)[:count]
        else:
            level = 0.5 + 0.5 * np.sin(np.arange(count) / rng.uniform(6, 40) + rng.uniform(0, 7))
        strength = (level[:, None] * tint * rng.uniform(0.8, 2.2) / number).astype(np.float32)
        gains += pool[..., None] * strength[:, None, None]
    return gains


def bars(frames, plates, truth, rng):
    """A constant border, beside a picture whose gain and black level wander."""
    drift = np.cumsum(rng.normal(0, log_uniform(rng, 0.002, 0.04), (2, len(frames))), 1)
    gain, offset = drift.clip(-0.4, 0.4).astype(np.float32)[..., None, None, None]
    width, tone = rng.integers(4, 30), rng.choice([0, 0, 16, rng.uniform(0, 255)])
    place = [np.s_[:width], np.s_[-width:], np.s_[:, :width], np.s_[:, -width:]][rng.integers(4)]
    for pictures in (frames, plates):
        pictures += gain * (pictures - 128) + 60 * offset
        for picture in pictures:
            picture[place] = tone
    for labels in truth.values():
        labels[place] = 0, 1
