"""The error of every reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class FileError(ValueError):
    """A file that can't be read. The message is one line, and starts with its name."""

    def __init__(self, path: Path | str, reason: object) -> None:
        self.reason = " ".join(str(reason).split())
        super().__init__(f"{path}: {self.reason}")


def require_file(path: Path) -> None:
    if not path.exists() and str(path) != "-":
        raise FileError(path, "no such file or folder.")
    if path.is_file() and not path.stat().st_size:
        raise FileError(path, "the file is empty.")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Each format's reader fails in its own way on a damaged file; all get one message."""
    try:
        yield
    except (FileError, ModuleNotFoundError):
        raise
    except MemoryError as error:
        raise FileError(path, "it claims more than memory can hold.") from error
    except Exception as error:
        reason = str(error).partition("\n")[0][:160] or type(error).__name__
        raise FileError(
            path, f"the file is truncated, damaged or unreadable ({reason})."
        ) from error
