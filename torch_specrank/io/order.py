"""The order of numbered files."""

import re
from pathlib import Path


def natural_order(path: Path) -> tuple[list[int | str], str]:
    """A sort key under which ``2.png`` comes before ``10.png``."""
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name
