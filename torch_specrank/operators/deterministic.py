"""Operations whose usual CUDA kernels ``torch.use_deterministic_algorithms`` forbids."""

import torch
from torch import Tensor


def median_along(values: Tensor, dim: int) -> Tensor:
    return quantile_along(values, dim, 0.5)


def quantile_along(values: Tensor, dim: int, share: float) -> Tensor:
    """The value with ``share`` of the others under it, rounded down, with ``dim`` kept.

    Torch's own finds an index too, which ties leave open.
    """
    below = int(share * (values.shape[dim] - 1))
    if values.device.type == "cpu":
        return values.kthvalue(below + 1, dim, keepdim=True).values
    return values.sort(dim).values.narrow(dim, below, 1)


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """``cumsum``, which older versions of torch can't repeat exactly on floats."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    sums, length, reach = values.clone(), values.shape[dim], 1
    while reach < length:
        sums.narrow(dim, reach, length - reach).add_(sums.narrow(dim, 0, length - reach).clone())
        reach *= 2
    return sums
