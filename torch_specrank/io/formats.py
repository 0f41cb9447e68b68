"""Which format an input has, and a pipe as a file that can be read twice."""

import gzip
import os
import shutil
import sys
import tempfile
import weakref
import zipfile
from pathlib import Path

from .errors import FileError

WORKBOOK, PARQUET, TEXT, UNREAD = "workbook", "parquet", "text", "unread"
_ENDINGS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), WORKBOOK),
    **dict.fromkeys((".parquet", ".pq"), PARQUET),
    **dict.fromkeys((".mtx", ".mtx.gz"), "mtx"),
    **dict.fromkeys((".pt", ".pth"), "pt"),
    **{ending: ending[1:] for ending in (".npy", ".npz", ".mat")},
    **dict.fromkeys((".pkl", ".pickle", ".h5", ".h5ad"), UNREAD),
}
_FIRST_BYTES = {
    b"PAR1\x15": PARQUET,
    b"\xd0\xcf\x11\xe0": WORKBOOK,
    b"\x93NUMPY": "npy",
    b"%%MatrixMarket": "mtx",
    b"MATLAB 5.0 MAT": "mat",
}
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"


def is_pipe(path: Path) -> bool:
    """Whether its bytes may be gone once they are read. ``-`` is standard input."""
    return str(path) == "-" or path.is_fifo() or str(path).startswith(("/dev/stdin", "/dev/fd/"))


def as_shown(path: Path) -> Path:
    """What a message calls it."""
    return Path("standard input") if str(path) == "-" else path


def is_gzipped(path: Path) -> bool:
    if is_pipe(path):
        return path.suffix.lower() == ".gz"
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def format_of(path: Path) -> str:
    """By its name's ending, or else by its first bytes. A folder holds Parquet's parts."""
    if path.is_dir():
        return PARQUET
    if ending := next((each for each in _ENDINGS if path.name.lower().endswith(each)), None):
        return _ENDINGS[ending]
    if is_pipe(path):
        return TEXT
    with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
        start = file.read(16)
    if not start.startswith(_ZIP):
        return next((kind for mark, kind in _FIRST_BYTES.items() if start.startswith(mark)), TEXT)
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        return WORKBOOK
    if any(name.endswith("/data.pkl") for name in names):
        return "pt"
    return "npz" if any(name.endswith(".npy") for name in names) else UNREAD


def require_text(pipe: Path, start: bytes) -> None:
    """Of what is read as it comes, and begins with ``start``."""
    if start.startswith((*_FIRST_BYTES, _GZIP, _ZIP)):
        raise FileError(pipe, "only plain text is followed through a pipe; give the file itself.")


def copy_of_pipe(pipe: Path, owner: object) -> Path:
    """A temporary file of all its bytes, which lasts as long as ``owner``."""
    folder = tempfile.mkdtemp(prefix="specrank-")
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder, pipe.name)
    with open(os.dup(sys.stdin.fileno()) if str(pipe) == "-" else pipe, "rb") as source:
        try:
            with copy.open("wb") as file:
                shutil.copyfileobj(source, file)
        except OSError as error:
            reason = f"a pipe is copied to a temporary file, which failed ({error.strerror})"
            raise FileError(pipe, f"{reason}; set TMPDIR to a folder with room.") from error
    return copy
