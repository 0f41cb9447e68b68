"""When a stream estimates. An estimate costs as much as a hundred rows, and seldom has news."""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .buffers import Buffers, Status, inverse
from .options import Options, decay_rate
from .weights import geometric_sum

# Components in use are renewed when the rows have grown by a share, or a share of the memory is
# new. Surprise counts for that many times as many rows.
_GROWTH, _RENEWAL, _URGENCY = 0.25, 0.15, 6
# A costly estimate waits until its rows have cost twice as much, or are this share of the memory.
_LARGEST_SHARE = 0.5
_MOST_SURPRISE = 64  # after which even a long memory looks
#: Rows between two looks for a change, at most.
CHANGE_STEP = 64
#: Of a batch, for surprise.
WATCHED_ROWS = 32
# Of single rows, one in this many is watched, but at least this many between two estimates.
_MOST_STRIDE, _LEAST_LOOKS = 4, 24
# Nanoseconds that an estimate may take unpaid, and the first one, which gives early warnings.
_ALLOWANCE, _FIRST_ALLOWANCE = 4e6, 6e7
_LEAST_UNREAD = 256  # rows between estimates that nobody reads
_SOLVER_OVERHEAD = 0.15  # of the time that rows take to add, for runs that nothing calls for
_READ_SHARE = 0.1  # of all rows, which a read may leave to the leading eigenpairs alone


class Costs(NamedTuple):
    """Rough nanoseconds on a CPU. They decide when an estimate comes, and when the solver runs."""

    row: float
    #: An estimate from the leading eigenpairs, and one by the solver.
    quick: float
    solve: float


class Deadline(NamedTuple):
    """An estimate is due when the rows since the last one, or their surprise, reach these."""

    rows: float
    surprise: float


def deadline(options: Options, status: Status, costs: Costs, in_use: bool) -> Deadline:
    """``in_use`` says that the components are about to be used: for scores, or to fill in."""
    if not in_use:  # a read brings it up to date, so only warnings and saved buffers gain
        unpaid = costs.solve - (_ALLOWANCE if status.estimated else _FIRST_ALLOWANCE)
        doubled = status.estimated and max(status.estimated, _LEAST_UNREAD)
        return Deadline(max(doubled, unpaid / (_SOLVER_OVERHEAD * costs.row)), math.inf)
    rate = decay_rate(options)
    memory = geometric_sum(rate, status.estimated)
    paid = min(2 * (costs.quick - _ALLOWANCE) / costs.row, _LARGEST_SHARE * memory)
    usual = min(_GROWTH * status.estimated, _RENEWAL / rate if rate else math.inf)
    if options.robust or options.detect_changes:  # wild rows are no news, and a change may be quiet
        return Deadline(
            min(usual, CHANGE_STEP if options.detect_changes else _LEAST_UNREAD), math.inf
        )
    return Deadline(max(usual, paid), max(min(usual / _URGENCY, _MOST_SURPRISE), paid))


def is_due(options: Options, status: Status, costs: Costs, in_use: bool) -> bool:
    """Whether the update that led to ``status`` estimates."""
    if (every := options.every) is not None:
        is_early = in_use and status.updates < every and status.updates.bit_count() == 1
        return is_early or not status.updates % every
    rows, surprise = deadline(options, status, costs, in_use)
    return status.rows - status.estimated >= rows or status.surprise >= surprise


class Solve(Enum):
    """When an estimate runs the solver, rather than only turn the leading eigenpairs."""

    ALWAYS = auto()
    #: As ``ON_CHANGE``, and if what lies under the components is not white noise.
    UNLESS_WHITE = auto()
    #: If the rule reads the leading eigenpairs otherwise than at the last run.
    ON_CHANGE = auto()


def when_to_solve(options: Options, status: Status, costs: Costs, is_read: bool) -> Solve:
    if options.every not in (None, 1):
        return Solve.ALWAYS
    new = status.rows - status.solved
    is_old = new >= min(status.rows / 2, 2 * geometric_sum(decay_rate(options), status.rows))
    if is_old and costs.solve <= _ALLOWANCE + _SOLVER_OVERHEAD * new * costs.row:
        return Solve.ALWAYS
    is_unread = is_read and status.rows - status.read >= _READ_SHARE * status.rows
    return Solve.UNLESS_WHITE if is_old or is_unread else Solve.ON_CHANGE


def is_up_to_date(status: Status) -> bool:
    """Whether a read would find nothing to do."""
    is_read = status.rows - status.read < _READ_SHARE * status.rows
    return status.solved == status.rows or (status.estimated == status.rows and is_read)


def watched_rows(seen: int, rows: int, pace: Deadline) -> int:
    """For how many rows the surprise of ``rows`` counts, which follow ``seen`` others."""
    stride = min(int(pace.rows) // _LEAST_LOOKS, _MOST_STRIDE) or 1
    return max(rows, stride) if seen % stride + rows >= stride else 0


class Residuals:
    """How far rows lie from the components' span, against how far the earlier ones did.

    With ``q`` the ratio of the two mean squared distances, the squared prediction error of process
    monitoring over its mean, each row adds ``max(q - 1, 0)²`` to the surprise.
    """

    def __init__(self, buffers: Buffers, options: Options) -> None:
        most = buffers.rank_bound(options.max_rank)
        kept = buffers.is_active(most)
        self._span = (buffers.basis[..., :most, :] * kept[..., None]).mH.resolve_conj()
        self._factors = None
        if options.scale:
            self._factors = inverse(buffers.units(True))[..., None, :].to(self._span.dtype)
        left = buffers.trace - (buffers.eigenvalues[..., :most] * kept).sum(-1)
        # Single precision can't tell a smaller residual from none.
        self._usual = left.maximum(1e-5 * buffers.trace).clamp_min(1e-200)

    def measure(self, deviations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What :meth:`surprise` needs on the host."""
        deviations = deviations if self._factors is None else deviations * self._factors
        whole = torch.linalg.vector_norm(deviations, 2, (-2, -1))
        return whole, torch.linalg.vector_norm(deviations @ self._span, 2, (-2, -1)), self._usual

    @staticmethod
    def surprise(measured: list[Any], rows: int) -> float:
        """That of each of the measured ``rows``, in the most surprised stream."""
        streams = zip(*measured, strict=True) if isinstance(measured[0], list) else [measured]
        ratio: float = max(
            [(whole * whole - held * held) / usual for whole, held, usual in streams]
        )
        return min(max(ratio / rows - 1, 0.0), 1e9) ** 2
