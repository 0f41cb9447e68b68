"""Optional C kernels for the CPU, each of which stands in for a few lines of torch.

They are built at installation if there is a compiler, and used if the processor has AVX2.
``SPECRANK_KERNELS=0`` leaves all the work to torch.
"""

import ctypes
import os
from importlib.util import find_spec

import torch
from torch import Tensor

_TYPES = {"p": ctypes.c_void_p, "n": ctypes.c_long, "f": ctypes.c_float}
#: Each kernel's arguments: pointers, numbers and floats.
_SIGNATURES = {
    "halve": "ppnnnn",
    "box_mean": "ppnnnn",
    "enlarge_mask": "ppnnnnn",
    "convolve": "ppppppnnnnnnnnn",
    "unfold_logits": "pppnnnnnn",
    "frame_cues": "pppppppnnnn",
    "scene_cues": "pppppnnn",
    "energies": "pppnnn",
    "follow_quantile": "ppppnnnfff",
    "learn_mean": "pppppppppnnnff",
    "robust_regression": "pppppppnnnnff",
    "combine": "pppnnnfff",
    "recurrence_step_float32": "ppppppppnnn",
    "recurrence_step_float64": "ppppppppnnn",
}


def load(instructions: str) -> tuple[ctypes.CDLL | None, str]:
    """The build for ``"AVX2"`` or ``"AVX512"``, if there is one, and what to tell users."""
    if (built := find_spec(f"{__name__}._{instructions.lower()}")) is None:
        return None, "torch, since no C kernels were built; install again with gcc or clang"
    try:
        found = ctypes.CDLL(built.origin)
        for name, signature in _SIGNATURES.items():
            getattr(found, name).argtypes = [_TYPES[letter] for letter in signature]
    except (OSError, AttributeError) as error:
        return None, f"torch, since the C kernels don't load ({error}); install again"
    return found, f"C, with {instructions}"


def _chosen() -> tuple[ctypes.CDLL | None, str]:
    if os.environ.get("SPECRANK_KERNELS") == "0":
        return None, "torch, since SPECRANK_KERNELS=0"
    if (instructions := torch.backends.cpu.get_cpu_capability()) not in ("AVX2", "AVX512"):
        return None, "torch, since the C kernels need a processor with AVX2"
    return load(instructions)


#: What does the work on the CPU, and why.
_library, IN_USE = _chosen()


def take(tensor: Tensor, doubles: bool = False) -> bool:
    """Whether a kernel can stand in for torch on this tensor. Some take ``doubles`` too."""
    dtypes = (torch.float32, torch.float64 if doubles else torch.uint8)
    is_plain = tensor.is_cpu and not tensor.requires_grad
    return _library is not None and is_plain and tensor.dtype in dtypes


def run(name: str, *arguments: Tensor | float | None) -> None:
    """Call a kernel. The caller answers for each tensor's dtype, size and layout."""
    plain = [each.data_ptr() if isinstance(each, Tensor) else each for each in arguments]
    if getattr(_library, name)(*plain):
        raise MemoryError(f"The kernel {name} found no memory to work in.")
