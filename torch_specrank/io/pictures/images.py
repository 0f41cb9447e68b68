"""Single pictures as tensors."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...extras import needs_extra
from .files import opened

with needs_extra("vision"):
    from PIL import Image, ImageOps


def read_image(path: Path, *, grey: bool = False) -> Tensor:
    """An upright uint8 picture, ``(3, H, W)`` or ``(1, H, W)``."""
    with opened(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):  # Pillow would clip 16 bits rather than scale them
            image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
        pixels = np.array(image.convert("L" if grey else "RGB"))
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)


def write_image(path: Path, image: Tensor) -> None:
    """Save a uint8 picture ``(C, H, W)``, or a boolean mask ``(H, W)``."""
    if image.dtype == torch.bool:
        image = image[None].to(torch.uint8) * 255
    Image.fromarray(image.permute(1, 2, 0).squeeze(2).cpu().numpy()).save(path, compress_level=3)
