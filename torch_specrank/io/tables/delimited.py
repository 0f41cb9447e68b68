"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from ..errors import FileError
from ..limits import LONGEST_LINE, MOST_COLUMNS, TOO_LONG_A_LINE
from .cells import could_be_number
from .options import TableOptions

# The layout is read off this many lines; off fewer, but at least ten, if they are long.
_SAMPLE_LINES, _LEAST_LINES, _SAMPLE_CHARACTERS = 200, 10, 2**21
_SAMPLE_CELLS = 40  # of a row, that judge a delimiter
_BLOCK_CHARACTERS = 2**20
_LONGEST_QUOTE = 1000  # lines
#: A first cell, of one line. Not any ``#``: a spreadsheet's errors start with one too.
COMMENT = re.compile(r"#( .*)?")
_DELIMITERS = ("\t", ";", "|", ",", " ")
_AS_BINARY = "if it is a matrix, save it as .npy."
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Record = tuple[int, list[str]]  # the line's number, and its cells
Block = tuple[int, str]  # the first line's number, and the text
Item = TypeVar("Item")


class TextSource(NamedTuple):
    #: Each call starts from the first byte.
    open: Callable[[], io.BufferedIOBase]
    #: The user's, and what the format settles.
    options: TableOptions
    #: The columns that the format marks as an index.
    index_columns: frozenset[int] = frozenset()
    notices: tuple[str, ...] = ()


class DelimitedText:
    """A file's encoding and delimiter, detected unless they are given.

    With ``start``, those bytes stand for the file, less any unfinished last line.
    """

    def __init__(self, path: Path, source: TextSource, start: bytes | None = None) -> None:
        self.path, self._source, self._start = path, source, start
        self.notices = list(source.notices)
        delimiter, decimal = source.options.delimiter, source.options.decimal
        self.encoding = source.options.encoding or self._detect_encoding()
        lines = _leading((line for _, text in self.blocks() for line in _lines_of(text)), len)
        self._check_width(lines, [delimiter] if delimiter else _DELIMITERS)
        self.delimiter = delimiter or self._detect_delimiter(lines, decimal)

    def _bytes(self) -> Any:
        return self._source.open() if self._start is None else io.BytesIO(self._start)

    def _text(self) -> IO[str]:
        file = io.TextIOWrapper(self._bytes(), self.encoding, "replace")
        if self._start is None:
            return file
        text = file.read()
        return io.StringIO(text[: text.rfind("\n") + 1] or text)

    def _detect_encoding(self) -> str:
        with self._bytes() as file:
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
            self.notices.append(
                "not UTF-8, so names are read as Windows-1252; --encoding sets another."
            )
            return "cp1252"
        return "utf-8"

    def _check_width(self, lines: list[str], delimiters: Iterable[str]) -> None:
        for number, line in enumerate(lines, 1):
            for mark in delimiters:
                if line.count(mark) >= MOST_COLUMNS and (
                    mark != " " or len(line.split(maxsplit=MOST_COLUMNS)) > MOST_COLUMNS
                ):
                    limit = f"more than the limit of {MOST_COLUMNS:,} columns"
                    raise FileError(self.path, f"row {number} has {limit}; {_AS_BINARY}")

    def blocks(self) -> Iterator[Block]:
        """The text in stretches of whole rows."""
        with self._text() as file:
            number = 1
            while text := file.read(_BLOCK_CHARACTERS):
                text += self._rest_of_line(file, len(text) - text.rfind("\n") - 1)
                is_quoted = '"' in text and text.count('"') % 2
                for _ in range(_LONGEST_QUOTE):
                    if not is_quoted or len(text) > LONGEST_LINE:
                        break
                    line = self._rest_of_line(file, 0)
                    text, is_quoted = text + line, not line.count('"') % 2
                yield number, text.replace("\ufeff", "").replace("\x1a", "")
                number += text.count("\n")

    def _rest_of_line(self, file: IO[str], so_far: int) -> str:
        rest = file.readline(LONGEST_LINE - so_far + 1)
        if so_far + len(rest.removesuffix("\n")) > LONGEST_LINE:
            raise FileError(self.path, f"{TOO_LONG_A_LINE}; {_AS_BINARY}")
        return rest

    def records(self, blocks: Iterable[Block]) -> Iterator[Record]:
        try:
            for first, text in blocks:
                for line, cells in _parse(_lines_of(text), self.delimiter):
                    yield first + line - 1, cells
        except csv.Error as error:
            raise FileError(self.path, f"not a readable table ({error}).") from error

    def sample(self) -> list[Record]:
        return _leading(self.records(self.blocks()), lambda record: sum(map(len, record[1])))

    def is_comment(self, row: list[str]) -> bool:
        is_sample = self._source.options.all_rows and any(map(could_be_number, row))
        return COMMENT.fullmatch(row[0]) is not None and not is_sample

    def _detect_delimiter(self, lines: list[str], decimal: str | None) -> str:
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
            return declared[1]

        def merit(delimiter: str) -> float:
            """The share of characters that lie in numbers, in rows of the usual width."""
            try:
                rows = [row for _, row in _parse(iter(lines), delimiter)]
            except csv.Error:
                return 0.0
            width = usual_width(rows)
            stride = (width // _SAMPLE_CELLS) | 1
            cells = [cell for row in rows if len(row) == width for cell in row[::stride]]
            return (width > 1) * stride * sum(len(cell) for cell in cells if could_be_number(cell))

        merits = {d: merit(d) for d in _DELIMITERS if d != decimal}
        best = max(merits.values())
        # A tab or a semicolon is seldom there by chance; a comma may be a decimal mark.
        return next(
            d for d, value in merits.items() if value >= 0.6 * best and (value or d != "\t")
        )


def _lines_of(text: str) -> Iterator[str]:
    return (line + "\n" for line in text.removesuffix("\n").split("\n"))


def _leading(items: Iterable[Item], length: Callable[[Item], int]) -> list[Item]:
    taken, characters = [], 0
    for item in islice(items, _SAMPLE_LINES):
        taken.append(item)
        characters += length(item)
        if characters > _SAMPLE_CHARACTERS and len(taken) >= _LEAST_LINES:
            break
    return taken


def _parse(lines: Iterator[str], delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    first_line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield first_line, cells
        first_line = reader.line_num + 1


def usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in reversed(rows) if any(map(could_be_number, row)))
    return max(widths, key=lambda width: (widths[width], width), default=0)
