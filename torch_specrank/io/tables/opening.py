"""The reader for each format of table."""

import gzip
import io
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...extras import needs_extra
from ..errors import FileError
from ..formats import PARQUET, TEXT, as_shown, format_of, is_gzipped, is_pipe
from .delimited import TextSource
from .live import LiveTable
from .options import TableOptions
from .reader import Table

if TYPE_CHECKING:
    from .parquet import ParquetTable


def open_table(path: Path, options: TableOptions, key: str | None) -> "Table | ParquetTable":
    """Of a file that can be read more than once. ``key`` names a workbook's sheet."""
    if format_of(path) == PARQUET:
        return _parquet(path, options)
    return Table(path, _text(path, options, key))


def open_log(
    path: Path, options: TableOptions, key: str | None, first_lines: int, stack: ExitStack
) -> "LiveTable | ParquetTable":
    """Of a file or a pipe that is read once, as it comes, and stays open with ``stack``."""
    options = replace(options, is_log=True)
    if format_of(path) == PARQUET:
        return _parquet(path, options)
    source = _text(path, options, key)
    file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(source.open())
    assert isinstance(file, io.BufferedIOBase)
    return LiveTable(as_shown(path), source, file, first_lines)


def _parquet(path: Path, options: TableOptions) -> "ParquetTable":
    _check_typed(path, options)
    with needs_extra("tables"):
        from .parquet import ParquetTable
    return ParquetTable(path, options)


def _text(path: Path, options: TableOptions, key: str | None) -> TextSource:
    if format_of(path) == TEXT:
        opener: Any = gzip.open if is_gzipped(path) else open
        return TextSource(partial(opener, path, "rb"), options)
    _check_typed(path, options)
    with needs_extra("tables"):
        from .workbook import sheet_as_text
    return sheet_as_text(path, options, key)


def _check_typed(path: Path, options: TableOptions) -> None:
    if options.delimiter or options.encoding:
        raise FileError(path, "--delimiter and --encoding are for text files; leave them out.")
    if is_pipe(path):
        raise FileError(path, "only plain text is followed through a pipe; give the file itself.")
