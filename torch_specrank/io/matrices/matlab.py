"""MATLAB's files, up to version 7."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from ..errors import FileError
from ..limits import require_memory

try:
    from scipy.io.matlab import varmats_from_mat
except ImportError:  # older versions of SciPy don't export it
    from scipy.io.matlab._mio5 import varmats_from_mat


def check_variables(path: Path) -> None:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise FileError(path, "MATLAB's -v7.3 format is not read; save it with -v7.")
        try:
            _check_sizes(path, file)
        except TypeError:  # a string, a table or a datetime has no shape
            for _, variable in varmats_from_mat(file):
                with suppress(TypeError):
                    _check_sizes(path, variable)


def _check_sizes(path: Path, file: IO[bytes]) -> None:
    for _, shape, kind in scipy.io.whosmat(file):
        require_memory(path, 8 * (max(shape, default=0) if kind == "sparse" else math.prod(shape)))


def variables(path: Path, as_declared: bool = False) -> dict[str, Any]:
    """In the types that they are stored in, or else in MATLAB's, which drops imaginary parts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of that, and of objects, which all get one name
        found = scipy.io.loadmat(str(path), appendmat=False, mat_dtype=as_declared)
    return {name: value for name, value in found.items() if name[0] != "_"}


def is_object(value: Any) -> bool:
    return isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction)


def is_narrow(matrix: Any) -> bool:
    """Whether it may be of doubles that were whole, which MATLAB packs as integers."""
    return bool(matrix.dtype.kind in "iu" or matrix.dtype == np.complex64)


def unpacked(matrix: Any, declared: Any) -> Any:
    is_double = scipy.sparse.issparse(matrix) or declared.real.dtype == np.float64
    return matrix.astype(np.result_type(matrix.dtype, np.float64)) if is_double else matrix
