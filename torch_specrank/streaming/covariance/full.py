"""The whole covariance: one product a batch, whatever the rank, and nothing read by the host."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ...operators.gram import summed
from ...operators.hermitian import SolverContext
from ...operators.panels import PANEL, add_lower_gram
from ..batches import NOT_FINITE, InvalidBatchError, dense_pieces, exact_dtype, gathered
from ..missing import Imputer, MissingValues
from .sketch.spectrum import Sketch

#: ``covariance="auto"`` holds the whole of it up to here, which takes 128 MiB in float64.
MOST_FEATURES = 4096
_LEAST_PIECE = 512  # rows; the product of fewer costs as much to add as to make
_FEW_ROWS = 8  # are multiplied in float64, straight into the sums


class Sums(NamedTuple):
    """A module's buffers, which are updated in place."""

    #: The weighted sum of the centred rows' outer products. Only its lower half is kept up.
    scatter: Tensor
    mean: Tensor
    weight: Tensor
    squared_weight: Tensor
    rows: Tensor
    updates: Tensor


def add_batch(
    sums: Sums,
    x: Tensor,
    missing_values: MissingValues | None,
    imputer: Imputer | None,
    rate: float,
    dtype: torch.dtype,
    group: "dist.ProcessGroup | None",
    must_be_valid: bool,
) -> Tensor:
    """Add the rows ``x``, and return 1. If they are invalid, add exactly nothing, and return 0.

    A row weighs ``exp(-rate * newer rows)``.
    """
    if x.shape[0] == 1 and missing_values is None and group is None:
        return _add_row(sums, x.to_dense()[0], rate, dtype, must_be_valid)
    rows, origin = x.shape[0], missing_values.mean if missing_values else sums.mean.clone()
    if missing_values is None and group is None and x.layout == torch.strided:
        # From so near an origin, the deviations lose nothing in the rows' own precision.
        origin = origin.where(sums.weight > 0, x[0])
        base = origin.to(exact_dtype(x, dtype))
    else:
        base = origin

    def deviations() -> Iterator[Tensor]:
        for piece in dense_pieces(x, _LEAST_PIECE):
            yield (
                imputer.filled(piece, missing_values.gains) if missing_values and imputer else piece
            ) - base

    count: Tensor | int = rows
    newer: Tensor | int = 0
    if group is not None:
        (counts,) = gathered((rows,), origin.device, group)
        count, newer = counts.sum(), counts[dist.get_rank(group) + 1 :].sum()
    offset, length, only = _first_pass(_weighed(deviations(), rows + newer, rate))
    valid = _is_valid(summed(length, group), dtype, must_be_valid)
    count = valid * count
    sums.rows.add_(count)
    sums.updates.add_(valid)
    if missing_values:
        _fade(sums, missing_values.fading.where(valid, 1))
    added = _age(sums, count, rate)
    earlier = sums.weight.clamp_min(1e-300)
    sums.weight.add_(added)
    shift = (summed(offset.double(), group) / sums.weight).nan_to_num_(0.0, 0.0, 0.0).mul_(valid)
    torch.where(valid, origin + shift, sums.mean, out=sums.mean)
    # Rows centred this far from the old mean to the batch's also carry the shift between the two.
    center = shift.div_(earlier.div_(sums.weight).sqrt_().add_(1)).to(base.dtype)
    scatter = sums.scatter if group is None else torch.zeros_like(sums.scatter)
    for piece, weights in only or _weighed(deviations(), rows + newer, rate):
        piece = piece.sub_(center) if weights is None else piece.sub_(center).mul_(weights.sqrt_())
        piece = piece if must_be_valid else piece.nan_to_num_(0.0, 0.0, 0.0).mul_(valid)
        _add_products(scatter, piece, dtype)
    if group is not None:
        sums.scatter.add_(summed(scatter, group))
    return valid.double()


def _add_row(sums: Sums, x: Tensor, rate: float, dtype: torch.dtype, must_be_valid: bool) -> Tensor:
    """Welford's update, in half the operations, which are all that one row costs."""
    deviation = x - sums.mean
    valid = _is_valid(torch.linalg.vector_norm(deviation), dtype, must_be_valid)
    count, weight = valid.long(), valid.double()
    if not must_be_valid:
        deviation.nan_to_num_(0.0, 0.0, 0.0).mul_(weight)
    if rate:
        _fade(sums, weight.mul(-rate).exp_())
    sums.rows.add_(count)
    sums.updates.add_(count)
    sums.squared_weight.add_(weight)
    shift = deviation / sums.weight.add_(weight).clamp_min(1)
    sums.mean.add_(shift)
    sums.scatter.addr_(deviation, deviation - shift)
    return weight


def _is_valid(length: Tensor, dtype: torch.dtype, must_be_valid: bool) -> Tensor:
    valid: Tensor = length < torch.finfo(dtype).max ** 0.5
    if must_be_valid and not valid:
        raise InvalidBatchError(NOT_FINITE)
    return valid


Weighed = tuple[Tensor, Tensor | None]


def _weighed(pieces: Iterable[Tensor], remaining: Tensor | int, rate: float) -> Iterator[Weighed]:
    """Each piece, with its rows' weights ``(rows, 1)`` unless they are all 1."""
    for piece in pieces:
        rows, weights = piece.shape[0], None
        remaining = remaining - rows
        if rate:
            ages = torch.arange(rows - 1, -1, -1, dtype=piece.dtype, device=piece.device)
            weights = ages.add_(remaining).mul_(-rate).exp_()[:, None]
        yield piece, weights


def _first_pass(pieces: Iterator[Weighed]) -> tuple[Tensor, Tensor, list[Weighed]]:
    """The weighted sum of the rows, a bound on their norm, and the piece if there is only one."""

    def measured(piece: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        total = piece.sum(0) if weights is None else weights[:, 0] @ piece
        return total, torch.linalg.vector_norm(piece)

    only = [next(pieces)]
    offset, length = measured(*only[0])
    for piece in pieces:
        only, (more, longer) = [], measured(*piece)
        offset, length = offset.double() + more, length.hypot(longer)
    return offset, length, only


def _age(sums: Sums, count: Tensor, rate: float) -> Tensor:
    """Let the past fade by ``count`` rows, take in their squared weights, and return their sum."""
    if not rate:
        sums.squared_weight.add_(count)
        return count
    faded = count.double().mul_(-rate).expm1_()
    added, decay = faded / math.expm1(-rate), faded + 1
    _fade(sums, decay)
    sums.squared_weight.addcmul_(added, faded.add_(2), value=1 / (1 + math.exp(-rate)))
    return added


def _fade(sums: Sums, share: Tensor) -> None:
    sums.scatter.mul_(share)
    sums.weight.mul_(share)
    sums.squared_weight.mul_(share * share)


def _add_products(scatter: Tensor, rows: Tensor, dtype: torch.dtype) -> None:
    if rows.shape[0] <= _FEW_ROWS:
        rows = rows.double()
        scatter.addmm_(rows.T, rows)
        return
    add_lower_gram(scatter, rows.to(dtype))


def symmetric(scatter: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    """Both halves, times ``factors`` on either side. By panels, it takes no float64 copy."""
    whole = torch.empty_like(scatter, dtype=dtype)
    for start in range(0, len(scatter), PANEL):
        end = start + PANEL
        panel = (scatter[start:end, :end] * factors[:end]).mul_(factors[start:end, None]).to(dtype)
        corner = panel[:, start:]
        corner.tril_().add_(corner.tril(-1).T)
        whole[start:end, :end], whole[:start, start:end] = panel, panel[:, :start].T
    return whole


def merge(sums: Sums, scatter: Tensor, theirs: Sketch) -> None:
    """Add another stream, whose ``scatter`` goes with the mean and the weights of ``theirs``."""
    total, squares, rows = theirs.weights
    offset, share = theirs.mean.to(sums.mean) - sums.mean, total / (sums.weight + total)
    sums.scatter.add_(scatter.to(sums.scatter)).addr_(offset, offset * sums.weight * share)
    sums.mean.add_(offset * share)
    sums.weight.add_(total)
    sums.squared_weight.add_(squares)
    sums.rows.add_(rows)


def scatter_of(sketch: Sketch) -> Tensor:
    """The sums that a sketch stands for. One level for the rest would make a gap above it."""
    known, features = sketch.basis.double(), len(sketch.mean)
    if not len(known):
        return known.new_zeros(features, features)
    others = SolverContext(0, known.device).normal((features - len(known), features), known.dtype)
    rows = torch.linalg.qr(torch.cat([known, others]).T).Q.T * sketch.units
    values = sketch.all_values(min(sketch.weights.rows - 1, features))
    scatter: Tensor = (rows.T * (values * sketch.weights.total)) @ rows
    return scatter
