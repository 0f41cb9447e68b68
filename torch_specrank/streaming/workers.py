"""What the workers of a distributed stream tell each other before they add their rows."""

import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.gram import summed
from ..operators.precision import double_dtype
from .batches import gathered
from .buffers import Buffers

_OF_AN_ESTIMATE = (
    *("basis", "eigenvalues", "width", "running_var", "trace", "lost_variance", "floor"),
    *("rotation", "current_rank", "quick_rank", "rows_estimated", "rows_solved", "rows_read"),
)


def default_group(is_wanted: bool) -> "dist.ProcessGroup | None":
    return dist.group.WORLD if is_wanted and dist.is_available() and dist.is_initialized() else None


def tally(squares: Tensor, rows: int, has_read: bool, group: "dist.ProcessGroup") -> Tensor:
    """All workers' sum of squares, their rows, and whether each has estimated on its own."""
    numbers = squares.new_zeros(2 + dist.get_world_size(group), dtype=torch.float64)
    numbers[0].copy_(squares)
    numbers[1].fill_(rows)
    numbers[2 + dist.get_rank(group)].fill_(has_read)
    return summed(numbers, group)


def all_rows(rows: Tensor, group: "dist.ProcessGroup") -> Tensor:
    """Every worker's rows ``(..., n, features)``, in the workers' order."""
    (counts,) = gathered((rows.shape[-2],), rows.device, group).tolist()
    shape, start = (
        (*rows.shape[:-2], sum(counts), rows.shape[-1]),
        sum(counts[: dist.get_rank(group)]),
    )
    joined = torch.zeros(shape, dtype=double_dtype(rows.dtype), device=rows.device)
    joined.narrow(-2, start, rows.shape[-2]).copy_(rows.to_dense())
    return summed(joined, group)


def adopt_estimate(buffers: Buffers, reader: int, group: "dist.ProcessGroup") -> None:
    """A read needs no other worker, so afterwards they all take over what the reader found."""
    for name in _OF_AN_ESTIMATE:
        if (buffer := getattr(buffers, name, None)) is not None:
            buffer.copy_(summed(buffer * (dist.get_rank(group) == reader), group))
