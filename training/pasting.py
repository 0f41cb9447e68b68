"""Objects, ghosts, shadows and light, painted into snapshots, so that no two examples are alike."""

import cv2
import numpy as np
import torch

from training.footage import Recording
from training.troubles import SIDE, light_field, log_uniform, smooth_field

_Y, _X = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j].astype(np.float32)
_KINDS = {"moving": 0.4, "fidgeting": 0.08, "still": 0.21, "ghost": 0.26, "scenery": 0.05}


def painted(cutouts, rng, count=200):
    """A recording of a made-up scene: a plain or mottled ground, often strewn with things."""
    picture = np.full((SIDE, SIDE, 3), rng.uniform(40, 200), np.float32)
    picture += rng.normal(0, rng.choice([0, 0, 10, 30]), 3).astype(np.float32)
    for _ in range(rng.choice([0, 0, 0, 1, 2, 3])):
        cells, channels = log_uniform(rng, 2, SIDE), rng.choice([1, 3])
        fields = np.dstack([smooth_field(rng, cells) for _ in range(channels)])
        picture += log_uniform(rng, 2, 30) * fields
    for _ in range(rng.choice([0, 0, 0, 0, 3, 20, 80])):
        sprite = _sprite(cutouts, picture, log_uniform(rng, 5, 70), False, rng)
        sprite[..., :3] *= sprite[..., 3:]
        layer = _placed(sprite, np.eye(2), rng.uniform(-20, SIDE, 2), 0)
        picture += layer[..., :3] - layer[..., 3:] * picture
    picture, empty = picture.clip(0, 255), np.full((SIDE, SIDE, 2), (0, 255), np.uint8)
    frames = np.broadcast_to(picture, (count, *picture.shape))
    return Recording(frames, dict.fromkeys(range(count), empty), picture, is_painted=True)


def varied(stored, cutouts, texture, is_boxed, rng):
    """A changed copy of a snapshot. ``texture`` is any picture. If ``is_boxed`` it gets a box."""
    shot = stored.to(torch.float32)
    if shot.support.max() > 24 and rng.random() < 0.3:  # runs are short, and scenes are not
        shot.support[shot.support > 16] *= 4
    is_grey = np.ptp(shot.background[::8, ::8], axis=-1).max() < 0.5
    deviation = float(np.sqrt(np.median(shot.noise[::4, ::4, 0])))
    # What is painted in must be just as noisy as the rest, or that would give it away.
    grain = [picture - shot.background for picture in (shot.frame, shot.previous)]
    most = 5 * np.median(np.abs(grain[0][::4, ::4])) + 0.5
    grain = [residual * (np.abs(residual) < most) for residual in grain]
    for nuisance, chance in ((_stale, 0.25), (_glow, 0.3), (_refocus, 0.1), (_unknown_light, 0.12)):
        if rng.random() < chance:
            nuisance(shot, deviation, is_grey, rng)
    # Those of one example are of like size, or the small ones would count for nothing.
    is_small = rng.random() < (0.25 if shot.objects.sum() > 150 else 0.45)
    size = log_uniform(rng, 2.5, 10) if is_small else log_uniform(rng, 10, 110)
    is_plain = np.abs(np.diff(shot.background[::4, ::4], axis=0)).mean() < 1 + deviation / 2
    boxes = 0.6 if is_plain else 0.2 if deviation > 5 else 0.08
    is_spared = 0 < shot.objects.sum() < 60 and rng.random() < 0.5  # real small ones are scarce
    counts = [0, 1, 1, 2] if is_plain or deviation > 5 else [0, 0, 0, 1, 1, 1, 2, 3]
    if is_boxed:
        size, boxes, counts = log_uniform(rng, 16, 50), 1, [1, 1, 2]
    if not is_boxed and rng.random() < (0.3 if is_plain else 0.06):
        length, tone = log_uniform(rng, 7, 30), rng.choice([rng.uniform(0.1, 0.7), 0.4, 1.7])
        for _ in range(rng.integers(1, 6)):
            sprite = _thin(length, tone * np.median(shot.background[::8, ::8], (0, 1)), rng)
            _paste(shot, sprite, grain, deviation, is_grey, False, rng, is_thin=True)
        is_spared = True
    for _ in range(0 if is_spared else rng.choice(counts)):
        side, is_box = size * log_uniform(rng, 0.7, 1.4), rng.random() < boxes
        sprite = (
            _box(side, is_grey, rng) if is_box else _sprite(cutouts, texture, side, is_grey, rng)
        )
        _paste(shot, sprite, grain, deviation, is_grey, is_box, rng)
    if rng.random() < 0.2:
        # On plain ground, or in heavy noise, light with a sharp edge looks just like a thing.
        _relight(shot, is_grey, is_plain or deviation > 5, rng)
    if not is_plain and deviation < 4 and rng.random() < 0.15:
        _window(shot, rng)
    if rng.random() < 0.12:  # frames that are no sequence
        shot.previous[:] = shot.background
    for picture in (shot.frame, shot.previous, shot.background):
        picture.clip(0, 255, out=picture)
    return type(shot)(*(cv2.flip(plane, 1) for plane in shot)) if rng.random() < 0.5 else shot


def _sprite(cutouts, texture, size, is_grey, rng):
    """RGBA."""
    source, stretch = cutouts[rng.integers(len(cutouts))], log_uniform(rng, 0.75, 1.33)
    if (kind := rng.random()) < 0.5:
        shape, size = source[..., 3], min(size, 1.5 * source[..., 3].size ** 0.5)
        stretch *= (shape.shape[0] / shape.shape[1]) ** 0.5
    elif kind < 0.75:
        bumps = smooth_field(rng, log_uniform(rng, 2, 10)) * rng.uniform(0, 0.4)
        shape, stretch = (_X**2 + _Y**2 + bumps < 0.75).astype(np.float32), stretch**2
    else:
        shape, stretch = np.ones((2, 2), np.float32), stretch**2
    extent = max(round(size / stretch), 2), max(round(size * stretch), 2)
    shape = cv2.resize(shape, extent, interpolation=cv2.INTER_AREA)
    if (look := rng.random()) < 0.45:
        colours = source[..., :3]
    elif look < 0.62:
        colours = texture.astype(np.float32)
    else:  # one or two plain colours, often greys
        tones = rng.uniform(5, 250, (rng.integers(1, 3), 1, 1))
        colours = (tones + rng.normal(0, rng.choice([0, 15, 60, 110]), (len(tones), 1, 3))).clip(
            0, 255
        )
    colours = cv2.resize(colours.astype(np.float32), extent, interpolation=cv2.INTER_AREA)
    if look < 0.62:
        colours = colours[..., rng.permutation(3)] * np.float32(log_uniform(rng, 0.5, 1.6))
    colours = colours.mean(-1, keepdims=True).repeat(3, -1) if is_grey else colours
    return np.dstack([colours.clip(0, 255), shape])


def _box(size, is_grey, rng):
    """The plainest thing there is: one colour, sharp corners and no shadow."""
    stretch, tone = log_uniform(rng, 0.6, 1.6), rng.uniform(5, 250)
    colour = tone + rng.normal(0, 0 if is_grey else rng.choice([0, 15, 100]), 3)
    extent = max(round(size * stretch), 2), max(round(size / stretch), 2), 4
    return np.full(extent, [*colour.clip(0, 255), 1], np.float32)


def _thin(length, colour, rng, zoom=4):
    """A fish, a worm or an insect: a curved body that tapers, in places to under a pixel."""
    along, side = np.linspace(-0.5, 0.5, 24), round(1.2 * length) + 4
    angles = rng.uniform(0, 7) + rng.normal(0, 0.8) * along
    points = np.cumsum(np.c_[np.cos(angles), np.sin(angles)], 0) * length / len(along)
    head, tail = log_uniform(rng, 1.3, 4), rng.uniform(0.4, 1.3)
    widths = np.interp(
        along, [-0.5, rng.uniform(-0.2, 0.2), 0.35, 0.5], [tail, tail * 1.5, head, head * 0.6]
    )
    canvas, paling = np.zeros((zoom * side, zoom * side, 2), np.float32), rng.uniform(0, 0.6)
    points = (zoom * (points - points.mean(0) + side / 2)).round().astype(int).tolist()
    for start, end, width, place in zip(points, points[1:], widths, along, strict=False):
        cv2.line(
            canvas, start, end, (1 - paling * (0.5 - place), 1), max(round(zoom * width) - 1, 1)
        )
    opacity, shape = np.moveaxis(
        cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA), 2, 0
    )
    return np.dstack([colour.clip(0, 255) * np.ones((side, side, 1)), opacity, shape]).astype(
        np.float32
    )


def _placed(picture, matrix, corner, blur):
    canvas = cv2.warpAffine(picture, np.c_[matrix, corner], (SIDE, SIDE))
    return cv2.GaussianBlur(canvas, (0, 0), blur) if blur > 0.3 else canvas


def _paste(shot, sprite, grain, deviation, is_grey, is_box, rng, is_thin=False):
    """A thin sprite has its outline in a fifth plane, since its pale parts are foreground too."""
    outline, sprite = sprite[..., -1].copy(), sprite[..., :4].copy()
    extent = np.array(sprite.shape[1::-1])
    kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
    kind = "moving" if extent.prod() < 30 and kind == "still" else kind  # that is a flaw, mostly
    corner = rng.uniform(0, SIDE, 2) - extent / 2
    corner = corner.round() if rng.random() < (0.7 if is_box else 0.3) else corner
    speed = {"moving": log_uniform(rng, 0.3, 10), "fidgeting": log_uniform(rng, 0.03, 0.4)}
    step = rng.normal(0, 1, 2) * speed.get(kind, 0)
    is_small, (left, top) = extent.prod() < 80, corner.clip(0, SIDE - 1).astype(int)
    ground = shot.background[top : top + extent[1], left : left + extent[0]].mean((0, 1))
    is_faint, is_sheer = rng.random() < (0.6 if is_small or deviation > 3 else 0.15), False
    if is_thin:
        is_faint = False
    elif is_faint:
        # What is faint and also still is more often light, or a codec's doing.
        least = max(deviation, 1.2) * (1 if kind == "moving" else 2)
        # Far off, or in noise, the ground seems to show through a thing.
        is_sheer = (is_small or deviation > 3) and rng.random() < 0.6
        _fade(sprite, ground, least, rng)
        sprite[..., :3] -= ground * is_sheer
    elif rng.random() < (
        0.45 if is_box else 0.1
    ):  # in the ground's own hue, like a shadow or a patch of sun
        sprite[..., :3] = (ground * rng.choice([0.3, 0.45, 0.6, 0.75, 1.3, 1.6])).clip(0, 255)
    sprite[..., :3] *= sprite[..., 3:]
    is_seen = is_box or rng.random() < 0.95  # a shadow may come from out of view
    blur, shadow = rng.choice([0, 0, 0.5, 0.8]), _shadow(sprite[..., 3], is_seen, is_grey, rng)
    gloss = rng.uniform(0.03, 0.25) * (rng.random() < 0.15 and not is_sheer)  # of the floor
    if is_box or is_thin:
        blur, shadow, gloss, is_seen = is_thin * rng.choice([0, 0.45, 0.55]), None, 0, True
    pictures = [(shot.previous, corner - step, grain[1]), (shot.frame, corner, grain[0])]
    behind = [(shot.background, corner, 0)]
    for picture, place, noise in {"ghost": behind, "scenery": pictures + behind}.get(
        kind, pictures
    ):
        layer, before = _placed(sprite, np.eye(2), place, blur) * is_seen, picture.copy()
        if shadow is not None:
            picture *= shadow(place)
        if gloss:
            below = place + np.array([0, 2 * extent[1] - 1])
            mirrored = _placed(sprite, np.diag([1.0, -1.0]), below, 1.5)
            picture += gloss * (mirrored[..., :3] - mirrored[..., 3:] * picture)
        picture += layer[..., :3] + layer[..., 3:] * (0 if is_sheer else noise - picture)
    cover = _placed(outline, np.eye(2), corner, 0 if is_thin else blur) * is_seen
    around = cv2.dilate(cover, np.ones((5, 5), np.uint8)) > 0.5
    if kind == "scenery":
        for plane in (shot.objects, shot.ghosts):
            plane *= 1 - cover
        return
    if kind == "ghost":
        if rng.random() < 0.3:  # partly learnt
            shot.background[:] += rng.uniform(0, 0.7) * (before - shot.background)
        changed = np.abs(shot.background - before).mean(-1) > 2 * deviation
        shot.ghosts[changed | (cover > 0.5)] = 1
        if (
            is_faint and not is_small
        ) or rng.random() < 0.6:  # nothing else would tell a faint ghost from a thing
            shot.support[around] = np.minimum(shot.support[around], log_uniform(rng, 0.5, 24))
        return
    if kind != "moving" and rng.random() < 0.6:  # its ground has been hidden for a while
        shot.support[around] = np.minimum(shot.support[around], log_uniform(rng, 16, 200))
    np.maximum(
        shot.objects,
        (cover * (1.5 if is_small and not is_thin else 1)).clip(0, 1),
        out=shot.objects,
    )
    np.maximum(shot.scored, cover, out=shot.scored)


def _fade(sprite, ground, deviation, rng):
    """Bring it within a few deviations of the ground's mean, without making it see-through."""
    pattern = sprite[..., :3] - sprite[..., :3].mean((0, 1))
    contrast = deviation * log_uniform(rng, 0.55 + 6 / min(sprite.shape[:2]), 5 + 6 / deviation)
    pattern *= min(contrast * rng.uniform(0, 1.1) / (pattern.std() + 1e-3), 1)
    sprite[..., :3] = (ground + pattern + contrast * rng.choice([-1, 1])).clip(0, 255)


def _shadow(shape, is_seen, is_grey, rng):
    """The gain that it casts, as a function of its object's place. Half of them have none."""
    height, width = shape.shape
    if height * width < 50 or (is_seen and rng.random() < 0.55):
        return None
    if (kind := rng.random()) < 0.6:  # on the ground, from its feet
        lean, rise = rng.uniform(-1.8, 1.8), rng.uniform(0.12, 0.6) * rng.choice([-1, 1])
        matrix, offset = np.array([[1, lean], [0, rise]]), height * np.array([-lean, 1 - rise])
    elif kind < 0.8:  # under it
        matrix, offset = (
            np.diag([1.3, 0.35]),
            np.array([rng.uniform(-0.4, 0.1) * width, 0.75 * height]),
        )
    else:  # on a wall
        matrix, offset = np.eye(2), rng.uniform(-1, 1, 2) * (0.6 * width, 0.15 * height)
    blur = log_uniform(rng, 0.5 if kind < 0.8 and is_seen else 1.5, 5)
    depth = rng.uniform(0.06, 0.68 if kind < 0.8 else 0.45)
    depth = (depth * (1 + rng.normal(0, 0 if is_grey else 0.035, 3))).astype(np.float32)
    return lambda place: 1 - _placed(shape, matrix, place + offset, blur)[..., None] * depth


def _relight(shot, is_grey, is_soft, rng):
    field = light_field(rng, is_soft)
    if rng.random() < 0.3:  # the camera's own curve and white balance
        curve = np.log((shot.background.clip(0) + 8) / (shot.background.mean() + 8))
        field = curve * rng.uniform(-0.3, 0.3) + rng.normal(0, rng.uniform(0, 0.2), 3)
    gain = np.exp(field.mean(-1, keepdims=True) if is_grey else field).astype(np.float32)
    for picture in (shot.frame, shot.previous)[: rng.choice([1, 2, 2, 2])]:
        picture *= gain


def _window(shot, rng):
    """Sun or shade with straight, sharp edges, on ground whose texture shows through."""
    (left, top), extent = rng.integers(-30, SIDE - 10, 2), rng.integers(20, SIDE + 40, 2)
    place = np.s_[max(top, 0) : max(top + extent[1], 0), max(left, 0) : max(left + extent[0], 0)]
    gain = np.float32(log_uniform(rng, 1.15, 1.9) ** rng.choice([-1, 1]))
    for picture in (shot.frame, shot.previous)[: rng.choice([1, 2, 2])]:
        picture[place] *= gain


def _patch(rng, sharpness):
    return (sharpness * (smooth_field(rng, log_uniform(rng, 2, 8)) - rng.uniform(0, 1))).clip(0, 1)


def _stale(shot, deviation, is_grey, rng):
    """Ground that a false alarm has kept from being learnt."""
    patch = _patch(rng, 20)
    shot.support[patch > 0.5] *= rng.uniform(0.2, 1)
    shot.noise[..., :2] *= 1 - patch[..., None] * np.float32(rng.uniform(0, 0.75))
    offset = rng.normal(0, 0.5, 1 if is_grey else 3) + rng.normal(0, 0.8)
    shot.background[:] += patch[..., None] * (min(deviation, 2) * offset).astype(np.float32)


def _unknown_light(shot, deviation, is_grey, rng):
    """Ground that was hidden when a lamp came on, so that its shadows are not yet known."""
    patch = cv2.GaussianBlur(_patch(rng, 20), (0, 0), 1.5)
    shot.doubt[:] = np.maximum(
        shot.doubt, log_uniform(rng, 0.1, 1) + patch * log_uniform(rng, 1.5, 9)
    )
    edges = np.tanh(smooth_field(rng, log_uniform(rng, 3, 25)) * log_uniform(rng, 1, 20))
    error = (edges * rng.uniform(0, 0.4) + rng.normal(0, 0.15)) * patch
    gain = np.exp(error[..., None] * (1 + rng.normal(0, 0 if is_grey else 0.1, 3))).astype(
        np.float32
    )
    for picture in (shot.frame, shot.previous)[: rng.choice([1, 2, 2, 2])]:
        picture *= gain


def _glow(shot, deviation, is_grey, rng):
    """The light that people scatter, and the colours that a codec lets drift."""
    colour = (rng.normal(0, 0.6, 1 if is_grey else 3) + rng.normal()) * log_uniform(rng, 1, 7)
    glow = _patch(rng, rng.uniform(0.7, 2))[..., None] * colour.astype(np.float32)
    shot.frame[:] += glow
    shot.previous[:] += glow * np.float32(rng.uniform(0.6, 1))


def _refocus(shot, deviation, is_grey, rng):
    """A lens that breathes, or a mount that creeps."""
    matrix, blur = np.c_[np.eye(2), rng.normal(0, 0.3, 2)], rng.uniform(0.1, 0.7)
    for picture in (shot.background,) if rng.random() < 0.5 else (shot.frame, shot.previous):
        moved = cv2.warpAffine(picture, matrix, (SIDE, SIDE), borderMode=cv2.BORDER_REPLICATE)
        picture[:] = cv2.GaussianBlur(moved, (0, 0), blur)
