"""The tensors that a stream consists of, and the host's copy of its numbers."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..operators.columns import varies
from ..operators.precision import double_dtype
from .weights import Weights

Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]
_COUNTS = (
    "samples_seen",
    "updates_seen",
    "rows_waiting",
    "rows_estimated",
    "rows_solved",
    "rows_read",
)
_SHARED = {*_COUNTS, "input_eps", "surprise", "column_names", "skipped_share", "format_version"}


class Buffers:
    """A dict of tensors, read as attributes. ``...`` is ``()``, or ``(num_streams,)``.

    Their shapes never change, since DDP copies buffers between workers without checking them.
    """

    #: Its device is the module's. The others lie on the host if that one has no float64.
    format_version: Tensor

    # Of all rows but those that wait.
    running_mean: Tensor  # (..., features)
    weight: Tensor  # (...): the sum of the rows' weights
    squared_weight: Tensor
    #: In the full form: ``Σ w (x - mean)ᴴ (x - mean)``, of which the lower half is kept up ...
    scatter: Tensor
    #: ... and the part of its trace that was multiplied in single precision.
    rough_trace: Tensor

    # The leading eigenpairs: all that a sketch holds, and the full form's last estimate.
    basis: Tensor  # (..., capacity, features): orthonormal rows
    eigenvalues: Tensor  # (..., capacity): weighted means of squares, descending
    width: Tensor  # how many of them are in use
    running_var: Tensor
    trace: Tensor
    lost_variance: Tensor  # the most that a direction lost before the sketch widened to hold it
    floor: Tensor  # an eigenvalue under this is rounding error
    rotation: Tensor  # with `steady`: from the basis to the components
    current_rank: Tensor  # a float, since weight averaging rounds integers down
    quick_rank: Tensor  # what the leading eigenpairs alone said at the last solve

    # Of all rows.
    running_missing: Tensor  # (..., features): each column's recent share of missing entries
    samples_seen: Tensor
    updates_seen: Tensor
    input_eps: Tensor  # of the coarsest dtype that rows came in
    column_names: Tensor  # checksums of a data frame's names: in their order, and sorted
    skipped_share: Tensor  # of the recent batches; it is not saved

    # The pace.
    queue: Tensor  # (..., slots, features): rows that wait, less the mean
    rows_waiting: Tensor
    rows_estimated: Tensor  # samples_seen at the last estimate, ...
    rows_solved: Tensor  # ... at the last one that ran the solver, ...
    rows_read: Tensor  # ... and at the last read that looked beyond the leading eigenpairs
    surprise: Tensor  # since the last estimate

    # Only with the options of `steps.py`. Counts are floats, as the rank is.
    rows_left_out: Tensor  # of samples_seen: wild, or from before a change
    first_row: Tensor  # of those since the last change
    rows_renewed: Tensor  # samples_seen when a step last estimated
    rows_recorded: Tensor  # that have been put among the ...
    recent_rows: Tensor  # (..., slots, features), and for each of them ...
    recent_weights: Tensor
    recent_wild: Tensor
    residual_scales: Tensor  # (..., features + 2): see `outliers.Screened`
    octaves: Tensor  # (..., 2, octaves, features): see `operators/autocorrelation.py`
    pending_sums: Tensor
    block_sums: Tensor  # (..., blocks, features): the memory, coarsely
    rows_summed: Tensor  # into those
    autocorrelation: Tensor  # (..., 2): the fields of an `Autocorrelation`

    def __init__(self, tensors: dict[str, Any]) -> None:
        if not torch.compiler.is_compiling():
            self.__dict__ = tensors
            return
        for name, tensor in tensors.items():  # the compiler can't follow that
            setattr(self, name, tensor)

    @property
    def streams(self) -> tuple[int, ...]:
        return tuple(self.weight.shape)

    @property
    def capacity(self) -> int:
        return self.basis.shape[-2]

    def members(self) -> list["Buffers"]:
        """Views for each stream."""
        if not self.streams:
            return [self]
        return [
            Buffers({name: t if name in _SHARED else t[at] for name, t in vars(self).items()})
            for at in range(self.streams[0])
        ]

    def rank_bound(self, most: int) -> int:
        """The largest rank if it is free to read, and else ``most``."""
        return round(self.current_rank.max().item()) if is_free_to_read(self.basis) else most

    def is_active(self, count: int) -> Tensor:
        """``(..., count)``: whether each of the first directions is a component."""
        return torch.arange(count, device=self.basis.device) + 0.5 < self.current_rank[..., None]

    def units(self, scaled: bool) -> Tensor:
        return column_units(self.running_var, self.running_mean, self.basis.dtype, scaled)


def layout(
    streams: tuple[int, ...], features: int, capacity: int, slots: int, dtype: torch.dtype
) -> Layout:
    """The shape and dtype of the saved buffers that every stream has."""
    real, columns = torch.float64, (*streams, features)
    numbers = "weight squared_weight trace lost_variance floor current_rank quick_rank"
    return {
        "basis": ((*streams, capacity, features), dtype),
        "eigenvalues": ((*streams, capacity), real),
        "running_mean": (columns, double_dtype(dtype)),
        "running_var": (columns, real),
        "running_missing": (columns, real),
        "width": (streams, torch.int64),
        **dict.fromkeys(numbers.split(), (streams, real)),
        **dict.fromkeys(_COUNTS, ((), torch.int64)),
        "input_eps": ((), real),
        "surprise": ((), real),
        "column_names": ((2,), real),
        "queue": ((*streams, slots, features), dtype),
    }


def column_units(variances: Tensor, mean: Tensor, dtype: torch.dtype, scaled: bool) -> Tensor:
    """What each column is divided by: 1, or else its deviation, which is 0 if it is constant."""
    if not scaled:
        return torch.ones_like(variances)
    return variances.sqrt() * varies(variances.sqrt(), mean, dtype)


def inverse(units: Tensor) -> Tensor:
    return torch.where(units > 0, 1 / units, 0.0)


def is_free_to_read(tensor: Tensor) -> bool:
    """Reading a number from any other device makes the host wait for all its work."""
    is_traced = torch.compiler.is_compiling() or torch._C._is_tracing()
    return tensor.is_cpu and not (is_traced or torch._C._are_functorch_transforms_active())


def on_host(*tensors: Tensor) -> list[Tensor]:
    """Real tensors on the CPU, at the cost of one wait for all of them."""
    if tensors[0].is_cpu:
        return list(tensors)
    packed = torch.cat([tensor.double().flatten() for tensor in tensors]).cpu()
    parts = packed.split([tensor.numel() for tensor in tensors])
    return [part.view(given.shape).to(given.dtype) for part, given in zip(parts, tensors)]  # noqa: B905


def each_stream(numbers: Any) -> list[Any]:
    """``tolist()``'s result, as a list also if there is no axis of streams."""
    return numbers if isinstance(numbers, list) else [numbers]


def write(buffer: Tensor, numbers: list[Any]) -> None:
    """A number for each stream."""
    if buffer.ndim:
        buffer.copy_(buffer.new_tensor(numbers))
    else:
        buffer.fill_(numbers[0])


@dataclass
class Status:
    """The host's copy of the numbers in :class:`Buffers`. Lists have one for each stream."""

    rows: int = 0
    updates: int = 0
    waiting: int = 0
    estimated: int = 0
    solved: int = 0
    read: int = 0
    surprise: float = 0.0
    input_eps: float = 0.0
    skipped_share: float = 0.0
    #: As ``tolist()`` gave them, since most updates don't look.
    of_streams: tuple[Any, ...] = (0, 0, 0, 0.0, 0.0, 0.0)
    left_out: Any = 0

    @staticmethod
    def empty(streams: tuple[int, ...]) -> "Status":
        return Status(of_streams=([0] * streams[0] if streams else 0,) * 6)

    @staticmethod
    def of(buffers: Buffers, *others: Tensor) -> tuple["Status", list[Any]]:
        """The status, and the numbers of any ``others``, at the cost of one wait."""
        b = buffers
        counts = (b.samples_seen, b.updates_seen, b.rows_waiting)
        marks = (b.rows_estimated, b.rows_solved, b.rows_read)
        shares = (b.surprise, b.input_eps, b.skipped_share)
        own = (b.current_rank, b.quick_rank, b.width, b.weight, b.squared_weight, b.trace)
        read = [tensor.tolist() for tensor in on_host(*counts, *marks, *shares, *own, *others)]
        left_out = b.rows_left_out.tolist() if "rows_left_out" in vars(b) else 0
        return Status(*read[:9], tuple(read[9:15]), left_out), read[15:]  # type: ignore[arg-type, call-arg]

    @property
    def ranks(self) -> list[int]:
        return [round(rank) for rank in each_stream(self.of_streams[0])]

    @property
    def quick_ranks(self) -> list[int]:
        return [round(rank) for rank in each_stream(self.of_streams[1])]

    @property
    def widths(self) -> list[int]:
        return each_stream(self.of_streams[2])

    @property
    def weights(self) -> list[Weights]:
        """Of the rows in the covariance."""
        sums = zip(*map(each_stream, self.of_streams[3:5]), self.held, strict=True)
        return [Weights(total, squares, rows - self.waiting) for total, squares, rows in sums]

    @property
    def held(self) -> list[int]:
        """The rows in the covariance, and those that wait."""
        if isinstance(self.left_out, list):
            return [self.rows - round(count) for count in self.left_out]
        return [self.rows - round(self.left_out)] * len(self.widths)

    @property
    def traces(self) -> list[float]:
        return each_stream(self.of_streams[5])
