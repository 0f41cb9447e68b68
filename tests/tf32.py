"""TF32 as recent NVIDIA GPUs compute it, on the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

#: The positions of the operands that each operation rounds.
PRODUCTS = {
    **dict.fromkeys(["mm", "bmm"], (0, 1)),
    **dict.fromkeys(["addmm", "addmm_", "baddbmm", "baddbmm_"], (1, 2)),
}
CONVOLUTIONS = {"convolution": (0, 1), "convolution_backward": (0, 1, 2)}


def _rounded(tensor):
    """To ten bits of mantissa."""
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class TF32(TorchDispatchMode):
    def __init__(self, operations=PRODUCTS | CONVOLUTIONS):
        super().__init__()
        self.operations = operations

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        places = self.operations.get(func.overloadpacket.__name__, ())
        args = [_rounded(arg) if place in places else arg for place, arg in enumerate(args)]
        return func(*args, **(kwargs or {}))
