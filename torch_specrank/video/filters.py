"""Resampling and smoothing of pictures."""

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels

Resolution = float | tuple[int, int] | None

_MODEL_PIXELS = 160 * 120
_LARGE_FACTOR = 6
_SMALL_RADIUS = 4


def checked_resolution(given: Any) -> Resolution:
    if given is None or (
        isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) <= 1
    ):
        return given if given is None else float(given)
    sides = tuple(given) if isinstance(given, Sequence) else (given,)
    if len(sides) in (1, 2) and all(isinstance(side, Integral) and int(side) > 1 for side in sides):
        return int(sides[0]) if len(sides) == 1 else (int(sides[0]), int(sides[1]))
    raise ValueError(
        "resolution must be a share of the frame's sides up to 1, the pixels of its shorter side, "
        f"or (height, width), but is {given!r}."
    )


def model_size(height: int, width: int, resolution: Resolution = None) -> tuple[int, int]:
    """The size to model at, which is never above the frame's.

    By default it grows slowly: 160 x 120 for 320 x 240, and 240 x 135 for 1080p.
    """
    if resolution is None:
        factor = max(1, round((height * width / _MODEL_PIXELS) ** 0.44))
        return math.ceil(height / factor), math.ceil(width / factor)
    if isinstance(resolution, tuple):
        return min(resolution[0], height), min(resolution[1], width)
    share = resolution if resolution <= 1 else min(resolution / min(height, width), 1)
    return max(round(share * height), 1), max(round(share * width), 1)


def shrink(frames: Tensor, size: tuple[int, ...]) -> Tensor:
    """uint8 or float32 frames ``(T, C, H, W)`` as contiguous floats of ``size``."""
    height, width = frames.shape[2:]
    if (height, width) == (2 * size[0], 2 * size[1]):
        return _halved(frames)
    if (height, width) != size:
        # On the CPU, bytes resize several times as fast as floats.
        frames = frames if frames.device.type == "cpu" else frames.float()
        if frames.shape[-1] >= _LARGE_FACTOR * size[-1]:
            # Sixteen samples of each block average the noise well enough, at a third of the cost.
            frames = F.interpolate(frames, (2 * size[0], 2 * size[1]), mode="bilinear")
        halving = frames.shape[-1] <= 2 * size[-1]  # then bilinear reads every pixel
        frames = F.interpolate(frames, size, mode="bilinear", antialias=not halving)
    return frames.to(torch.float32, memory_format=torch.contiguous_format)


def _halved(frames: Tensor) -> Tensor:
    count, channels, height, width = frames.shape
    pixels = frames.permute(0, 2, 3, 1)
    if frames.dtype == torch.uint8 and kernels.take(frames):
        small = frames.new_empty(count, channels, height // 2, width // 2, dtype=torch.float32)
        # Channels that come first are as many grey frames.
        is_planar = not pixels.is_contiguous()
        given = (
            (frames.contiguous(), small, count * channels, 1)
            if is_planar
            else (pixels, small, count, channels)
        )
        kernels.run("halve", *given, height // 2, width // 2)
        return small
    rows = frames[:, :, ::2].float() + frames[:, :, 1::2]
    return torch.add(rows[..., ::2], rows[..., 1::2]).mul_(0.25).contiguous()


def enlarge(pictures: Tensor, size: tuple[int, ...]) -> Tensor:
    """Float pictures ``(..., h, w)`` at ``size``, by bilinear interpolation."""
    if pictures.shape[-2:] == size:
        return pictures
    wide = _with_height(pictures.mT, size[1]).mT
    return _with_height(wide, size[0])


def _with_height(pictures: Tensor, height: int) -> Tensor:
    """With the columns as channels, whole rows are blended at once: thrice as quick on a CPU."""
    *stack, rows, width = pictures.shape
    columns = pictures.contiguous().view(-1, rows, 1, width).permute(0, 3, 1, 2)
    tall = F.interpolate(columns, (height, 1), mode="bilinear")
    return tall.permute(0, 2, 3, 1).reshape(*stack, height, width)


def enlarged_masks(score: Tensor, size: tuple[int, ...]) -> Tensor:
    """Where ``score`` ``(T, h, w)``, enlarged to ``size``, is positive."""
    if score.shape[-2:] == size:
        return score > 0
    if kernels.take(score):
        masks = score.new_empty(len(score), *size, dtype=torch.bool)
        kernels.run("enlarge_mask", score.contiguous(), masks, *score.shape, *size)
        return masks
    return enlarge(score, size).clamp_min_(0).bool()  # quicker than a comparison


@lru_cache(maxsize=64)
def _window(length: int, radius: int, device: torch.device) -> Tensor:
    position = torch.arange(length, device=device)
    inside = ((position[:, None] - position).abs() <= radius).float()
    return inside / inside.sum(1, keepdim=True)


def box(pictures: Tensor, radius: int) -> Tensor:
    """The mean of float32 pictures over the part of a square window that is inside."""
    *stack, height, width = pictures.shape
    if kernels.take(pictures):
        means = torch.empty_like(pictures := pictures.contiguous())
        kernels.run("box_mean", pictures, means, math.prod(stack), height, width, radius)
        return means
    # Both of these ways beat pooling and convolution on the CPU.
    if radius <= _SMALL_RADIUS:
        return _box_sum(pictures, radius).mul_(
            _inverse_area(height, width, radius, pictures.device)
        )
    rows = pictures @ _window(width, radius, pictures.device).T
    return _window(height, radius, pictures.device) @ rows


def _box_sum(pictures: Tensor, radius: int) -> Tensor:
    """The sum over a square window, with zeros beyond the edge."""
    padded, side = F.pad(pictures, (radius,) * 4).contiguous(), 2 * radius + 1
    *stack, height, width = pictures.shape
    line = padded.shape[-1]
    # Whole padded rows are added as one flat run, and a single call makes all the shifted views.
    columns = _sum(
        padded.as_strided((side, *stack, height * line), (line, *padded.stride()[:-2], 1))
    )
    shifts = (1, *columns.stride()[:-1], line, 1)
    return _sum(columns.as_strided((side, *stack, height, width), shifts))


def _sum(terms: Tensor) -> Tensor:
    first, second, *others = terms.unbind()
    total = first + second
    for term in others:
        total.add_(term)
    return total


@lru_cache(maxsize=64)
def _inverse_area(height: int, width: int, radius: int, device: torch.device) -> Tensor:
    return 1 / _box_sum(torch.ones(height, width, dtype=torch.float32, device=device), radius)


def step(values: Tensor, level: float | Tensor = 0.0) -> Tensor:
    """1.0 where ``values`` exceed ``level``, else 0.0; floats are quicker than bools."""
    return torch.gt(values, level, out=torch.empty_like(values))


def grown(masks: Tensor, radius: int = 2) -> Tensor:
    """Masks of 0 and 1 with more pixels all round."""
    return box(masks, radius).sign_()


@lru_cache(maxsize=16)
def spots(size: int, most: int, device: torch.device) -> Tensor:
    """Flat indices that cover a picture of ``size`` pixels evenly, whatever its width."""
    count = min(size, most)
    order = torch.arange(count, dtype=torch.float64, device="cpu")
    return ((order + order * 0.6180339887 % 1) * size / count).long().to(device)
