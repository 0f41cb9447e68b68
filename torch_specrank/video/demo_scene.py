"""A rendered scene whose truth is known: moving things, sensor noise, and three lamps."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

#: Short, so that the rank is seen to fall once the lamps rest.
HALF_LIFE = 40
SIZE = _HEIGHT, _WIDTH = 240, 320
# Each lamp's place, tint, first frame and half period. All stay off from _LAMPS_END on.
_LAMPS = [
    ((60, 60), (1.0, 0.85, 0.6), 80, 37),
    ((260, 70), (0.7, 0.85, 1.0), 200, 53),
    ((160, 200), (1.0, 1.0, 0.9), 320, 29),
]
_LAMPS_END = 520
# Each ball's first frame, speed, height, radius and colour.
_BALLS = [
    (20, 2.1, 170, 20, (0.85, 0.15, 0.12)),
    (90, -1.4, 110, 15, (0.1, 0.2, 0.75)),
    (150, 2.9, 60, 12, (0.95, 0.85, 0.15)),
]


def _room(generator: torch.Generator, x: Tensor, y: Tensor) -> Tensor:
    grain = torch.rand(1, 1, _HEIGHT // 4, _WIDTH // 4, generator=generator, device="cpu")
    grain = F.interpolate(grain, (_HEIGHT, _WIDTH), mode="bilinear")[0]
    mortar = (y % 20 < 2) | ((x + 20 * (y // 20)) % 40 < 2)
    tiles = ((x + y / 2) // 32 + y // 24) % 2
    wall = x.new_tensor([0.5, 0.36, 0.28])[:, None, None] * (1 - 0.3 * mortar)
    floor = x.new_tensor([0.3, 0.38, 0.34])[:, None, None] * (1 + 0.3 * tiles)
    room: Tensor = torch.where(y < 140, wall, floor) * (0.85 + 0.3 * grain)
    return room


def render(frames: int, seed: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
    """uint8 frames ``(3, H, W)``, each with its uint8 truth ``(H, W)``."""
    generator = torch.Generator().manual_seed(seed)
    rows, columns = (torch.arange(n, dtype=torch.float32, device="cpu") for n in (_HEIGHT, _WIDTH))
    y, x = torch.meshgrid(rows, columns, indexing="ij")
    room = _room(generator, x, y)
    beams = [
        0.8 * x.new_tensor(tint)[:, None, None] * torch.exp(-((x - cx) ** 2 + (y - cy) ** 2) / 7000)
        for (cx, cy), tint, _, _ in _LAMPS
    ]
    for time in range(frames):
        picture, truth = room.clone(), torch.zeros_like(x, dtype=torch.bool)
        for start, speed, height, radius, colour in _BALLS:
            travelled = abs(speed) * max(time - start, 0) % (_WIDTH + 120) - radius - 1
            cx = travelled if speed > 0 else _WIDTH - travelled
            ball = (x - cx) ** 2 + (y - height - 18 * math.sin(time / 17 + start)) ** 2 < radius**2
            picture[:, ball] = x.new_tensor(colour)[:, None]
            truth |= ball
        light = torch.full_like(room, 0.8)
        for beam, (_, _, start, half_period) in zip(beams, _LAMPS, strict=True):
            if start <= time < _LAMPS_END and (time - start) // half_period % 2 == 0:
                light += beam
        noise = torch.randn(room.shape, generator=generator, device="cpu")
        frame = (255 * picture * light + 3 * noise).round_().clamp_(0, 255)
        yield frame.to(torch.uint8), truth.to(torch.uint8) * 255
