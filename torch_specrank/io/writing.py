"""Files that are replaced in one step, so that no reader, kill or full disk finds half of one."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import FileError

Writer = Callable[[BinaryIO], object]


@contextmanager
def replacing(path: Path, synced: bool = True) -> Iterator[BinaryIO]:
    """What is written becomes ``path`` at the end. If ``synced``, it outlasts a power cut."""
    target = path.resolve() if path.is_symlink() else path
    draft = target.with_name(f".{target.name}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                if synced:
                    os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = f"it can't be written ({error.strerror or error})"
        raise FileError(path, f"{reason}; make room, or choose another place.") from error


def replace_together(folder: Path, writers: Mapping[str, Writer]) -> None:
    """No file is replaced until all are written, so that they stay those of one run."""
    with ExitStack() as stack:
        for name, write in writers.items():
            write(file := stack.enter_context(replacing(folder / name)))
            file.flush()
