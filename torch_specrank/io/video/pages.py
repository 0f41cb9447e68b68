"""Pictures as frames, at their own depth. Each page of a TIFF is one."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from ...extras import needs_extra
from ..errors import FileError
from ..pictures.files import opened, reading
from ..pictures.tiffs import LazyPicture, is_tiff, tiff_pictures
from .decoding import Still, open_container
from .pixel_formats import Converter, Pixels

with needs_extra("vision"):
    from PIL import Image, ImageOps

_HEADROOM = 8  # times the first frame's span, above and below it


class Pages:
    """The pictures in ``files``, all in the first one's type."""

    def __init__(self, files: list[Path]) -> None:
        self._files = files
        self._first: Pixels | None = None

    def estimated_length(self) -> int:
        try:
            return len(self._files) * sum(1 for _ in _pages(self._files[0]))
        except FileError:  # reading will meet it again, after the pages before it
            return len(self._files)

    def stills(self, rate: Fraction) -> Iterator[Still]:
        pages = ((path, page) for path in self._files for page in _pages(path))
        for index, (path, page) in enumerate(pages):
            yield Still(partial(self._pixels, page), float(index / rate), path)

    def _pixels(self, page: LazyPicture) -> Pixels:
        pixels = page()
        if pixels.dtype not in (np.uint8, np.uint16):
            pixels = pixels.astype(np.float64)
        if self._first is None:
            self._first = pixels
        pixels = _like(pixels, self._first)
        return pixels if pixels.ndim == 3 else pixels[..., None].repeat(3, 2)


def _pages(path: Path) -> Iterator[LazyPicture]:
    if is_tiff(path):
        yield from tiff_pictures(path)
        return
    with opened(path) as image:
        yield partial(_only_page, path, image)


def _only_page(path: Path, page: Image.Image) -> Pixels:
    with reading(path):
        if _is_deep_colour(page):
            with open_container(str(path.absolute()), "file") as container:
                return Converter().rgb(next(container.decode(video=0)))
        image = ImageOps.exif_transpose(page)
        if image.mode[0] not in "IF":
            return np.array(image.convert("RGB"))
        return np.array(image).astype(np.float64 if image.mode == "F" else np.uint16)


def _is_deep_colour(page: Image.Image) -> bool:
    """Pillow would keep only 8 bits of each channel."""
    if page.mode not in ("RGB", "RGBA") or not (tiles := getattr(page, "tile", None)):
        return False
    layout = tiles[0][3]
    is_deep_ppm = page.format == "PPM" and isinstance(layout[-1], int) and layout[-1] > 255
    return is_deep_ppm or (";16" in str(layout) and page.format == "PNG")


def _like(pixels: Pixels, first: Pixels) -> Pixels:
    """Floats and signed counts may be in any unit, so the first frame fixes a map to [0, 1]."""
    if pixels.dtype == first.dtype != np.float64:
        return pixels
    values: Pixels = pixels / (1 if pixels.dtype == np.float64 else np.iinfo(pixels.dtype).max)
    if first.dtype != np.float64:
        values = np.nan_to_num(values).clip(0, 1) * np.iinfo(first.dtype).max
        return np.asarray(values.round(), first.dtype)
    known = first[np.isfinite(first)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    values = np.where(np.isnan(values), low, values)
    if low < -0.5 or high > 1.5:
        span = (high - low) or abs(high)
        bottom = low - _HEADROOM * span if low < 0 else max(low - _HEADROOM * span, 0)
        values = (values - bottom) / (high + _HEADROOM * span - bottom)
    return values.clip(-0.5, 1.5).astype(np.float32)
