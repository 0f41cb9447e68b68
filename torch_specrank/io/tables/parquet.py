"""A Parquet file as lines of cells between tabs, a few rows at a time."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from pyarrow import types

from ..errors import FileError
from .cells import transcribed

_CELLS_A_BLOCK, _FIRST_ROWS = 2**17, 256
_UNNAMED = "__index_level_"  # how pandas stores an index without a name


class ParquetText:
    """A column of lists of numbers, as embeddings are stored, gives a column for each place."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        self._path, self._decimal = path, decimal
        first = next(self._batches(_FIRST_ROWS), None)
        if first is None or not first.num_columns:
            raise FileError(path, "the table is empty.")
        self._lengths = [_list_length(column) for column in first.columns]
        self._names: list[str] = []
        for name, length in zip(first.schema.names, self._lengths, strict=True):
            name = "index" if name.startswith(_UNNAMED) else transcribed(name, None)
            self._names += [f"{name}[{place}]" for place in range(length)] or [name]
        kinds = [getattr(kind, "value_type", kind) for kind in first.schema.types]
        bits = [
            kind.bit_width for kind in kinds if types.is_floating(kind) or types.is_decimal(kind)
        ]
        self.has_fractions, self.is_single = bool(bits), max(bits, default=64) <= 32

    def _batches(self, rows: int) -> Iterator[Any]:
        with pyarrow.parquet.ParquetFile(self._path) as file:
            yield from file.iter_batches(rows)

    def blocks(self) -> Iterator[bytes]:
        yield "\t".join(self._names).encode() + b"\n"
        plain = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
        for batch in self._batches(max(_CELLS_A_BLOCK // len(self._names), _FIRST_ROWS)):
            parts = zip(batch.schema.names, batch.columns, self._lengths, strict=True)
            columns = [self._plain(each) for part in parts for each in self._spread(*part)]
            pyarrow.csv.write_csv(
                pa.record_batch(columns, self._names), text := io.BytesIO(), plain
            )
            yield text.getvalue()

    def _spread(self, name: str, column: Any, length: int) -> list[Any]:
        if not length:
            return [column]
        if pc.any(pc.not_equal(pc.list_value_length(column), length)).as_py():
            raise FileError(
                self._path, f"the lists in {name!r} differ in length; pad or drop them."
            )
        return [pc.list_element(column, place) for place in range(length)]

    def _plain(self, column: Any) -> Any:
        if types.is_float16(kind := column.type):
            return column.cast(pa.float32())
        if _is_number(kind) or (types.is_temporal(kind) and not getattr(kind, "tz", None)):
            return column
        cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        return pa.array([transcribed(cell, self._decimal) for cell in cells], pa.string())


def _is_number(kind: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _list_length(column: Any) -> int:
    """That which all its lists of numbers have; 0 for any other column, such as one of tokens."""
    kind = column.type
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if not is_list or not _is_number(kind.value_type):
        return 0
    lengths = pc.list_value_length(column).drop_null().unique().to_pylist()
    return int(lengths[0]) if len(lengths) == 1 else 0
