"""Delimited text as people save it, read as a stream of numeric rows."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import FileError
from .bulk import BulkParser, are_empty
from .cells import BOOLEANS, UNTELLING, CellError, Notation, could_be_number, detect_notation
from .delimited import COMMENT, Block, DelimitedText, Record, is_comment, usual_width
from .header import split_header
from .options import TableOptions
from .sources import TableSource
from .times import time_columns

_CELLS_A_CHUNK = 2**19
_INDEX_NAME = re.compile(r"|unnamed: \d+|#|id|idx|index|row|no\.?|nr\.?|.*[ _]id", re.IGNORECASE)
_LABEL_NAME = re.compile(r"labels?|class|target|date|datum|timestamp", re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_NO_SAMPLE = re.compile(f"{_TOTAL.pattern}|{COMMENT.pattern}", re.IGNORECASE)


class Line(NamedTuple):
    #: From 1, at the first line under the names.
    number: int
    cells: list[str]
    values: list[float]


class Table:
    """The layout is read off the first lines; every later line must agree with it.

    Attributes:
        notices: what was left out or assumed, for the user.
    """

    def __init__(self, path: Path, source: TableSource, start: bytes | None = None) -> None:
        self._text, options = DelimitedText(path, source, start), source.options
        self.path, self.notices, self.encoding = path, self._text.notices, self._text.encoding
        sample = self._text.sample()
        header, body = split_header(self._text, sample, options)
        self._first_line, self._width = (
            body[0][0],
            len(header) if header else usual_width([row for _, row in body]),
        )
        self._header, self._sample = header, body
        self._columns = self._numeric_columns(header, body, options)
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
        """Of the numeric columns."""
        return [self._header[c] if self._header else f"column {c + 1}" for c in self._columns]

    def set_aside_times(self, wanted: str | None, options: TableOptions) -> list[int]:
        """Take the ``wanted`` column out of the numeric ones, or else any that tell the time."""
        names = self._header or [""] * self._width
        times = time_columns(names, self._sample, self._notation)
        kept = {self._find(name, names) for name in options.keep}
        times = [c for c in times if c not in kept and names[c] not in options.wanted]
        times = times if wanted is None else [self._find(wanted, names)]
        self._columns = [column for column in self._columns if column not in times]
        if not self._columns:
            raise FileError(self.path, "found no column of numbers beside the times.")
        for column in times:
            named = _column_name(column, names[column])
            self.notices[:] = [each for each in self.notices if f"left out {named}:" not in each]
            self.notices.append(f"{named} tells the time; --time names another, --keep watches it.")
        return times

    def parse_line(self, number: int, line: str, report: Callable[[str], None]) -> Line | None:
        """``None`` if it is no row. A cell that is no number is missing, and ``report`` is told."""
        try:
            for _, row in self._body([(number, line.strip("\ufeff\x1a"))]):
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
        try:
            cell = BOOLEANS.get(row[column].lower(), row[column])
            return self._notation.parse_row(line, [cell], [0])[0]
        except CellError:
            name = _column_name(column, self._header[column] if self._header else "")
            report(f"row {line}, {name}: {row[column][:40]!r} is not a number")
            return math.nan

    def chunks(self) -> Iterator[NDArray[np.float64]]:
        """The numeric columns, some rows at a time."""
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
                    numbers = np.array([self._numbers(*row) for row in self._body([(first, text)])])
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
        if _TOTAL.fullmatch(row[0]):
            raise CellError(
                line, 0, f"a row named {row[0]!r} would be taken for a sample; remove it."
            )

    def _cell_error(self, error: CellError) -> FileError:
        name = self._header[error.column] if self._header and error.column < self._width else ""
        column = _column_name(error.column, name)
        return FileError(self.path, f"row {error.line}, {column}: {error.reason}")

    def _body(self, blocks: Iterable[Block]) -> Iterator[Record]:
        for line, row in self._text.records(blocks):
            # Files joined end to end repeat their header.
            if line >= self._first_line and row != self._header and not is_comment(row):
                yield line, row

    def _numeric_columns(
        self, header: list[str] | None, body: list[Record], options: TableOptions
    ) -> list[int]:
        names = header or [""] * self._width
        drop, keep = (
            {self._find(name, names) for name in given} for given in (options.drop, options.keep)
        )
        keep |= {column for column, name in enumerate(names) if name in options.wanted}
        columns: list[int] = []
        samples = [[row[c] for _, row in body if c < len(row)] for c in range(len(names))]
        blank = {c for c, cells in enumerate(samples) if not any(cells)} - drop - keep
        first_cells = self._first_cells(blank)
        used = max(_filled_length(row) for row in [names, *(row for _, row in body)])
        for column, name in enumerate(names):
            cells = [first_cells[column]] if column in first_cells else samples[column]
            filled = [cell for cell in cells if cell.lower() not in UNTELLING]
            is_blank = column in blank and column not in first_cells
            if column in drop or (is_blank and column >= used):
                continue
            reason = None
            if is_blank:
                reason = "it is empty"
            elif _holds_text(filled, options.is_log):
                reason = "it holds text"
            elif _LABEL_NAME.fullmatch(name) and all(_is_whole(cell) for cell in filled):
                reason = "it holds labels or dates; --keep takes it in"
            elif _is_index(name if header else None, cells, is_first=not columns):
                reason = "it is an index; --keep takes it in"
            if reason and column not in keep:
                self.notices.append(f"left out {_column_name(column, name)}: {reason}.")
            else:
                columns.append(column)
        if not columns:
            raise FileError(self.path, "found no column of numbers.")
        return columns

    def _first_cells(self, columns: set[int]) -> dict[int, str]:
        """What each of these, empty so far, first holds further down, if anything."""
        found: dict[int, str] = {}
        for first, text in self._text.blocks() if columns else ():
            if not are_empty(text, columns - found.keys(), self._text.delimiter):
                for _, row in self._body([(first, text)]):
                    wanted = (c for c in columns - found.keys() if c < len(row))
                    found |= {c: row[c] for c in wanted if row[c].lower() not in UNTELLING}
            if len(found) == len(columns):
                break
        return found

    def _find(self, wanted: str, names: list[str]) -> int:
        if wanted in names:
            return names.index(wanted)
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise FileError(
            self.path, f"there is no column {wanted!r}; give its name, or its number from 1."
        )


def _column_name(column: int, name: str) -> str:
    return f"column {column + 1}" + (f" ({name!r})" if name else "")


def _filled_length(row: list[str]) -> int:
    return next((length for length in range(len(row), 0, -1) if row[length - 1]), 0)


def _holds_text(cells: list[str], is_log: bool) -> bool:
    count = sum(could_be_number(cell) or (is_log and cell.lower() in BOOLEANS) for cell in cells)
    return (10 if is_log else 2) * count < len(cells)


def _is_whole(cell: str) -> bool:
    return cell.lstrip("-").isdecimal()


def _is_index(name: str | None, cells: list[str], is_first: bool) -> bool:
    if not all(cell.isdecimal() for cell in cells):
        return False
    values = [int(cell) for cell in cells]
    if name is not None and _INDEX_NAME.fullmatch(name):
        return len(set(values)) == len(values)
    counts_rows = values[0] in (0, 1) and values == list(range(values[0], values[0] + len(values)))
    return is_first and counts_rows and len(values) >= 8
