"""A Parquet file, or a folder of its parts, read by its types and its metadata."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from numpy.typing import NDArray
from pyarrow import types

from ..errors import FileError, naming
from .arrow import SECONDS, as_text, element_type, filled, is_list, is_number, is_text, list_lengths
from .cells import POINT, UNTELLING, Notation, holds_text
from .features import EMPTY, HOLDS_TEXT, TIMES, Features, role_of_numbers
from .live import LiveRows
from .options import TableOptions
from .parquet_parts import UNNAMED, column_as, parts_of, schema_of
from .times import time_columns

_CELLS_A_BATCH, _SAMPLE_ROWS = 2**19, 256
_EXACT_IN_SINGLE = 2**24


class _Field(NamedTuple):
    """A column of the file, or a member of a struct in it."""

    name: str
    #: The file's column, and then the members on the way down.
    path: tuple[int, ...]
    #: Its first rows that hold anything.
    sample: Any
    #: Of its lists of numbers, one for each level, if they are all as long.
    lengths: tuple[int, ...]


class ParquetTable:
    """A column of lists of numbers, as embeddings are stored, gives a column for each place.

    Attributes:
        names: of the features.
        notices: what was left out or assumed, for the user.
        is_single: whether float32 holds all the features, and some are known no better.
        passed_over: rows, by their kind. There are none.
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path, self._options, self.passed_over = path, options, Counter[str]()
        self._notation, self._parts = Notation(options.decimal or "."), parts_of(path)
        self._schema, self._marked = schema_of(path, self._parts)
        fields = self._sampled_fields()
        if not any(len(field.sample) for field in fields):
            raise FileError(path, "the table is empty.")
        self._has_numbers = any(is_number(element_type(each.sample.type)) for each in fields)
        #: For each column of the table, its field and its place in that.
        self._columns = [(each, at) for each in fields for at in range(math.prod(each.lengths))]
        names = [f"{each.name}[{at}]" if each.lengths else each.name for each, at in self._columns]
        self._features = Features(path, names, options, self._reason)
        self._features.tell_of_booleans(lambda place: _cells(self._columns[place][0], 1))
        self._times: list[int] = []
        if options.is_log:
            samples = [_cells(field) for field, _ in self._columns]
            found = time_columns(names, samples, POINT)
            self._times = self._features.set_aside_times(found)
        self.names = self._features.names
        self._wanted: dict[tuple[int, ...], tuple[_Field, list[int]]] = {}
        for place in self._features.places:
            field, at = self._columns[place]
            self._wanted.setdefault(field.path, (field, []))[1].append(at)
        self.notices = self._features.notices + self._conversions()
        self.is_single = self._fits_single()

    def chunks(self) -> Iterator[NDArray[np.float64]]:
        """The features, some rows at a time."""

        def refuse(fault: str) -> None:
            raise FileError(self.path, f"{fault}; correct it, or --drop its column.")

        return (rows.values for rows in self.rows(refuse, refuse))

    def rows(
        self, bad_line: Callable[[str], None], bad_cell: Callable[[str], None]
    ) -> Iterator[LiveRows]:
        """With their times. A cell that is no number is missing, and ``bad_cell`` is told."""
        fields = [field for field, _ in self._wanted.values()]
        clocks = [self._columns[place][0] for place in self._times]
        size, first = max(_CELLS_A_BATCH // len(self.names), _SAMPLE_ROWS), 1
        for arrays in self._batches([field.path for field in fields + clocks], size):
            parts = [
                self._numbers(field, array)[:, places]
                for (field, places), array in zip(self._wanted.values(), arrays, strict=False)
            ]
            values = np.concatenate(parts, 1)
            for row, feature in np.argwhere(np.isinf(values)).tolist():
                field, _ = self._columns[place := self._features.places[feature]]
                cell = math.inf if field.lengths else arrays[fields.index(field)][row].as_py()
                where = f"row {first + row}, {self._features.called(place)}"
                bad_cell(f"{where}: {str(cell)[:40]!r} is not a finite number")
                values[row, feature] = math.nan
            stamps = zip(*map(as_text, arrays[len(fields) :]), strict=True)
            times = [" ".join(row) for row in stamps]
            yield LiveRows(values, list(range(first, first := first + len(values))), times)

    def _batches(self, paths: list[tuple[int, ...]], size: int) -> Iterator[list[Any]]:
        """The arrays of the fields at ``paths``. No other column is decoded."""
        tops = {path[0]: self._schema.field(path[0]) for path in paths}
        for part in self._parts:
            with naming(part), pyarrow.parquet.ParquetFile(part) as file:
                for batch in file.iter_batches(size, columns=[top.name for top in tops.values()]):
                    columns = {at: column_as(batch, top) for at, top in tops.items()}
                    if batch.num_rows:
                        yield [_member(columns[path[0]], path[1:]) for path in paths]

    def _sampled_fields(self) -> list[_Field]:
        names = dict(_leaves(self._schema))
        samples = {path: pa.nulls(0) for path in names}
        for arrays in self._batches(list(names), _SAMPLE_ROWS):
            samples = dict(zip(names, map(filled, arrays), strict=True))
            break
        if blank := [path for path, sample in samples.items() if not len(sample)]:
            for arrays in self._batches(blank, 16 * _SAMPLE_ROWS):
                for path, array in zip(blank, arrays, strict=True):
                    if not len(samples[path]):
                        samples[path] = filled(array)[:_SAMPLE_ROWS]
                if all(map(len, samples.values())):
                    break
        return [
            _Field(names[at], at, sample, list_lengths(sample)) for at, sample in samples.items()
        ]

    def _reason(self, place: int, is_first: bool) -> str | None:
        field = self._columns[place][0]
        kind = field.sample.type
        if marked := self._marked.get(self._schema.field(field.path[0]).name):
            return marked
        if not len(field.sample):
            return EMPTY
        if field.lengths or types.is_duration(kind):
            return None
        if types.is_temporal(kind):
            return TIMES
        if is_list(kind) and is_number(element_type(kind)):
            return "its lists differ in length"
        if is_text(kind):
            cells = [cell for cell in _cells(field) if cell.lower() not in UNTELLING]
            if not cells or holds_text(cells, self._options.is_log):
                return HOLDS_TEXT
            if self._has_numbers and not self._options.is_log and "".join(cells).isdecimal():
                return "its digits are stored as text, as a code's are; --keep takes it in"
        elif not is_number(kind):
            return f"it holds {kind}, not numbers"
        return role_of_numbers(field.name, _cells(field), is_first)

    def _conversions(self) -> list[str]:
        notices = []
        for field, _ in self._wanted.values():
            if types.is_temporal(field.sample.type):
                notices.append(f"{field.name!r} is read in seconds.")
            elif is_text(field.sample.type):
                notices.append(f"{field.name!r} is stored as text, and read as numbers.")
        if self.path.is_dir():
            keys = {n.partition("=")[0] for p in self._parts for n in p.parent.parts if "=" in n}
            keys -= {name.partition("=")[0] for name in self.path.parts}
            notices.append(f"read {len(self._parts):,} part(s), in the order of their names.")
            notices += [
                f"left out {key!r}: it only names the parts' folders." for key in sorted(keys)
            ]
        return notices

    def _fits_single(self) -> bool:
        kinds = {at: element_type(field.sample.type) for at, (field, _) in self._wanted.items()}
        whole = [path for path, kind in kinds.items() if types.is_integer(kind)]
        rest = [k for at, k in kinds.items() if at not in whole and not types.is_boolean(k)]
        if not rest or not all(types.is_floating(k) and k.bit_width <= 32 for k in rest):
            return False
        return not whole or not any(
            (np.abs(self._numbers(self._wanted[path][0], array)) > _EXACT_IN_SINGLE).any()
            for arrays in self._batches(whole, 16 * _SAMPLE_ROWS)
            for path, array in zip(whole, arrays, strict=True)
        )

    def _numbers(self, field: _Field, array: Any, level: int = 0) -> NDArray[np.float64]:
        """A row for each entry: NaN for a null or an empty list, and infinity for no number."""
        if level < len(field.lengths):
            lengths = np.asarray(pc.list_value_length(array).fill_null(0))
            if not np.isin(lengths, (0, field.lengths[level])).all():
                reason = f"the lists in {field.name!r} differ in length; pad them, or --drop it."
                raise FileError(self.path, reason)
            width = math.prod(field.lengths[level:])
            numbers = np.full((len(array), width), math.nan)
            members = self._numbers(field, array.flatten(), level + 1)
            numbers[lengths > 0] = members.reshape(-1, width)
            return numbers
        kind, unit = array.type, 1.0
        if is_text(kind):
            found = map(cache(self._notation.reading), (cell.strip() for cell in as_text(array)))
            return np.array([math.inf if each is None else each for each in found])[:, None]
        if types.is_date(kind):
            array = array.cast(kind := pa.timestamp("s"))
        if types.is_temporal(kind):
            array, unit = array.view(getattr(pa, f"int{kind.bit_width}")()), SECONDS[kind.unit]
        elif not (is_number(kind) or types.is_null(kind)):
            raise FileError(self.path, f"{field.name!r} holds {kind}, which can't be a feature.")
        return unit * np.asarray(array.cast(pa.float64(), safe=False), np.float64)[:, None]


def _leaves(members: Any, within: str = "") -> Iterator[tuple[tuple[int, ...], str]]:
    """The path and the dotted name of each field."""
    for place, member in enumerate(members):
        name = within + ("index" if member.name.startswith(UNNAMED) else member.name)
        if types.is_struct(member.type):
            yield from (((place, *at), leaf) for at, leaf in _leaves(member.type, f"{name}."))
        else:
            yield (place,), name


def _member(array: Any, path: tuple[int, ...]) -> Any:
    return _member(array.flatten()[path[0]], path[1:]) if path else array


def _cells(field: _Field, count: int = _SAMPLE_ROWS) -> list[str]:
    return [] if types.is_nested(field.sample.type) else as_text(field.sample[:count])
