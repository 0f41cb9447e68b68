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
from .precision import compute_dtype, is_double, rounds_products
from .sparse import Sparse, csr_tensor

#: A tensor (dense or sparse), a NumPy array, a SciPy matrix or LinearOperator, or an Operator.
MatrixLike: TypeAlias = Any


def _is_a(value: object, module: str, check: str) -> bool:
    # Whoever holds a SciPy or pandas object has imported its module, so we never need to.
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, getattr(loaded, check, ()))


def split_mask(value: Any) -> tuple[Any, Any]:
    """The entries, and which of them NumPy masks, or ``None`` if it masks none."""
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        value = np.ma.stack(value)
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        return value.data, value.mask
    return value, None


def refuse_mask(value: Any) -> None:
    if split_mask(value)[1] is not None:
        raise ValueError(
            "The array has masked entries, which would be read as numbers; pass allow_nan=True "
            "where there is that option, or drop those rows with numpy.ma.compress_rows."
        )


def refuse_anndata(value: Any) -> None:
    """NumPy would take it cell by cell, for minutes."""
    if _is_a(value, "anndata", "AnnData") or _is_a(value, "anndata", "Raw"):
        raise TypeError("An AnnData object holds several matrices; pass its .X, or a layer.")


def _numpy_dtype(dtype: Any) -> Any:
    """That of a nullable or a sparse column's numbers."""
    return dtype.subtype if hasattr(dtype, "fill_value") else getattr(dtype, "numpy_dtype", dtype)


def _from_frame(frame: Any) -> Any:
    """NumPy would make objects of a DataFrame's boolean and nullable columns."""
    kinds = {name: _numpy_dtype(dtype) for name, dtype in frame.dtypes.items()}
    if others := [name for name, dtype in kinds.items() if dtype.kind not in "biufc"]:
        raise TypeError(
            f"Expected numbers, but column {others[0]!r} holds {kinds[others[0]]}; "
            "drop it, or encode it with pandas.get_dummies."
        )
    common = np.result_type(np.float32, *kinds.values())
    if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        return frame.to_numpy(None if frame.dtypes.nunique() == 1 else common)
    return frame.to_numpy(common, na_value=np.nan)


def as_tensor(value: Any) -> Tensor:
    """View an array as a tensor, copying only what torch can't address."""
    if isinstance(value, Tensor):
        return value
    if type(value) is np.ndarray and value.dtype == np.uint8 and value.flags.carray:
        return torch.from_numpy(value)  # a video's frame, of which the checks would take a fiftieth
    refuse_anndata(value)
    if hasattr(value, "to_memory") and hasattr(value, "format"):  # a backed sparse .X
        value = value.to_memory()
    if _is_a(value, "scipy.sparse", "spmatrix") or _is_a(value, "scipy.sparse", "sparray"):
        return _from_scipy_sparse(value)
    refuse_mask(value)
    array = np.asarray(_from_frame(value) if _is_a(value, "pandas", "DataFrame") else value)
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
    if array.flags.writeable:
        return torch.from_numpy(array)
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
    if isinstance(value, Operator):
        return value._as_matrix()
    if _is_a(value, "scipy.sparse.linalg", "LinearOperator"):
        _check_shape(tuple(value.shape), allow_no_rows)
        dtype = as_tensor(np.empty(0, value.dtype)).dtype
        return SciPyOperator(value, compute_dtype(dtype))
    if _is_a(value, "torch.distributed.tensor", "DTensor"):
        raise TypeError(
            "This is a DTensor, of which each process holds a shard; pass its .full_tensor(), "
            "which every process must call, or give a shard of rows to sr.gram with group=."
        )
    tensor = as_tensor(value)
    _check_shape(tuple(tensor.shape), allow_no_rows)
    if tensor.layout != torch.strided:
        return Sparse(tensor)
    dense = Dense(tensor)
    is_coarse = not is_double(dense.dtype) and rounds_products(tensor.device)
    return dense.widened() if is_coarse else dense


def _check_shape(shape: tuple[int, ...], allow_no_rows: bool) -> None:
    if len(shape) < 2:
        raise ValueError(f"Expected a matrix of shape (..., m, n), but got shape {shape}.")
    if 0 in (shape[:-2] + shape[-1:] if allow_no_rows else shape):
        raise ValueError(f"The matrix is empty (shape {shape}); it needs at least one entry.")
