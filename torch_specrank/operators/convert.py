"""From what users pass to a :class:`Matrix`."""

import sys
import warnings
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .base import Matrix
from .dense import Dense
from .implicit import Operator, SciPyOperator
from .precision import compute_dtype
from .sparse import Sparse, csr_tensor

#: A tensor (dense or sparse), a NumPy array, a SciPy matrix or LinearOperator, or an Operator.
MatrixLike: TypeAlias = Any


def _is_scipy(value: object, module: str, check: str) -> bool:
    # Whoever holds a SciPy object has imported its module, so we never need to.
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, getattr(loaded, check))


def as_tensor(value: Any) -> Tensor:
    """View an array as a tensor, copying only what torch can't address."""
    if isinstance(value, Tensor):
        return value
    if _is_scipy(value, "scipy.sparse", "spmatrix") or _is_scipy(value, "scipy.sparse", "sparray"):
        return _from_scipy_sparse(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"Expected numbers, but got {type(value).__name__} of {array.dtype}; "
            "pass a tensor, a NumPy array or a SciPy matrix."
        )
    if array.dtype.char in "gG":
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.complex128)
    odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if odd_strides or not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _from_scipy_sparse(matrix: Any) -> Tensor:
    if matrix.ndim != 2:
        raise ValueError(f"A SciPy sparse matrix must have 2 dimensions, not {matrix.ndim}.")
    csr = matrix.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    values = as_tensor(csr.data)
    if not values.is_floating_point():
        values = values.to(compute_dtype(values.dtype))
    return csr_tensor(as_tensor(csr.indptr), as_tensor(csr.indices), values, csr.shape)


def as_matrix(value: MatrixLike, *, allow_no_rows: bool = False) -> Matrix:
    if isinstance(value, Matrix):
        return value
    if isinstance(value, Operator):
        return value._as_matrix()
    if _is_scipy(value, "scipy.sparse.linalg", "LinearOperator"):
        _check_shape(tuple(value.shape), allow_no_rows)
        dtype = as_tensor(np.empty(0, value.dtype)).dtype
        return SciPyOperator(value, compute_dtype(dtype))
    tensor = as_tensor(value)
    _check_shape(tuple(tensor.shape), allow_no_rows)
    return Dense(tensor) if tensor.layout == torch.strided else Sparse(tensor)


def _check_shape(shape: tuple[int, ...], allow_no_rows: bool) -> None:
    if len(shape) < 2:
        raise ValueError(f"Expected a matrix of shape (..., m, n), but got shape {shape}.")
    if 0 in (shape[:-2] + shape[-1:] if allow_no_rows else shape):
        raise ValueError(f"The matrix is empty (shape {shape}); it needs at least one entry.")
