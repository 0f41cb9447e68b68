"""Which dtype the numerics run in, and what rounding does to them."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

#: The relative asymmetry that a function may show if it runs in TF32, as cuDNN does by default.
TF32_ASYMMETRY = 1e-2
HOST = torch.device("cpu")
#: Epsilons of the top eigenvalue that rounding adds up to, over a Gram matrix and its solver.
FLOOR_EPSILONS = 16
#: An eigenvalue of this many such floors errs by 2% at worst, and typically by 0.01%.
SHARP_FLOORS = 50
_AS_IT_IS = nullcontext()
# Since torch 2.9 each backend has a switch of its own, beside the common one.
_setting: Any = getattr(torch._C, "_get_fp32_precision_getter", None)
_BACKENDS = ("cuda", "mkldnn") if _setting else ()


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """Promote integers and half precision to float32 or complex64."""
    if dtype in (torch.float64, torch.complex128):
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def double_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, nor have some other accelerators."""
    if device.type in ("cpu", "cuda", "mps"):
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def float64_device(device: torch.device) -> torch.device:
    """Where the work of ``device`` that needs float64 is done."""
    return device if has_float64(device) else HOST


def hosted(tensor: Tensor) -> Tensor:
    """On the host, if its own device has no float64."""
    return tensor if tensor.is_cpu else tensor.to(float64_device(tensor.device))


def delivered(tensor: Tensor, device: torch.device) -> Tensor:
    """A result on ``device``, in single precision if that has no other."""
    if tensor.device == device:
        return tensor
    if is_double(tensor.dtype) and not has_float64(device):
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    return tensor.to(device)


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """``tensor.to(dtype)``, on the host if its own device lacks that dtype."""
    return (hosted(tensor) if is_double(dtype) else tensor).to(dtype)


def widened(tensor: Tensor) -> Tensor:
    return cast(tensor, double_dtype(tensor.dtype))


def cast_as(tensor: Tensor, other: Tensor) -> Tensor:
    """``tensor.to(other)``, narrowed before it moves to a device that may lack float64."""
    return tensor.to(other.dtype).to(other.device)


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


def gram_error(dtype: torch.dtype) -> float:
    """The share of the top eigenvalue by which any other may err, if all work is in ``dtype``."""
    return FLOOR_EPSILONS * torch.finfo(dtype).eps


def rounds_products(device: torch.device) -> bool:
    """Whether float32 products drop bits of their operands even with TF32 switched off."""
    fine = torch.full((64, 64), 1 + 2**-14, dtype=torch.float32, device=device)
    with full_precision(device):
        return float((fine @ fine)[0, 0]) <= 64


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Keep products in their operands' dtype inside a mixed-precision region."""
    if torch._C._is_any_autocast_enabled() and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return _AS_IT_IS


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Without autocast, and without TF32, whose switches are global and are put back after."""
    if torch.compiler.is_compiling():  # what a stream does there is in float64
        is_off = True
    elif _BACKENDS:
        is_off = {_setting(backend, "matmul") for backend in _BACKENDS} <= {"ieee", "none"}
    else:
        is_off = torch.get_float32_matmul_precision() == "highest"
    return without_autocast(device) if is_off else _without_tf32(device)


@contextmanager
def _without_tf32(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        for backend in _BACKENDS:
            # A switch that follows its backend's must go on following it, which "none" says.
            own = _setting(backend, "matmul")
            own = "none" if own == _setting(backend, "all") else own
            stack.callback(torch._C._set_fp32_precision_setter, backend, "matmul", own)
        with suppress(RuntimeError):  # the common one can't be read once another has been set
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            torch._C._set_fp32_precision_setter(backend, "matmul", "ieee")
        stack.enter_context(without_autocast(device))
        yield
