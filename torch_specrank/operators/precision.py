"""Which dtype the numerics run in, and what rounding does to them."""

import math
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

#: The relative asymmetry that a function may show if it runs in TF32, as cuDNN does by default.
TF32_ASYMMETRY = 1e-2
_AS_IT_IS = nullcontext()


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """Promote integers and half precision to float32 or complex64."""
    if dtype in (torch.float64, torch.complex128):
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def double_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(double_dtype(tensor.dtype))


def squared(tensor: Tensor) -> Tensor:
    """Each entry's squared modulus."""
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor.square()


def is_double(dtype: torch.dtype) -> bool:
    return dtype == double_dtype(dtype)


def rounding_level(dtype: torch.dtype, size: int) -> float:
    """The share of the top singular value under which a value may be rounding error."""
    eps = torch.finfo(dtype).eps
    if is_double(dtype):
        return eps * max(size, 16)
    # matrix_rank's eps * size would hide real signals in float32: errors mostly cancel.
    return eps * (1.5 + 8 / math.sqrt(max(size, 1)))


def require_float64(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "Apple's MPS has no float64, which torch_specrank needs; "
            'move the data and the model to "cpu".'
        )


def rounds_products(device: torch.device) -> bool:
    """Whether float32 matrix products drop bits of their operands, as TF32 does.

    It is tried rather than looked up: the switches differ by backend and by version of torch.
    """
    fine = torch.full((64, 64), 1 + 2**-14, dtype=torch.float32, device=device)
    with without_autocast(device):
        return float((fine @ fine)[0, 0]) <= 64


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Keep products in their operands' dtype inside a mixed-precision region."""
    if torch._C._is_any_autocast_enabled() and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return _AS_IT_IS
