"""Sizes beyond what people bring. Past them a file is refused before it is read."""

from pathlib import Path

from ..arguments import host_memory
from .errors import FileError

LONGEST_LINE = 64_000_000  # characters
MOST_COLUMNS = 2_000_000
MOST_PIXELS = 175_000_000  # 16K video has 133 million
TOO_LONG_A_LINE = f"a line is longer than the limit of {LONGEST_LINE:,} characters"
TOO_MANY_PIXELS = f"the limit is {MOST_PIXELS:,} pixels a frame or picture; scale it down."


def check_frame_size(origin: Path | str, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise FileError(origin, f"it is {width:,} x {height:,}, and {TOO_MANY_PIXELS}")


def require_memory(path: Path, needed: float) -> None:
    if needed > (available := host_memory()):
        sizes = f"{needed / 2**30:,.0f} GiB, and memory holds {available / 2**30:,.0f} GiB"
        raise FileError(path, f"its header asks for {sizes}.")
