"""A batch of rows: what makes it invalid, how it is cut into pieces, and whose rows it holds."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.convert import as_tensor
from ..operators.gram import summed
from ..operators.precision import compute_dtype, double_dtype, float64_device, widened

_PIECE_ENTRIES = 2**19  # are cast at a time
#: The product of fewer rows costs as much to add to a covariance as to make.
LEAST_PIECE = 512
_LARGEST_WEIGHT = 1e140  # sums of squared weights stay within float64 from its inverse to it
NOT_FINITE = (
    "The batch holds NaN or infinity, or its squares overflow; clean it, pass allow_nan=True if "
    "NaN means missing, or pass skip_invalid=True to pass over such batches."
)
REORDERED = (
    "The columns have the same names as the earlier rows', in another order; "
    "select them in the first order, as in frame[first.columns]."
)


class InvalidBatchError(ValueError):
    """A batch that must not change the state. Every worker raises it together."""


@dataclass
class Batch:
    """Rows on their way into a covariance."""

    #: ``(..., rows, features)``, or one stream's sparse matrix.
    rows: Tensor
    #: ``(..., rows)``: how many rows in succession each stands for. 0 leaves it out.
    repeats: Tensor | None = None
    #: ``(rows,)``: what each weighs before it ages.
    weights: Tensor | None = None
    #: If given, ``rows`` are the deviations from this ``(..., 1, features)``.
    origin: Tensor | None = None
    #: The workers that hold the batch's other rows, and the number of rows that each has.
    group: "dist.ProcessGroup | None" = None
    shards: tuple[int, ...] = ()
    #: False where the host must not read anything from the device.
    may_wait: bool = True
    #: The rows that have been counted, and come after these.
    later_rows: int = 0
    #: The checksums of a data frame's column names.
    names: list[float] | None = None
    #: The error to raise if the rows are not finite.
    problem: str = NOT_FINITE

    @property
    def is_dense(self) -> bool:
        return self.rows.layout == torch.strided

    @property
    def all_rows(self) -> int:
        return sum(self.shards) if self.shards else self.rows.shape[-2]

    @property
    def span(self) -> slice:
        """This worker's rows among those of all."""
        start = sum(self.shards[: dist.get_rank(self.group)]) if self.shards else 0
        return slice(start, start + self.rows.shape[-2])

    def part(self, index: int, parts: int) -> "Batch":
        """One of ``parts`` stretches of about equal length. Each worker cuts its own rows."""
        if parts == 1:
            return self
        start, end = (self.rows.shape[-2] * at // parts for at in (index, index + 1))
        shards = tuple(n * (index + 1) // parts - n * index // parts for n in self.shards)
        return self.at(slice(start, end), shards)

    def thinned(self, step: int) -> "Batch":
        """Every ``step``-th dense row."""
        return self.at(slice(0, None, step), tuple(math.ceil(n / step) for n in self.shards))

    def at(self, places: slice, shards: tuple[int, ...] = ()) -> "Batch":
        repeats, weights = (
            x if x is None else x[..., places] for x in (self.repeats, self.weights)
        )
        if self.is_dense:
            rows = self.rows[..., places, :]
        else:
            rows = self.rows.to_sparse_coo().narrow_copy(
                0, places.start, places.stop - places.start
            )
        return replace(self, rows=rows, repeats=repeats, weights=weights, shards=shards)

    def pieces(self, least: int) -> Iterator["Batch"]:
        """Dense pieces that are small enough to cast. Every worker gets as many."""
        # Without a wait the host doesn't know the other workers' rows, and so makes one piece.
        most = self.rows.shape[-2] if self.group is None else max(self.shards, default=1)
        entries = math.prod(self.rows.shape[:-2]) * self.rows.shape[-1]
        parts = max(math.ceil(most / max(_PIECE_ENTRIES // entries, least)), 1)
        for index in range(parts):
            piece = self.part(index, parts)
            yield piece if piece.is_dense else replace(piece, rows=piece.rows.to_dense())

    def gathered(self) -> "Batch":
        """With the rows of every worker, in the workers' order."""
        shape = (*self.rows.shape[:-2], self.all_rows, self.rows.shape[-1])
        rows = torch.zeros(shape, dtype=double_dtype(self.rows.dtype), device=self.rows.device)
        rows[..., self.span, :] = self.rows.to_dense()
        return Batch(summed(rows, self.group))


def default_group(is_wanted: bool) -> "dist.ProcessGroup | None":
    return dist.group.WORLD if is_wanted and dist.is_available() and dist.is_initialized() else None


def of_each_worker(numbers: Tensor, group: "dist.ProcessGroup") -> Tensor:
    """``(workers, ...)``: every worker's ``numbers``."""
    table = numbers.new_zeros(dist.get_world_size(group), *numbers.shape)
    table[dist.get_rank(group)] = numbers
    return summed(table, group)


def batch_problem(x: Tensor, mean: Tensor) -> str | None:
    """What keeps ``x`` from being rows of the streams with this ``mean``."""
    if x.shape[-mean.ndim :] != mean.shape:
        expected = ", ".join(map(str, mean.shape))
        remedy = (
            "flatten each sample, or change num_features"
            if mean.ndim == 1
            else "the last two axes are num_streams and num_features"
        )
        return f"Expected a batch of shape (..., {expected}), but got {tuple(x.shape)}; {remedy}."
    if x.is_complex() and not mean.is_complex():
        return "The batch is complex and the module real; make it with dtype=torch.complex64."
    if x.device != mean.device and float64_device(x.device) != mean.device:
        return f"The batch is on {x.device} and the module on {mean.device}; move one with .to()."
    if x.layout != torch.strided and (x.ndim != 2 or mean.ndim != 1):
        return f"A sparse batch must be one stream's matrix, but has shape {tuple(x.shape)}."
    return None


def by_stream(x: Tensor, mean: Tensor) -> Tensor:
    """From ``(..., features)`` or ``(..., streams, features)``, a matrix for each stream."""
    if mean.ndim == 1:
        return x if x.ndim == 2 else x.reshape(-1, len(mean))
    return x.reshape(-1, *mean.shape).transpose(0, 1)


def checked_weights(sample_weight: Any, rows: int) -> Tensor:
    weights = as_tensor(sample_weight).detach().flatten()
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} entries; give one for each of {rows}.")
    if weights.is_complex() or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative; 0 leaves a row out.")
    return widened(weights) if weights.is_floating_point() else weights.long()


def weighted(rows: Tensor, sample_weight: Any, is_first: bool) -> tuple[Tensor, Tensor]:
    """The rows that weigh anything, and their weights."""
    given = checked_weights(sample_weight, rows.shape[-2]).to(rows.device)
    counts = given.double() > 1 / _LARGEST_WEIGHT
    if (given.double() > _LARGEST_WEIGHT).any() or (is_first and given.any() and not counts.any()):
        raise ValueError(
            "sample_weight is so far from 1 that its squares leave float64; "
            "multiply all weights by one constant."
        )
    if not counts.all():
        (kept,), is_dense = counts.nonzero().T, rows.layout == torch.strided
        rows, given = (
            (rows if is_dense else rows.to_sparse_coo()).index_select(-2, kept),
            given[kept],
        )
    return rows, given


def norm(rows: Tensor, allow_nan: bool) -> Tensor:
    """The Frobenius norm. It is finite only if all entries are, or with ``allow_nan`` the rest."""
    entries = rows if rows.layout == torch.strided else rows.to_sparse_csr().values()[:, None]
    if entries.numel() > _PIECE_ENTRIES and entries.shape[-2] > 1:
        return torch.hypot(*[norm(half, allow_nan) for half in entries.chunk(2, -2)])
    entries = entries if entries.dtype is torch.float32 else entries.to(compute_dtype(rows.dtype))
    length: Tensor = torch.linalg.vector_norm(
        entries.masked_fill(entries.isnan(), 0) if allow_nan else entries
    )
    return length


def largest_norm(dtype: torch.dtype) -> float:
    """A batch's norm must stay under this, to leave room for products in ``dtype``."""
    return math.sqrt(torch.finfo(dtype).max) / 16


def epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point or dtype.is_complex else 0.0


def exact_dtype(x: Tensor, dtype: torch.dtype) -> torch.dtype:
    """``dtype``, unless that would round the entries of ``x``."""
    is_wide = x.dtype in (torch.float64, torch.complex128, torch.int64, torch.int32)
    return double_dtype(dtype) if is_wide else dtype


def dense_pieces(x: Tensor, least: int = LEAST_PIECE) -> Iterator[Tensor]:
    """Dense or sparse rows ``(..., rows, features)``, in dense pieces."""
    return (piece.rows for piece in Batch(x).pieces(least))


def is_on_disk(x: Any) -> bool:
    """Whether ``x`` is an array like h5py's and zarr's, which reads what it is asked for."""
    if isinstance(x, (Tensor, np.ndarray)) or hasattr(x, "tocsr"):
        return False
    is_array = isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "__getitem__")
    return is_array and len(getattr(x, "shape", ())) > 1


def row_slices(x: Any) -> list[slice]:
    """Of an array's first axis; at least one."""
    rows, least = x.shape[0], LEAST_PIECE if len(x.shape) == 2 else 1
    step = max(_PIECE_ENTRIES // max(math.prod(x.shape[1:]), 1), least)
    return [slice(start, min(start + step, rows)) for start in range(0, rows or 1, step)]


def checksums(x: Any) -> list[float] | None:
    """Of a data frame's column names, in their order and sorted; ``None`` if ``x`` has none."""
    if isinstance(x, Tensor):
        return None
    names = getattr(x, "columns", x.keys() if hasattr(x, "to_frame") else ())
    if not len(names) or not all(isinstance(name, str) for name in names):
        return None
    return [1.0 + zlib.crc32(repr(each).encode()) for each in (list(names), sorted(names))]


def is_reordered(given: list[float], known: list[float]) -> bool:
    return round(given[1]) == round(known[1]) and round(given[0]) != round(known[0])
