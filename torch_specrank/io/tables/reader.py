"""Delimited text as people save it, read as a stream of numeric rows."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import FileError
from .bulk import BulkParser, are_empty
from .cells import UNTELLING, CellError, Notation, detect_notation, holds_text
from .delimited import COMMENT, Block, DelimitedText, Record, TextSource, usual_width
from .features import EMPTY, HOLDS_TEXT, INDEX, TIMES, Features, role_of_numbers
from .header import split_header
from .times import are_times, time_columns
from .totals import TOTAL

_CELLS_A_CHUNK = 2**19
_NO_SAMPLE = re.compile(f"{TOTAL.pattern}|{COMMENT.pattern}", re.IGNORECASE)


class Line(NamedTuple):
    #: From 1, at the first line under the names.
    number: int
    cells: list[str]
    values: list[float]


class Table:
    """The layout is read off the first lines; every later line must agree with it.

    With ``start``, those bytes stand for the file.

    Attributes:
        passed_over: the lines of the last reading that were no rows, by their kind.
    """

    is_single = False

    def __init__(self, path: Path, source: TextSource, start: bytes | None = None) -> None:
        self._source, options = source, source.options
        self._text = DelimitedText(path, source, start)
        self.path, self.encoding, self.passed_over = path, self._text.encoding, Counter[str]()
        header, body = split_header(self._text, self._text.sample(), options)
        self._header, self._first_line = header, body[0][0]
        self._width = len(header) if header else usual_width([row for _, row in body])
        self._names = header or [""] * self._width
        rows = [row for _, row in body if row != header and not self._text.is_comment(row)]
        self._samples = [[row[c] for row in rows if c < len(row)] for c in range(self._width)]
        self._used_width = max(map(_filled_length, [self._names, *rows]))
        self._features = Features(path, self._names, options, self._reason)
        self._features.tell_of_booleans(self._samples.__getitem__)
        marked = (block for block in self._text.blocks() if "." in block[1] or "," in block[1])
        cells = (
            (line, column, row[column])
            for line, row in self._body(marked)
            for column in self._columns
            if column < len(row)
        )
        try:
            self._notation = (
                Notation(options.decimal)
                if options.decimal
                else detect_notation(cells, self._text.delimiter, len(body) * len(self._columns))
            )
        except CellError as error:
            raise self._cell_error(error) from None

    @property
    def names(self) -> list[str]:
        """Of the features."""
        return self._features.names

    @property
    def notices(self) -> list[str]:
        """What was left out or assumed, for the user."""
        return self._text.notices + self._features.notices

    @property
    def _columns(self) -> list[int]:
        return self._features.places

    def set_aside_times(self) -> list[int]:
        """Take the columns that tell the time out of the features, and return them."""
        found = time_columns(self._names, self._samples, self._notation)
        return self._features.set_aside_times(found)

    def parse_line(self, number: int, line: str, report: Callable[[str], None]) -> Line | None:
        """``None`` if it is no row. A cell that is no number is missing, and ``report`` is told."""
        try:
            for _, row in self._counted((number, line.strip("\ufeff\x1a"))):
                self._check_row(number, row)
                try:
                    values = self._notation.parse_row(number, row, self._columns)
                except CellError:
                    values = [self._reading(number, row, at, report) for at in self._columns]
                return Line(number - self._first_line + 1, row, values)
        except CellError as error:
            raise self._cell_error(error) from None
        except FileError as error:
            raise FileError(self.path, f"row {number}: it is not a readable line.") from error
        return None

    def _reading(
        self, line: int, row: list[str], column: int, report: Callable[[str], None]
    ) -> float:
        if (number := self._notation.reading(row[column])) is None:
            where = f"row {line}, {self._features.called(column)}"
            report(f"{where}: {row[column][:40]!r} is not a number")
        return math.nan if number is None else number

    def chunks(self) -> Iterator[NDArray[np.float64]]:
        """The features, some rows at a time."""
        self.passed_over.clear()
        held, cells = [], 0
        for numbers in self._stretches():
            held.append(numbers)
            cells += numbers.size
            if cells >= _CELLS_A_CHUNK:
                yield np.concatenate(held)
                held, cells = [], 0
        if held:
            yield np.concatenate(held)

    def _stretches(self) -> Iterator[NDArray[np.float64]]:
        marks = (self._text.delimiter, self._notation.decimal)
        bulk, names = BulkParser(*marks, self._width, self._columns), self._as_row()
        for first, text in self._text.blocks():
            if first < self._first_line:
                *above, text = text.split("\n", self._first_line - first)
                if (first := first + len(above)) < self._first_line:
                    continue
            numbers = bulk.parse(text, _NO_SAMPLE)
            if numbers is None or (names and (numbers == names).all(1).any()):
                try:
                    numbers = np.array(
                        [self._numbers(*row) for row in self._counted((first, text))]
                    )
                except CellError as error:
                    raise self._cell_error(error) from None
            if len(numbers):
                yield numbers

    def _as_row(self) -> list[float] | None:
        """The header's numbers, if a repeat of it could pass for data."""
        try:
            return (
                self._notation.parse_row(0, self._header, self._columns) if self._header else None
            )
        except CellError:
            return None

    def _numbers(self, line: int, row: list[str]) -> list[float]:
        self._check_row(line, row)
        return self._notation.parse_row(line, row, self._columns)

    def _check_row(self, line: int, row: list[str]) -> None:
        if len(row) < self._width or any(row[self._width :]):
            column = min(len(row), self._width)
            raise CellError(
                line, column, f"the row has {len(row)} cells, and the table {self._width}."
            )
        if TOTAL.fullmatch(row[0]) and not self._source.options.all_rows:
            remedy = "remove it, or pass --all-rows if it is one"
            raise CellError(line, 0, f"a row named {row[0]!r} may be no sample; {remedy}.")

    def _cell_error(self, error: CellError) -> FileError:
        column = self._features.called(error.column)
        return FileError(self.path, f"row {error.line}, {column}: {error.reason}")

    def _body(
        self, blocks: Iterable[Block], others: Counter[str] | None = None
    ) -> Iterator[Record]:
        for line, row in self._text.records(blocks):
            if line < self._first_line:
                continue
            # Files joined end to end repeat their header.
            if row != self._header and not self._text.is_comment(row):
                yield line, row
            elif others is not None:
                others["repeat(s) of the names" if row == self._header else "comment(s)"] += 1

    def _counted(self, block: Block) -> Iterator[Record]:
        """Its rows, while its other lines are counted."""
        mark = re.escape(self._text.delimiter)
        empty = re.findall(f"^ *{mark}[ {mark}]*$", block[1], re.MULTILINE)
        if empty and block[0] >= self._first_line and self._text.delimiter != " ":
            self.passed_over["row(s) of empty cells"] += len(empty)
        return self._body([block], self.passed_over)

    def _reason(self, column: int, is_first: bool) -> str | None:
        """Why a column is no feature, if it is none."""
        cells = self._samples[column]
        if column in self._source.index_columns:
            return INDEX
        if not any(cells):
            if column not in self._late_cells:
                return EMPTY if column < self._used_width else ""
            cells = [self._late_cells[column]]
        filled = [cell for cell in cells if cell.lower() not in UNTELLING]
        if holds_text(filled, self._source.options.is_log):
            return TIMES if are_times(filled) else HOLDS_TEXT
        return role_of_numbers(self._header[column] if self._header else None, cells, is_first)

    @cached_property
    def _late_cells(self) -> dict[int, str]:
        """What each column that is empty in the sample first holds further down, if anything."""
        columns = {column for column, cells in enumerate(self._samples) if not any(cells)}
        found: dict[int, str] = {}
        for first, text in self._text.blocks():
            if not are_empty(text, columns - found.keys(), self._text.delimiter):
                for _, row in self._body([(first, text)]):
                    wanted = (c for c in columns - found.keys() if c < len(row))
                    found |= {c: row[c] for c in wanted if row[c].lower() not in UNTELLING}
            if len(found) == len(columns):
                break
        return found


def _filled_length(row: list[str]) -> int:
    return next((length for length in range(len(row), 0, -1) if row[length - 1]), 0)
