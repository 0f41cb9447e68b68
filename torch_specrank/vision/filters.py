"""Resampling and smoothing of pictures."""

import math
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

_MODEL_PIXELS = 160 * 120
_LARGE_FACTOR = 6


def model_size(height: int, width: int) -> tuple[int, int]:
    """The resolution to model at. It grows slowly: 160 x 120 for 320 x 240, 240 x 135 for 1080p."""
    factor = max(1, round((height * width / _MODEL_PIXELS) ** 0.44))
    return math.ceil(height / factor), math.ceil(width / factor)


def shrink(frames: Tensor, size: tuple[int, ...]) -> Tensor:
    """uint8 frames ``(T, C, H, W)`` as contiguous floats of ``size``, still from 0 to 255."""
    if frames.shape[-2:] != size:
        # On the CPU, bytes resize several times as fast as floats.
        frames = frames if frames.device.type == "cpu" else frames.float()
        if frames.shape[-1] >= _LARGE_FACTOR * size[-1]:
            # Sixteen samples of each block average the noise well enough, at a third of the cost.
            frames = F.interpolate(frames, (2 * size[0], 2 * size[1]), mode="bilinear")
        halving = frames.shape[-1] <= 2 * size[-1]  # then bilinear is the exact mean already
        frames = F.interpolate(frames, size, mode="bilinear", antialias=not halving)
    return frames.to(torch.float32, memory_format=torch.contiguous_format)


def enlarge(pictures: Tensor, size: tuple[int, ...]) -> Tensor:
    """Float pictures ``(..., h, w)`` at ``size``."""
    if pictures.shape[-2:] == size:
        return pictures
    stack = pictures.reshape(1, -1, *pictures.shape[-2:])
    return F.interpolate(stack, size, mode="bilinear").reshape(*pictures.shape[:-2], *size)


def enlarged_masks(score: Tensor, size: tuple[int, ...]) -> Tensor:
    """Where ``score`` ``(T, h, w)``, enlarged to ``size``, is positive."""
    height, width = size
    if width < _LARGE_FACTOR * score.shape[-1] or height % 2 or width % 2:
        return enlarge(score, size) > 0
    # Steps of two pixels don't show at such a factor. Both bytes of 257 are true.
    pairs = (enlarge(score, (height // 2, width // 2)) > 0).to(torch.int16).mul_(257)
    return torch.stack([pairs, pairs], 2).view(torch.bool).view(-1, height, width)


@lru_cache(maxsize=64)
def _window(length: int, radius: int, device: torch.device) -> Tensor:
    position = torch.arange(length, device=device)
    inside = ((position[:, None] - position).abs() <= radius).float()
    return inside / inside.sum(1, keepdim=True)


def box(pictures: Tensor, radius: int) -> Tensor:
    """The mean over a square window. Two matrix products beat pooling and convolution here."""
    height, width = pictures.shape[-2:]
    rows = pictures @ _window(width, radius, pictures.device).T
    return _window(height, radius, pictures.device) @ rows


def step(values: Tensor, level: float = 0.0) -> Tensor:
    """1.0 where ``values`` exceed ``level``, else 0.0; floats are quicker than bools."""
    return (values - level).sign_().clamp_min_(0)


def edges(picture: Tensor) -> Tensor:
    """The gradient's magnitude ``(H, W)``, summed over the channels of ``(C, H, W)``."""
    padded = F.pad(picture[None], (1, 1, 1, 1), mode="replicate")[0]
    across = (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]).abs_()
    return across.add_((padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]).abs_()).sum(0)
