"""A table that is read as it grows, and whose bad lines end nothing."""

import codecs
import io
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import FileError, naming
from ..formats import require_text
from ..limits import LONGEST_LINE, TOO_LONG_A_LINE
from .delimited import TextSource
from .reader import Line, Table

_CHUNK_BYTES = 2**17
_LAYOUT_LINES = 200


class LiveRows(NamedTuple):
    values: NDArray[np.float64]
    #: The table's own, from 1.
    numbers: list[int]
    #: Empty if the table tells none.
    times: list[str]


class LiveTable:
    """It waits for ``first_lines`` at most before it reads the layout. Each row is one line.

    Attributes:
        names: of the numeric columns, without those of times.
        notices: what was left out or assumed, for the user.
        passed_over: the lines that were no rows so far, by their kind.
    """

    def __init__(
        self, path: Path, source: TextSource, file: io.BufferedIOBase, first_lines: int
    ) -> None:
        self._chunks = _chunks_of(path, file)
        start, wanted = bytearray(), min(first_lines, _LAYOUT_LINES)
        for chunk in self._chunks:
            start += chunk
            if max(start.count(b"\n"), start.count(b"\r")) >= wanted or len(start) > LONGEST_LINE:
                break
        if not start:
            raise FileError(path, "it is empty.")
        self._start = bytes(start)
        require_text(path, self._start)
        # A logger that lost power leaves zero bytes. UTF-16 has many more.
        is_wide = 4 * start.count(0) > len(start)
        self._table = Table(
            path, source, self._start if is_wide else self._start.replace(b"\0", b"#")
        )
        self._times = self._table.set_aside_times()
        self.names, self.notices = self._table.names, self._table.notices
        self.passed_over = self._table.passed_over

    def rows(
        self, bad_line: Callable[[str], None], bad_cell: Callable[[str], None]
    ) -> Iterator[LiveRows]:
        """All that have come, whenever any have. The callbacks are told what is wrong."""
        for lines in self._lines():
            found: list[Line] = []
            for number, line in lines:
                try:
                    if len(line) > LONGEST_LINE:
                        raise FileError(self._table.path, f"row {number}: {TOO_LONG_A_LINE}.")
                    found += filter(None, [self._table.parse_line(number, line, bad_cell)])
                except FileError as error:
                    bad_line(str(error).removeprefix(f"{self._table.path}: "))
            if found:
                numbers, cells, values = zip(*found, strict=True)
                times = [" ".join(row[column] for column in self._times) for row in cells]
                yield LiveRows(np.array(values), list(numbers), times if self._times else [])

    def _lines(self) -> Iterator[list[tuple[int, str]]]:
        decoder = codecs.getincrementaldecoder(self._table.encoding)("replace")
        text, rest, number = io.IncrementalNewlineDecoder(decoder, translate=True), "", 1
        for chunk in chain([self._start], self._chunks):
            *lines, rest = (rest + text.decode(chunk)).split("\n")
            rest = rest[: LONGEST_LINE + 1]
            yield list(enumerate(lines, number))
            number += len(lines)
        yield [(number, rest + text.decode(b"", final=True))]


def _chunks_of(path: Path, file: io.BufferedIOBase) -> Iterator[bytes]:
    with naming(path):
        yield from iter(lambda: file.read1(_CHUNK_BYTES), b"")
