"""Finding and opening pictures."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...extras import needs_extra
from ..errors import FileError
from ..limits import TOO_MANY_PIXELS, check_frame_size
from ..order import natural_order

with needs_extra("vision"):
    from PIL import Image, UnidentifiedImageError

SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}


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
