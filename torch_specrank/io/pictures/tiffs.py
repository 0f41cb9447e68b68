"""The pictures in a TIFF, upright and at their own depth."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...extras import needs_extra
from ..errors import FileError
from ..limits import check_frame_size
from .orientation import Orientation

with needs_extra("vision"):
    import tifffile
    from PIL import Image

#: It gives ``(H, W)`` or ``(H, W, 3)``, until the next one is asked for.
LazyPicture = Callable[[], NDArray[Any]]

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DAMAGED = "the TIFF is truncated or damaged"
_KIND = tifffile.PHOTOMETRIC
_FOR_PILLOW = {_KIND.SEPARATED: "CMYK", _KIND.YCBCR: "YCbCr", _KIND.CIELAB: "LAB"}


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _MARKS


def tiff_pictures(path: Path) -> Generator[LazyPicture, None, None]:
    """Thumbnails are left out, and the channels of a microscope's stack become colours."""
    with _reading(path), path.open("rb") as file, tifffile.TiffFile(file) as tiff:
        planes, channels = _planes(path, tiff), _channels(path, tiff)
        for group in zip(*[planes] * channels, strict=True):
            yield partial(_picture, path, group)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    logger = tifffile.logger()
    was_disabled, logger.disabled = logger.disabled, True  # what matters is raised
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:  # each codec has its own kind
        raise FileError(path, f"{_DAMAGED} ({error}).") from error
    finally:
        logger.disabled = was_disabled


def _channels(path: Path, tiff: Any) -> int:
    """How many pages make one picture."""
    if not (tiff.is_imagej or tiff.is_ome or "axes" in (tiff.shaped_metadata or [{}])[0]):
        return 1
    series = tiff.series[0]
    sizes = {
        a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS" and n > 1
    }
    if "S" not in series.axes and series.keyframe.samplesperpixel == sizes.get("C"):
        del sizes["C"]  # each page holds them all
    channels = sizes.pop("C") if len(sizes) > 1 and list(sizes)[-1] == "C" else 1
    if len(sizes) > 1 or channels > 3:
        layout = f"its axes are {series.axes}, of sizes {series.shape}"
        raise FileError(path, f"{layout}; save one slice, with up to three channels, over time.")
    return int(channels)


def _planes(path: Path, tiff: Any) -> Iterator[LazyPicture]:
    for number in range(len(tiff.pages)):
        page = tiff.pages.get(number)
        if number and (page.is_reduced or page.is_mask):
            continue
        check_frame_size(path, page.imagewidth, page.imagelength * page.imagedepth)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise ValueError("it ends within a page")
        read = cache(page.asarray)  # a volume is decoded once, for all its slices
        for depth in range(page.imagedepth):
            yield partial(_shown, page, read, depth)
    # tifffile takes a header that is missing for the end.
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise ValueError("a page's header is missing")
    if len(tiff.pages) == 1:
        yield from _without_headers(tiff, page)


def _without_headers(tiff: Any, page: Any) -> Iterator[LazyPicture]:
    """Past 4 GB, ImageJ and others write one header, and then all the pictures in a row."""
    listed = (tiff.imagej_metadata or {}).get("images", 0)  # in a cut file, the series has fewer
    count = max(listed, math.prod(tiff.series[0].shape) // page.size)

    def read(index: int) -> NDArray[Any]:
        tiff.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
        return np.asarray(tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size))

    for index in range(1, count if page.is_final else 1):
        if page.dataoffsets[0] + (index + 1) * page.nbytes > tiff.filehandle.size:
            raise ValueError(f"it holds {index} of its {count} pictures")
        yield partial(_shown, page, partial(read, index), 0)


def _picture(path: Path, planes: tuple[LazyPicture, ...]) -> NDArray[Any]:
    with _reading(path):
        first, *others = (plane() for plane in planes)
    return np.dstack([first, *others, np.zeros_like(first)][:3]) if others else first


def _shown(page: Any, read: LazyPicture, depth: int) -> NDArray[Any]:
    """A page's samples as a viewer would show them."""
    samples = np.moveaxis(read().reshape(page.shaped)[:, depth], 0, -1)
    samples = samples.reshape(*samples.shape[:2], -1)
    kind, white = page.photometric, 2 ** np.max(page.bitspersample).item() - 1
    if kind == _KIND.PALETTE:
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        pixels = colours.astype(np.uint8)[samples[..., 0].astype(np.intp)]
    elif kind in _FOR_PILLOW and samples.dtype == np.uint8 and not _is_jpeg_in_colour(page):
        bands = samples[..., : 4 if kind == _KIND.SEPARATED else 3]
        image = Image.frombytes(_FOR_PILLOW[kind], bands.shape[1::-1], bands.tobytes())
        pixels = np.array(image.convert("RGB"))
    else:
        pixels = samples[..., :3] if samples.shape[-1] >= 3 else samples[..., 0]
        if white < 255:
            pixels = pixels.astype(np.uint8) * np.uint8(255 // white)
        if kind == _KIND.MINISWHITE and pixels.dtype.kind == "u":
            pixels = pixels.dtype.type(max(white, 255)) - pixels
    orientation = Orientation.of_tag(int(page.tags.valueof("Orientation") or 1))
    return orientation.upright(pixels).astype(pixels.dtype.newbyteorder("="), copy=False)


def _is_jpeg_in_colour(page: Any) -> bool:
    """Its decoder has made it RGB already."""
    return page.photometric == _KIND.YCBCR and "JPEG" in tifffile.COMPRESSION(page.compression).name
