"""Counts the arithmetic of a call by its precision."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

#: The position of each product's left operand.
_PRODUCTS = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot", "vdot"], 0),
    **dict.fromkeys(["addmm", "addmm_", "baddbmm", "baddbmm_", "addmv"], 1),
}
#: Operations for each ``m n min(m, n)``, without and with vectors (Golub and Van Loan).
_FACTORISATIONS = {
    "_linalg_eigh": (4 / 3, 4),
    "_linalg_svd": (4, 14),
    "linalg_qr": (4, 4),
    "geqrf": (2, 2),
    "linalg_householder_product": (2, 2),
    "linalg_cholesky_ex": (1 / 3, 1 / 3),
    "_linalg_solve_ex": (2 / 3, 2 / 3),
    "linalg_inv_ex": (2, 2),
}


def _entries(tensor):
    return tensor.numel() if tensor.layout == torch.strided else tensor.values().numel()


def _operations(name, args, result):
    if name in _PRODUCTS:
        left, right = args[_PRODUCTS[name] :][:2]
        return 2 * _entries(left) * (right.shape[-1] if right.ndim > 1 else 1)
    if name in _FACTORISATIONS:
        has_vectors = all(part.numel() for part in tree_leaves(result))
        return _FACTORISATIONS[name][has_vectors] * args[0].numel() * min(args[0].shape[-2:])
    if name in ("linalg_solve_triangular", "cholesky_solve"):
        return args[0].shape[-1] * max(args[0].numel(), args[1].numel())
    return 0


class Arithmetic(TorchDispatchMode):
    """Of products and factorisations. Work on each entry is bound by memory, not by precision."""

    def __init__(self):
        super().__init__()
        self.single, self.double = Counter(), Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:  # inference mode leaves matmul and the like whole
            result = func.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if count := _operations(name, args, result):
            is_double = args[0].dtype in (torch.float64, torch.complex128)
            (self.double if is_double else self.single)[name, tuple(args[0].shape)] += count
        return result

    @property
    def double_share(self):
        return self.double.total() / (self.double + self.single).total()
