"""Which dtype the numerics run in, and what rounding does to them."""

import math
from contextlib import AbstractContextManager, nullcontext

import torch


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """Promote integers and half precision to float32 or complex64."""
    if dtype in (torch.float64, torch.complex128):
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def double_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def is_double(dtype: torch.dtype) -> bool:
    return dtype == double_dtype(dtype)


def rounding_level(dtype: torch.dtype, size: int) -> float:
    """The share of the top singular value under which a value may be rounding error."""
    eps = torch.finfo(dtype).eps
    if is_double(dtype):
        return eps * max(size, 16)
    # matrix_rank's eps * size would hide real signals in float32: errors mostly cancel.
    return eps * (1.5 + 8 / math.sqrt(max(size, 1)))


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Keep products in their operands' dtype inside a mixed-precision region."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
