"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from .cells import could_be_number
from .errors import FileError

SAMPLE_LINES = 200
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Record = tuple[int, list[str]]  # the line's number, and its cells


class DelimitedText:
    """A file's encoding and delimiter, detected unless they are given."""

    def __init__(
        self, path: Path, encoding: str | None, delimiter: str | None, decimal: str | None
    ) -> None:
        self.path, self.notices = path, list[str]()
        self._encoding = encoding or self._detect_encoding()
        lines = list(islice(self._lines(), SAMPLE_LINES))
        self.delimiter = delimiter or self._detect_delimiter(lines, decimal)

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
            self.notices.append(
                "not UTF-8, so names are read as Windows-1252; --encoding sets another."
            )
            return "cp1252"
        return "utf-8"

    def _lines(self) -> Iterator[str]:
        with self._open("rt", encoding=self._encoding, errors="replace") as file:
            for line in file:
                yield line.replace("\ufeff", "").replace("\x1a", "")

    def records(self) -> Iterator[Record]:
        try:
            yield from _parse(self._lines(), self.delimiter)
        except csv.Error as error:
            raise FileError(self.path, f"not a readable table ({error}).") from error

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
            cells = [cell for row in rows if len(row) == width for cell in row]
            return (width > 1) * sum(len(cell) for cell in cells if could_be_number(cell))

        merits = {d: merit(d) for d in _DELIMITERS if d != decimal}
        best = max(merits.values())
        # A tab or a semicolon is seldom there by chance; a comma may be a decimal mark.
        return next(
            d for d, value in merits.items() if value >= 0.6 * best and (value or d != "\t")
        )


def _parse(lines: Iterator[str], delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in reversed(rows) if any(map(could_be_number, row)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def is_comment(row: list[str]) -> bool:
    """Not any ``#``: a spreadsheet's errors start with one too."""
    return row[0] == "#" or row[0].startswith("# ")
