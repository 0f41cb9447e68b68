"""The files of a Parquet table, the types that they share, and what their metadata mark."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet
from pyarrow import types

from ..errors import FileError, naming
from ..formats import PARQUET, format_of
from ..order import natural_order
from .features import INDEX, LABELS, TIMES

UNNAMED = "__index_level_"  # how pandas stores an index without a name


def parts_of(path: Path) -> list[Path]:
    """Spark, Dask and Arrow start the names of all else with a point or an underscore."""
    if not path.is_dir():
        return [path]
    if (path / "_delta_log").exists():
        raise FileError(path, "a Delta table keeps parts that it has replaced; export it first.")
    inside = [part.relative_to(path) for part in path.rglob("*") if part.is_file()]
    shown = [part for part in inside if not any(name[0] in "._" for name in part.parts)]
    parts = [path / part for part in shown if format_of(path / part) == PARQUET]
    if not parts:
        raise FileError(path, "this folder has no Parquet parts; give a matrix file or a table.")
    return sorted(parts, key=lambda part: [natural_order(Path(name)) for name in part.parts])


def schema_of(path: Path, parts: list[Path]) -> tuple[Any, dict[str, str]]:
    """The types that hold every part, and why its metadata rule out some columns."""
    schemas, marked = [], dict[str, str]()
    for part in parts:
        with naming(part):
            schemas.append(schema := pyarrow.parquet.read_schema(part))
        marked |= _marked_columns(schema)
        if len(set(schema.names)) < len(schema):
            raise FileError(part, "two of its columns have one name; rename one.")
    for part, schema in zip(parts, schemas, strict=True):
        if odd := sorted((set(schema.names) ^ set(schemas[0].names)) - marked.keys()):
            reason = f"only one of {parts[0].name} and {part.name} has the column {odd[0]!r}"
            raise FileError(path, f"{reason}; give a folder of one table's parts.")
    plain = [
        pa.schema((each.name, _stored_type(each.type)) for each in schema) for schema in schemas
    ]
    try:
        return pa.unify_schemas(plain, promote_options="permissive"), marked
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise FileError(path, f"its parts differ in their types ({error}).") from error


def _marked_columns(schema: Any) -> dict[str, str]:
    """What pandas calls an index or a period, and Hugging Face's datasets a class."""
    pandas = schema.pandas_metadata or {}
    info = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {})
    features = (info.get("features") or {}).items()
    marked = {name: LABELS for name, kind in features if "ClassLabel" in str(kind)}
    for column in pandas.get("columns", []):
        if str(column.get("numpy_type")).startswith("period"):
            marked[column["field_name"]] = TIMES
    indexes = [name for name in pandas.get("index_columns", []) if isinstance(name, str)]
    indexes += [name for name in schema.names if name.startswith(UNNAMED)]
    return marked | dict.fromkeys(indexes, INDEX)


def _stored_type(kind: Any) -> Any:
    kind = getattr(kind, "storage_type", kind)
    return kind.value_type if types.is_dictionary(kind) else kind


def column_as(batch: Any, field: Any) -> Any:
    """A part's column, in the type that the parts share."""
    if batch.schema.get_field_index(field.name) < 0:  # an index that only other parts store
        return pa.nulls(batch.num_rows, field.type)
    column = batch.column(field.name)
    return getattr(column, "storage", column).cast(field.type, safe=False)
