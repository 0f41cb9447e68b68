"""Matrix Market files, made plain: SciPy's reader ends a number at the first odd character."""

import gzip
import re
from pathlib import Path
from typing import IO

from ..errors import FileError
from ..formats import is_gzipped
from ..limits import LONGEST_LINE, TOO_LONG_A_LINE

_BLOCK_BYTES = 2**22
_PLAIN = b"0123456789.eE+- \t\r\n"
_FORTRAN = bytes.maketrans(b"dD", b"ee")
_BARE_EXPONENT = re.compile(rb"[-+](?<=[\d.][-+])")  # Fortran drops the letter before three digits
_ODD = re.compile(rb"(?<!\S)(?![-+]?(nan|inf|infinity)(?!\S))\S*[^\d.e\s+-]\S*", re.IGNORECASE)


def copy_plain(path: Path, target: Path) -> None:
    """Write ``path`` unpacked, with ordinary signs and exponents, and refuse what is no number."""
    opener = gzip.open if is_gzipped(path) else open
    with opener(path, "rb") as source, target.open("wb") as plain:
        # As integers, any fractions would be cut off.
        plain.write(re.sub(rb"(?i)\S*integer\b", b"real", _rest_of_line(path, source)))
        line = 2
        while block := source.read(_BLOCK_BYTES) + _rest_of_line(path, source):
            if b"%" in block:
                block = re.sub(rb"%[^\n]*", b"", block)
            block = block.translate(_FORTRAN)
            if block.translate(None, _PLAIN) and (odd := _ODD.search(block)):
                line += block.count(b"\n", 0, odd.start())
                raise FileError(path, f"line {line} holds something that is no number; correct it.")
            line += block.count(b"\n")
            block = _BARE_EXPONENT.sub(rb"e\g<0>", block).lstrip().removeprefix(b"+")
            for space in (b" ", b"\t", b"\n"):
                block = block.replace(space + b"+", space)
            plain.write(block)
        plain.write(b"\n")  # SciPy's reader runs past the end of a last line without one


def _rest_of_line(path: Path, source: IO[bytes] | gzip.GzipFile) -> bytes:
    rest = source.readline(LONGEST_LINE + 1)
    if len(rest) > LONGEST_LINE:
        raise FileError(path, f"{TOO_LONG_A_LINE}; put one entry on each line.")
    return rest
