"""Single pictures as tensors."""

from contextlib import closing
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...extras import needs_extra
from .files import opened
from .tiffs import is_tiff, tiff_pictures

with needs_extra("vision"):
    from PIL import Image, ImageOps


def read_image(path: Path, *, grey: bool = False) -> Tensor:
    """An upright uint8 picture, ``(3, H, W)`` or ``(1, H, W)``."""
    if is_tiff(path):
        with closing(tiff_pictures(path)) as pictures:
            image = _in_bytes(next(pictures)())
    else:
        with opened(path) as stored:
            image = ImageOps.exif_transpose(stored)
        if image.mode[0] in "IF":  # Pillow would clip 16 bits rather than scale them
            image = _in_bytes(np.asarray(image))
    pixels = np.array(image.convert("L" if grey else "RGB"))
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)


def _in_bytes(pixels: NDArray[Any]) -> Image.Image:
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels)
        pixels = (pixels * (255 if pixels.max() <= 1 else 1)).round()
    elif pixels.itemsize > 1:
        pixels = pixels >> 8
    return Image.fromarray(pixels.astype(np.float32).clip(0, 255).astype(np.uint8))


def write_png(image: Tensor, file: BinaryIO) -> None:
    """Of a uint8 picture ``(C, H, W)``."""
    pixels = image.permute(1, 2, 0).squeeze(2).cpu().numpy()
    Image.fromarray(pixels).save(file, "png", compress_level=3)
