"""A table, an array or a pipe as rows in the order of time, with the gaps between them."""

import pickle
import tempfile
import zlib
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...io.errors import FileError, naming, require_file
from ...io.formats import as_shown
from ...io.matrices import MatrixFile, is_table
from ...io.tables.live import LiveRows
from ...io.tables.opening import open_log
from ...io.tables.times import time_steps
from ..common import print_notices, table_options

_GAP = 10.0  # times the usual step
_STEPS_KEPT, _FIRST_ROWS, _MOST_TOLD = 256, 16, 10
_LARGEST = 1e100


class Chunk(NamedTuple):
    values: NDArray[np.float64]
    #: The file's own, from 1.
    numbers: list[int]
    #: Empty if the file tells none.
    times: list[str]
    #: Whether there is a gap in time before the first row. There is none inside.
    follows_gap: bool

    def part(self, start: int, end: int | None = None) -> "Chunk":
        rows = slice(start, end)
        parts = self.values[rows], self.numbers[rows], self.times[rows]
        return Chunk(*parts, self.follows_gap and not start)


class Feed:
    """It reads the layout off ``first_lines``, and takes the ``wanted`` columns whatever they hold.

    Attributes:
        names: of its columns; ``None`` for an array.
        first_rows: their checksums, by which a log is known again.
        troubles: how many of each kind it has met.
    """

    def __init__(
        self,
        file: Path,
        arguments: Namespace,
        stack: ExitStack,
        first_lines: int,
        wanted: Iterable[str] = (),
    ) -> None:
        self.path = as_shown(file)
        self.troubles: Counter[str] = Counter()
        self.names: list[str] | None = None
        require_file(file)
        if is_table(file):
            rows = self._of_table(file, arguments, stack, first_lines, wanted)
        elif arguments.time:
            raise FileError(file, "--time is for tables; an array has only numbers to watch.")
        else:
            array = MatrixFile(file, arguments.key, table_options(arguments))
            print_notices(file, array.notices)
            rows = self._of_array(array)
        if (first := next(rows, None)) is None:
            raise FileError(self.path, "it has no rows.")
        steps = time_steps(first.times[:_STEPS_KEPT])
        rows = chain([first], rows)
        if (steps < 0).sum() > 1 + 9 * (steps > 0).sum():
            print_notices(self.path, ["the newest row comes first, so it is read backwards."])
            first = next(rows := _backwards(rows))
            rows = chain([first], rows)
        self._rows, self.width = rows, first.values.shape[1]
        times = first.times or [""] * _FIRST_ROWS
        starts = zip(first.values[:_FIRST_ROWS], times, strict=False)
        self.first_rows = [zlib.crc32(row.tobytes() + time.encode()) for row, time in starts]

    def chunks(self, time_before: str = "") -> Iterator[Chunk]:
        """All that have come, whenever any have."""
        usual = deque[float](maxlen=_STEPS_KEPT)
        for values, numbers, times in self._rows:
            values[np.abs(values) > _LARGEST] = np.nan
            steps = time_steps([time_before, *times])
            usual.extend(steps[steps > 0][-_STEPS_KEPT:])
            gaps = (steps < 0) | (steps > _GAP * np.median(usual or [np.inf]))
            starts = np.flatnonzero(gaps).tolist()
            for start, end in zip([0, *starts], [*starts, len(values)], strict=True):
                if start == end:
                    continue
                if follows_gap := start in starts:
                    ends = f"{times[start - 1] if start else time_before} to {times[start]}"
                    notice = f"row {numbers[start]} follows a gap in time, from {ends}."
                    self._tell("row(s) after a gap in time", notice)
                rows = slice(start, end)
                yield Chunk(values[rows], numbers[rows], times[rows], follows_gap)
            time_before = times[-1] if times else ""

    def _tell(self, kind: str, message: str) -> None:
        self.troubles[kind] += 1
        if self.troubles[kind] <= _MOST_TOLD:
            last = " More of these are only counted." * (self.troubles[kind] == _MOST_TOLD)
            print_notices(self.path, [message + last])

    def _of_table(
        self,
        file: Path,
        arguments: Namespace,
        stack: ExitStack,
        first_lines: int,
        wanted: Iterable[str],
    ) -> Iterator[LiveRows]:
        options = replace(table_options(arguments), time=arguments.time, wanted=tuple(wanted))
        with naming(self.path):
            table = open_log(file, options, arguments.key, first_lines, stack)
        print_notices(self.path, table.notices)
        self.names, self.troubles = table.names, table.passed_over
        return table.rows(
            lambda why: self._tell("bad line(s)", f"{why} The line is passed over."),
            lambda why: self._tell("cell(s) not a number", f"{why}; it is taken as missing."),
        )

    def _of_array(self, array: MatrixFile) -> Iterator[LiveRows]:
        first = 1
        for rows in array.chunks():
            if rows.is_complex():
                raise FileError(self.path, "it holds complex numbers; watch takes real ones.")
            values = rows.to_dense().double().numpy().copy()
            self.troubles += Counter({"cell(s) not a number": int(np.isinf(values).sum())})
            yield LiveRows(values, list(range(first, first := first + len(values))), [])


def _backwards(chunks: Iterator[LiveRows]) -> Iterator[LiveRows]:
    """By way of a file, so that memory stays flat."""
    with tempfile.TemporaryFile() as file:
        places = []
        for values, numbers, times in chunks:
            places.append(file.tell())
            pickle.dump(LiveRows(values[::-1].copy(), numbers[::-1], times[::-1]), file)
        for place in reversed(places):
            file.seek(place)
            yield pickle.load(file)
