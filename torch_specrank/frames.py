"""Frames in the layouts that users hold them in."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .operators.convert import as_tensor

_CHANNELS = (1, 3, 4)


def as_frames(given: Any) -> tuple[Tensor, bool]:
    """Frames ``(T, C, H, W)`` without alpha, and whether ``given`` was a single frame."""
    if not isinstance(given, Tensor | np.ndarray):
        raise TypeError(f"Expected a tensor or a NumPy array of pixels, but got {type(given)}.")
    in_numpy = isinstance(given, np.ndarray)
    frames = given.detach() if isinstance(given, Tensor) else as_tensor(given)
    single = frames.ndim < 4
    if frames.ndim == 2:
        frames = frames[None, None]
    elif frames.ndim in (3, 4):
        frames = frames[None] if single else frames
        frames = frames.permute(0, 3, 1, 2) if in_numpy else frames
    if frames.ndim != 4 or frames.shape[1] not in _CHANNELS or 0 in frames.shape[2:]:
        layouts = "(H, W), (H, W, C) or (T, H, W, C)" if in_numpy else "(C, H, W) or (T, C, H, W)"
        raise ValueError(
            f"Frames must have shape {layouts} with C = 1, 3 or 4, but got {tuple(given.shape)}."
        )
    return _checked(frames[:, :3] if frames.shape[1] == 4 else frames), single


def as_streams(given: Any, count: int) -> tuple[Tensor, bool]:
    """Frames ``(T, S, C, H, W)`` of ``count`` cameras, and whether ``given`` was one moment."""
    in_numpy, shape = isinstance(given, np.ndarray), tuple(getattr(given, "shape", ()))
    if not (in_numpy or isinstance(given, Tensor)):
        raise TypeError(f"Expected a tensor or a NumPy array of pixels, but got {type(given)}.")
    moments = given[..., None] if in_numpy and len(shape) == 3 else given
    moments = moments[None] if (single := moments.ndim == 4) else moments
    if moments.ndim != 5 or moments.shape[1] != count:
        layouts = (
            "(S, H, W), (S, H, W, C) or (T, S, H, W, C)"
            if in_numpy
            else "(S, C, H, W) or (T, S, C, H, W)"
        )
        raise ValueError(f"Frames must have shape {layouts} with S = {count}, but got {shape}.")
    frames = as_frames(moments.reshape(len(moments) * count, *moments.shape[2:]))[0]
    return frames.unflatten(0, (len(moments), count)), single


def _checked(frames: Tensor) -> Tensor:
    if frames.dtype in (torch.uint8, torch.uint16):
        return frames
    if not frames.is_floating_point():
        raise ValueError(
            f"Frames must be uint8, uint16, or floats in [0, 1], but are {frames.dtype}."
        )
    if frames.numel():
        low, high = float(frames.amin()), float(frames.amax())
        if not np.isfinite(low + high):
            raise ValueError("The frames hold NaN or infinity; repair or skip them.")
        # Noise or resampling may overshoot a little; another range is a mistake.
        if low < -0.5 or high > 1.5:
            raise ValueError(
                f"Float frames must lie in [0, 1], but span [{low:.3g}, {high:.3g}]; "
                "divide by 255, or pass uint8 or uint16."
            )
    return frames


def each_frame(recording: Any, has_streams: bool = False) -> Iterator[Any]:
    """The single frames in an array, or in an iterable of frames or of stacks of them."""
    if isinstance(recording, Tensor | np.ndarray):
        channels, axes = (
            int(has_streams) if isinstance(recording, Tensor) else -1,
            recording.ndim - has_streams,
        )
        if axes < 3 or (axes == 3 and recording.shape[channels] in _CHANNELS):
            yield recording
        else:
            yield from recording
    elif isinstance(recording, Iterable) and not isinstance(recording, str | bytes):
        for item in recording:
            yield from item if getattr(item, "ndim", 0) == 4 + has_streams else [item]
    else:
        raise TypeError(
            f"Expected an array of frames or an iterable of them, but got {type(recording)}."
        )


def as_region(given: Any, streams: int | None = None) -> Tensor:
    """A private copy of a boolean ``(H, W)`` region, or one for each of some ``streams``."""
    region = as_tensor(given)
    leading = () if streams is None else (streams,)
    if region.dtype != torch.bool or region.ndim < 2 or region.shape[:-2] not in ((), leading):
        raise ValueError(
            f"ignore must be a boolean (H, W) region, but is {region.dtype} of shape "
            f"{tuple(region.shape)}; for a grey picture, pass picture > 0."
        )
    return region.expand(*leading, -1, -1).clone()


def _pixels_of(picture: Any) -> "np.ndarray[Any, Any]":
    """A PIL picture's greys or colours, whatever its mode stores."""
    if picture.mode == "I":  # how older versions of Pillow open 16 bits
        return np.array(picture).clip(0, 2**16 - 1).astype(np.uint16)
    if picture.mode in ("1", "LA", "La"):
        picture = picture.convert("L")
    elif picture.mode in ("P", "PA", "CMYK", "YCbCr", "HSV"):
        picture = picture.convert("RGB")
    return np.array(picture)


def are_pictures(given: Any) -> bool:
    """Whether it is a list of Pillow's pictures, or of arrays."""
    items = given if isinstance(given, list | tuple) else ()
    kinds = {hasattr(item, "getbands") or getattr(item, "ndim", 0) > 1 for item in items}
    return kinds == {True}


def _channels_first(picture: Any) -> Any:
    """OpenCV's pictures are ``(H, W)`` or ``(H, W, C)``."""
    shape: Any = getattr(picture, "shape", ())
    if len(shape) == 3 and shape[0] not in _CHANNELS and shape[2] in _CHANNELS:
        return as_tensor(picture).permute(2, 0, 1)
    return picture[None] if len(shape) == 2 else picture


def as_images(given: Any) -> Tensor:
    """float32 images ``(N, C, H, W)`` from a batch, one picture, or a list of pictures."""
    if are_pictures(given):
        pictures = [as_images(_channels_first(picture)) for picture in given]
        if len({picture.shape[1:] for picture in pictures}) > 1:
            raise ValueError("The images differ in size; resize them, as with a Resize transform.")
        return torch.cat(pictures)
    if hasattr(given, "getbands"):
        given = as_tensor(np.atleast_3d(_pixels_of(given))).permute(2, 0, 1)
    images = as_tensor(given)
    if images.ndim not in (3, 4) or images.shape[-3] not in _CHANNELS:
        raise ValueError(
            f"Images must be (N, C, H, W) with C = 1, 3 or 4, but got {tuple(images.shape)}; "
            "pictures (H, W) or (H, W, C) go in a list."
        )
    images = images[None] if images.ndim == 3 else images
    if images.dtype in (torch.uint8, torch.uint16):
        return images.float() / torch.iinfo(images.dtype).max
    if not images.isfinite().all():
        raise ValueError("The images hold NaN or infinity; repair or leave them out.")
    return images.float()
