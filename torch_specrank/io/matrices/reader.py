"""Matrix files. Nothing in them is ever unpickled."""

import math
import pickle
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
import torch
from tqdm import tqdm

from ...operators.convert import as_tensor
from ..errors import FileError, naming, require_file
from ..formats import PARQUET, TEXT, UNREAD, WORKBOOK, as_shown, copy_of_pipe, format_of, is_pipe
from ..limits import require_memory
from ..tables import TableOptions, open_table
from ..tables.totals import sums_up
from . import matlab
from .matrix_market import copy_plain

_VALUES_A_CHUNK = 2**22
_ROWS_A_CHUNK = 4096
_LEAST_SUMMED = 8  # rows, whose sum no sample equals by chance
_BYTES_A_SPARSE_ROW = 256  # the index, and the blocks of vectors that multiply the matrix


def is_table(path: Path) -> bool:
    """Whether it would be read as a table: delimited text, a workbook or Parquet."""
    with naming(path):
        return format_of(path) in (TEXT, WORKBOOK, PARQUET)


class MatrixFile:
    """A matrix in any supported format, from a file or a pipe, whole or a few rows at a time.

    Attributes:
        names: of the columns, if the file has them.
        notices: what was left out or assumed, for the user.
        findings: the same, of what only a whole reading shows.
        rows: their number, if it is known before reading.
    """

    def __init__(
        self, path: Path, key: str | None = None, options: TableOptions | None = None
    ) -> None:
        require_file(path)
        self.path = as_shown(path)
        self.names: list[str] | None = None
        self.notices: list[str] = []
        self.findings: list[str] = []
        self.rows: int | None = None
        self._table = None
        self._file = copy_of_pipe(path, self) if is_pipe(path) else path
        with self._naming():
            require_file(self._file)
            if (kind := format_of(self._file)) == UNREAD:
                raise FileError(path, "this format is not read; save it as CSV or .npy.")
            if kind in _READERS:
                self._array = self._checked(_pick(path, _READERS[kind](self._file), key)())
                self.rows = self._array.shape[0]
            else:
                self._table = open_table(self._file, options or TableOptions(), key)
                self.names, self.notices = self._table.names, self._table.notices

    @contextmanager
    def _naming(self) -> Iterator[None]:
        """An error names the user's pipe, and not its copy."""
        try:
            with naming(self._file):
                yield
        except FileError as error:
            if self._file == self.path:
                raise
            raise FileError(self.path, error.reason) from error

    def _checked(self, array: Any) -> Any:
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biufc":
            raise FileError(self.path, f"it holds {array.dtype}, not numbers.")
        if array.ndim < 2 or 0 in array.shape:
            raise FileError(self.path, f"an array of shape {tuple(array.shape)} is not a matrix.")
        if isinstance(array, torch.Tensor) and array.layout != torch.strided:
            coo = array.to_sparse_coo().coalesce()
            array = scipy.sparse.coo_array(
                (coo.values().numpy(), tuple(coo.indices().numpy())), coo.shape
            )
        if scipy.sparse.issparse(array):
            require_memory(self.path, _BYTES_A_SPARSE_ROW * max(array.shape))
            if hasattr(array, "check_format"):
                array.check_format()  # indices out of range would crash a product
            return array.tocsr()
        if array.ndim > 2:
            self.notices.append(
                f"each of the {len(array)} entries of shape {tuple(array.shape[1:])} is one row."
            )
            return array.reshape(len(array), -1)
        return array

    def whole(self) -> torch.Tensor:
        if not self._table:
            return as_tensor(self._array)
        return torch.cat(
            list(tqdm(self.chunks(), "Reading", unit="chunk", disable=None, leave=False))
        )

    def chunks(self) -> Iterator[torch.Tensor]:
        """The rows, in pieces. Only tables, ``.npy`` and ``.pt`` are read without being held."""
        with self._naming():
            if self._table:
                yield from self._table_chunks()
                return
            rows, columns = self._array.shape
            size = min(_ROWS_A_CHUNK, max(64, _VALUES_A_CHUNK // columns))
            for start in range(0, rows, size):
                yield as_tensor(self._array[start : start + size])

    def _table_chunks(self) -> Iterator[torch.Tensor]:
        assert self._table is not None
        dtype = torch.float32 if self._table.is_single else torch.float64
        sums, rows = np.zeros(len(self._table.names)), 0
        for chunk in self._table.chunks():
            sums += np.nansum(chunk, 0)
            last, rows = chunk[-1].copy(), rows + len(chunk)
            yield torch.from_numpy(chunk).to(dtype)
        self.findings = [
            f"passed over {n:,} {kind}." for kind, n in self._table.passed_over.items()
        ]
        if rows > _LEAST_SUMMED and sums_up(last, sums - last):
            self.findings.append(
                "the last row is the sum of the others; remove it, if it is a total."
            )


Arrays = dict[str, Callable[[], Any]]


def _pick(path: Path, arrays: Arrays, key: str | None) -> Callable[[], Any]:
    listed = ", ".join(arrays)
    if not arrays:
        raise FileError(path, "it holds no matrix.")
    if key is None and "Problem.A" in arrays:  # SuiteSparse keeps vectors beside its matrix
        key = "Problem.A"
    if key is None and len(arrays) > 1:
        raise FileError(path, f"it holds several arrays ({listed}); pick one with --key.")
    if key is not None and key not in arrays:
        raise FileError(
            path,
            f"it has no array {key!r}; " + (f"it has {listed}." if listed else "leave out --key."),
        )
    return arrays[key or next(iter(arrays))]


def _check_npy(path: Path, file: IO[bytes], size: int) -> tuple[int, ...]:
    """The shape in a header, which must fit the ``size`` bytes that hold the array."""
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise FileError(
            path, "it holds pickled objects, which are never loaded; save a numeric array."
        )
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise FileError(path, f"the file is truncated: it is too short for its shape {shape}.")
    return tuple(shape)


def _read_npy(path: Path) -> Arrays:
    with path.open("rb") as file:
        _check_npy(path, file, path.stat().st_size)
    return {"": partial(np.load, path, mmap_mode="r", allow_pickle=False)}


def _read_npz(path: Path) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

    def load(name: str) -> Any:
        require_memory(path, members[name].file_size)
        with zipfile.ZipFile(path) as archive, archive.open(members[name]) as file:
            _check_npy(path, file, members[name].file_size)
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    if {"format", "shape", "data"} <= members.keys():
        require_memory(path, sum(member.file_size for member in members.values()))
        return {"": partial(scipy.sparse.load_npz, path)}
    return {name: partial(load, name) for name in members}


def _leaves(value: Any, name: str = "") -> Arrays:
    """Every array of two or more dimensions in nested containers, by dotted name."""
    if matlab.is_object(value):
        return {}
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        nested = (_leaves(item, f"{name}.{key}" if name else str(key)) for key, item in items)
        return {key: load for leaves in nested for key, load in leaves.items()}
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return _leaves({field: value.flat[0][field] for field in value.dtype.names}, name)
    if isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        # MATLAB's cells and structs, numbered as it does.
        members = value.flatten("F")
        members = members[:, None] if value.dtype.names else members
        return _leaves(dict(enumerate(members, 1)), name)
    is_text = isinstance(value, np.ndarray) and value.dtype.kind not in "biufc"
    # MATLAB stores a number as a 1 x 1 matrix.
    is_matrix = getattr(value, "ndim", 0) >= 2 and (math.prod(value.shape) > 1 or not name)
    return {name: lambda: value} if is_matrix and not is_text else {}


def _read_pt(path: Path) -> Arrays:
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            mapped = zipfile.is_zipfile(path)
            return _leaves(torch.load(path, map_location="cpu", weights_only=True, mmap=mapped))
    except pickle.UnpicklingError as error:
        raise FileError(
            path,
            "it is damaged, or holds pickled objects, which are never loaded; save plain tensors.",
        ) from error


def _read_mtx(path: Path) -> Arrays:
    # SciPy's reader can abort the process when given a stream, so it always gets a plain file.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "matrix.mtx"
        copy_plain(path, plain)
        rows, columns, entries, layout, _, _ = scipy.io.mminfo(plain)
        require_memory(path, 16 * entries + _BYTES_A_SPARSE_ROW * max(rows, columns))
        least_bytes = 3 * entries if layout == "coordinate" else entries // 2
        if least_bytes > plain.stat().st_size:
            raise FileError(
                path, f"the file is truncated: it is too short for {entries:,} entries."
            )
        matrix = scipy.io.mmread(plain)
    return {"": lambda: matrix}


def _read_mat(path: Path) -> Arrays:
    matlab.check_variables(path)
    stored = _leaves(matlab.variables(path))

    def load(name: str) -> Any:
        if not matlab.is_narrow(matrix := stored[name]()):
            return matrix
        return matlab.unpacked(matrix, _leaves(matlab.variables(path, as_declared=True))[name]())

    return {name: partial(load, name) for name in stored}


_READERS: dict[str, Callable[[Path], Arrays]] = {
    "npy": _read_npy,
    "npz": _read_npz,
    "pt": _read_pt,
    "mtx": _read_mtx,
    "mat": _read_mat,
}
