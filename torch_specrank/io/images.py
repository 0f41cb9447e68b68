"""Single images, and folders of them."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..extras import needs_extra
from .errors import FileError

with needs_extra("vision"):
    from PIL import Image, ImageOps

SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}


def natural_order(path: Path) -> tuple[list[int | str], str]:
    """A sort key under which ``2.png`` comes before ``10.png``."""
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def list_images(folder: Path) -> list[Path]:
    """The pictures in ``folder``, in natural order, without hidden or stray files."""
    found = (path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
    return sorted((p for p in found if p.is_file() and p.name[0] != "."), key=natural_order)


def read_image(path: Path, *, grey: bool = False) -> Tensor:
    """An upright uint8 picture, ``(3, H, W)`` or ``(1, H, W)``."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # Pillow would clip 16 bits rather than scale them
                image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
            pixels = np.array(image.convert("L" if grey else "RGB"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise FileError(path, f"not a readable picture ({error}).") from error
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)


def write_image(path: Path, image: Tensor) -> None:
    """Save a uint8 picture ``(C, H, W)``, or a boolean mask ``(H, W)``."""
    if image.dtype == torch.bool:
        image = image[None].to(torch.uint8) * 255
    Image.fromarray(image.permute(1, 2, 0).squeeze(2).cpu().numpy()).save(path, compress_level=3)
