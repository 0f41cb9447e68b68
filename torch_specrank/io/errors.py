"""The error of every reader."""

from pathlib import Path


class FileError(ValueError):
    """A file that can't be read. The message is one line, and starts with its name."""

    def __init__(self, path: Path | str, reason: object) -> None:
        super().__init__(f"{path}: {' '.join(str(reason).split())}")


def require_file(path: Path) -> None:
    if not path.exists():
        raise FileError(path, "no such file or folder.")
    if path.is_file() and not path.stat().st_size:
        raise FileError(path, "the file is empty.")
