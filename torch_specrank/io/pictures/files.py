"""Finding and opening pictures."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...extras import needs_extra
from ..errors import FileError
from ..limits import TOO_MANY_PIXELS, check_frame_size

with needs_extra("vision"):
    from PIL import Image, UnidentifiedImageError

SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}


def natural_order(path: Path) -> tuple[list[int | str], str]:
    """A sort key under which ``2.png`` comes before ``10.png``."""
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def list_images(folder: Path) -> list[Path]:
    """The pictures in ``folder``, in natural order, without hidden or stray files."""
    found = (path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
    return sorted((p for p in found if p.is_file() and p.name[0] != "."), key=natural_order)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns the many ways in which a picture fails to load into one."""
    try:
        yield
    except FileError:
        raise
    except UnidentifiedImageError as error:
        raise FileError(path, "not a readable picture.") from error
    except Image.DecompressionBombError as error:
        raise FileError(path, f"it is too large: {TOO_MANY_PIXELS}") from error
    except (OSError, ValueError, SyntaxError, TypeError) as error:
        raise FileError(path, f"the picture is truncated or damaged ({error}).") from error


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    with path.open("rb") as file, reading(path), Image.open(file) as image:
        check_frame_size(path, *image.size)
        yield image
