"""What an Arrow array holds."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def filled(array: Any) -> Any:
    """Without its nulls, NaN and empty lists."""
    if is_list(array.type):
        return array.filter(pc.greater(pc.list_value_length(array), 0))
    if types.is_floating(array.type):
        return array.filter(pc.invert(pc.is_nan(array.cast(pa.float64()))))
    return array.drop_null()


def list_lengths(sample: Any) -> tuple[int, ...]:
    """Of its lists of numbers, one for each level; none unless they are all as long."""
    lengths = []
    while is_list(sample.type):
        found = pc.list_value_length(sample).unique().to_pylist()
        if len(found) != 1:
            return ()
        lengths.append(found[0])
        sample = filled(sample.flatten()) if is_list(sample.type.value_type) else sample.flatten()
    return tuple(lengths) if is_number(sample.type) else ()


def as_text(array: Any) -> list[str]:
    """As a text table would have it, with durations in seconds."""
    kind = array.type
    if types.is_duration(kind):
        array = pc.divide(
            array.view(pa.int64()).cast(pa.float64(), safe=False), 1 / SECONDS[kind.unit]
        )
    elif getattr(kind, "unit", None) == "ns":  # Python's own times end at microseconds
        coarser = pa.timestamp("us", kind.tz) if types.is_timestamp(kind) else pa.time64("us")
        array = array.cast(coarser, safe=False)
    cells = ["" if cell is None else str(cell) for cell in array.to_pylist()]
    return [cell.removesuffix(".0") for cell in cells] if types.is_floating(array.type) else cells


def element_type(kind: Any) -> Any:
    return element_type(kind.value_type) if is_list(kind) else kind


def is_list(kind: Any) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def is_number(kind: Any) -> bool:
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in tests)
