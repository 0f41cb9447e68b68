"""A table's bytes. Workbooks and Parquet files become text, so that all have the same rules."""

import gzip
import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...extras import needs_extra
from ..errors import FileError
from .options import TableOptions

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PARQUET = (".parquet", ".pq")


class TableSource(NamedTuple):
    #: Each call starts from the first byte.
    open: Callable[[], io.BufferedIOBase]
    #: The user's, and what the format settles.
    options: TableOptions
    #: Whether its fractions were stored in single precision, and so are known no better.
    is_single: bool = False


def source_of(path: Path, options: TableOptions, key: str | None = None) -> TableSource:
    suffix = path.suffix.lower()
    if suffix not in (*WORKBOOKS, *PARQUET):
        opener: Any = gzip.open if suffix == ".gz" else open
        return TableSource(partial(opener, path, "rb"), options)
    if options.delimiter or options.encoding:
        raise FileError(path, "--delimiter and --encoding are for text files; leave them out.")
    with needs_extra("tables"):
        if suffix in PARQUET:
            from .parquet import ParquetText

            text: Any = ParquetText(path, options.decimal)
            options = replace(options, names_first=True)
        else:
            from .workbook import SheetText

            text = SheetText(path, options.decimal, key)
    decimal = "." if text.has_fractions or options.decimal else None
    options = replace(options, delimiter="\t", encoding="utf-8", decimal=decimal)
    return TableSource(lambda: io.BufferedReader(_Joined(text.blocks())), options, text.is_single)


class _Joined(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._rest = filter(None, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
