"""Delimited text as people save it, read as a stream of numeric rows."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .cells import MISSING, CellError, Notation, could_be_number, detect_notation
from .errors import FileError

_SAMPLE_LINES = 200
_CELLS_A_CHUNK = 2**19
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_INDEX_NAME = re.compile(r"|unnamed: \d+|#|id|idx|index|row|no\.?|nr\.?|.*[ _]id", re.IGNORECASE)
_LABEL_NAME = re.compile(r"labels?|class|target", re.IGNORECASE)

Record = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class TableOptions:
    """What the user has said, where the file doesn't."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()


class Table:
    """The layout is read off the first lines; every later line must agree with it.

    Attributes:
        names: of the numeric columns.
        notices: what was left out or assumed, for the user.
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path, self.notices = path, list[str]()
        self._encoding = options.encoding or self._detect_encoding()
        lines = list(islice(self._lines(), _SAMPLE_LINES))
        self._delimiter = options.delimiter or self._detect_delimiter(lines, options.decimal)
        sample = list(islice(self._records(), _SAMPLE_LINES))
        header, body = self._split_header(sample, options.header)
        self._first_line, self._width = body[0][0], len(header or body[0][1])
        self._header = header
        self._columns = self._numeric_columns(header, body, options)
        cells = (
            (line, column, row[column])
            for line, row in self._body()
            for column in self._columns
            if column < len(row)
        )
        try:
            self._notation = Notation(options.decimal) if options.decimal else detect_notation(cells, self._delimiter, len(body) * len(self._columns))
        except CellError as error:
            raise self._cell_error(error) from None
        self.names = [header[c] if header else f"column {c + 1}" for c in self._columns]

    def chunks(self) -> Iterator[NDArray[np.float64]]:
        """The numeric columns, some rows at a time."""
        body, size = self._body(), max(1, _CELLS_A_CHUNK // self._width)
        while records := list(islice(body, size)):
            try:
                yield np.array([self._numbers(line, row) for line, row in records])
            except CellError as error:
                raise self._cell_error(error) from None

    def _numbers(self, line: int, row: list[str]) -> list[float]:
        if len(row) < self._width or any(row[self._width :]):
            column = min(len(row), self._width)
            raise CellError(line, column, f"the row has {len(row)} cells, and the table {self._width}.")
        return self._notation.parse_row(line, row, self._columns)

    def _cell_error(self, error: CellError) -> FileError:
        named = self._header and error.column < self._width and self._header[error.column]
        column = f"column {error.column + 1}" + (f" ({named!r})" if named else "")
        return FileError(self.path, f"row {error.line}, {column}: {error.reason}")

    def _open(self, mode: str, **options: Any) -> IO[Any]:
        opener: Any = gzip.open if self.path.suffix.lower() == ".gz" else open
        file: IO[Any] = opener(self.path, mode, **options)
        return file

    def _detect_encoding(self) -> str:
        with self._open("rb") as file:
            start = file.read(2**20)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        if b"\0" in start:
            even, odd = (start[parity::2].count(0) / len(start) for parity in (0, 1))
            if max(even, odd) < 0.3 or min(even, odd) > 0.05:
                raise FileError(self.path, "not a text table, nor a known kind of matrix file.")
            return "utf-16-be" if even > odd else "utf-16-le"
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
        except UnicodeDecodeError:
            # Digits are the same in every code page, so only names are at stake.
            self.notices.append("not UTF-8, so names are read as Windows-1252; --encoding sets another.")
            return "cp1252"
        return "utf-8"

    def _lines(self) -> Iterator[str]:
        with self._open("rt", encoding=self._encoding, errors="replace") as file:
            for line in file:
                yield line.replace("\ufeff", "").replace("\x1a", "")

    def _records(self) -> Iterator[Record]:
        try:
            yield from _parse(self._lines(), self._delimiter)
        except csv.Error as error:
            raise FileError(self.path, f"not a readable table ({error}).") from error

    def _body(self) -> Iterator[Record]:
        for line, row in self._records():
            # Files joined end to end repeat their header.
            if line >= self._first_line and row != self._header and not row[0].startswith("# "):
                yield line, row

    def _detect_delimiter(self, lines: list[str], decimal: str | None) -> str:
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
            return declared[1]

        def merit(delimiter: str) -> float:
            """The share of characters that lie in numbers, in rows of the usual width."""
            try:
                rows = [row for _, row in _parse(iter(lines), delimiter)]
            except csv.Error:
                return 0.0
            width = _usual_width(rows)
            cells = [cell for row in rows if len(row) == width for cell in row]
            return (width > 1) * sum(len(cell) for cell in cells if could_be_number(cell))

        merits = {d: merit(d) for d in _DELIMITERS if d != decimal}
        best = max(merits.values())
        # A tab or a semicolon is seldom there by chance; a comma may be a decimal mark.
        return next(d for d, value in merits.items() if value >= 0.6 * best and (value or d != "\t"))

    def _split_header(self, sample: list[Record], has_header: bool | None) -> tuple[list[str] | None, list[Record]]:
        width = _usual_width([row for _, row in sample])
        full = [row for _, row in sample if len(row) == width][-20:]
        numeric = [c for c in range(width) if 2 * sum(could_be_number(row[c]) for row in full) >= len(full) > 0]
        numeric = [c for c in numeric if could_be_number(full[-1][c]) or len(full) > 2] or numeric

        def is_data(row: list[str]) -> bool:
            cells = [row[c] for c in numeric if c < len(row) and row[c].lower() not in MISSING]
            numbers = sum(map(could_be_number, cells))
            return numbers > 0 and 2 * numbers > len(cells) and not row[0].startswith("#")

        start = next((index for index, (_, row) in enumerate(sample) if is_data(row)), None)
        if start is None:
            raise FileError(self.path, "found no rows of numbers; if there are, set --delimiter.")
        above = sample[start - 1][1] if start else []
        above = above[1:] if above[:1] == ["#"] and len(above) > width else above
        names_above = len(above) >= width - 1 and 2 * sum(map(bool, above)) > len(numeric)
        if self._delimiter == " " and len(above) > width:
            names_above = False
        first = sample[start][1]
        if has_header is None and not names_above and start + 1 < len(sample):
            has_header = self._has_numbered_header(sample[start], sample[start + 1 :], numeric)
        if has_header and not names_above:
            header, titles, start = first, start, start + 1
        elif names_above and has_header is not False:
            # R leaves the column of row names without a name.
            header, titles = ([""] * (width - len(above)) + above), start - 1
            header[0] = header[0].removeprefix("# ")
        else:
            header, titles = None, start
        if titles:
            self.notices.append(f"passed over {titles} line(s) of text above the table.")
        if start == len(sample):
            raise FileError(self.path, "the table has a header and no rows.")
        return header, sample[start:]

    def _has_numbered_header(self, first: Record, rest: list[Record], numeric: list[int]) -> bool:
        """Whether a first row of numbers names the columns, as pandas' 0, 1, 2 does."""
        line, row = first
        cells = [row[c] for c in numeric if c < len(row)]
        cells = cells[1:] if cells and not could_be_number(cells[0]) else cells
        if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
            return False
        steps = {int(b) - int(a) for a, b in zip(cells, cells[1:], strict=False)}
        below = [other[c] for _, other in rest for c in numeric[1:] if c < len(other)]
        if len(steps) > 1 or min(steps) <= 0:
            return False
        if not could_be_number(row[0]) and (not row[0] or len(cells) < len(numeric)):
            return True
        if all(cell.lstrip("+-").isdecimal() for cell in below) and cells[0] != "0":
            return False
        if steps == {1} and cells[0] == "0" and not all(cell.lstrip("+-").isdecimal() for cell in below):
            self.notices.append(f"row {line} numbers the columns; --no-header reads it as data.")
            return True
        raise FileError(self.path, f"row {line}, column 1: this row may be data or column names; pass --header or --no-header.")

    def _numeric_columns(self, header: list[str] | None, body: list[Record], options: TableOptions) -> list[int]:
        names = header or [""] * self._width
        drop, keep = ({self._find(name, names) for name in given} for given in (options.drop, options.keep))
        columns: list[int] = []
        for column, name in enumerate(names):
            cells = [row[column] for _, row in body if column < len(row)]
            filled = [cell for cell in cells if cell.lower() not in MISSING]
            if column in drop or not (name or any(cells)):
                continue
            reason = None
            if filled and 2 * sum(map(could_be_number, filled)) < len(filled):
                reason = "it holds text"
            elif _LABEL_NAME.fullmatch(name) and all(cell.lstrip("-").isdecimal() for cell in cells):
                reason = "it holds labels; --keep takes it in"
            elif _is_index(name if header else None, cells, is_first=not columns):
                reason = "it is an index; --keep takes it in"
            if reason and column not in keep:
                self.notices.append(f"left out column {column + 1}{f' ({name!r})' if name else ''}: {reason}.")
            else:
                columns.append(column)
        if not columns:
            raise FileError(self.path, "found no column of numbers.")
        return columns

    def _find(self, wanted: str, names: list[str]) -> int:
        if wanted in names:
            return names.index(wanted)
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise FileError(self.path, f"there is no column {wanted!r}; give its name, or its number from 1.")


def _parse(lines: Iterator[str], delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in reversed(rows) if any(map(could_be_number, row)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _is_index(name: str | None, cells: list[str], is_first: bool) -> bool:
    if not all(cell.isdecimal() for cell in cells):
        return False
    values = [int(cell) for cell in cells]
    if name is not None and _INDEX_NAME.fullmatch(name):
        return len(set(values)) == len(values)
    counts_rows = values[0] in (0, 1) and values == list(range(values[0], values[0] + len(values)))
    return is_first and counts_rows and len(values) >= 8
