"""When a stream estimates. An estimate costs as much as a hundred rows, and seldom has news."""

from typing import NamedTuple

import torch
from torch import Tensor

from .buffers import Buffers, Status, each_stream, inverse
from .missing import Imputer
from .options import Options, decay_rate
from .weights import geometric_sum

# Components in use are renewed when this share of the memory is new; a costly estimate waits
# for as long as its rows take to add, but no longer than for the second share.
_USUAL_SHARE, _LARGEST_SHARE = 0.05, 1 / 3
_MOST_SURPRISE = 64  # after which even a long memory looks
_WATCHED_ROWS = 32  # of a batch, for surprise
# Nanoseconds that an estimate may take unpaid, and the first one, which gives early warnings.
_ALLOWANCE, _FIRST_ALLOWANCE = 4e6, 6e7
_UNREAD_OVERHEAD = 0.1  # the share of its time that a stream spends on estimates that nobody reads
_READ_SHARE = 0.1  # of all rows, which a read may leave to the leading eigenpairs alone


class Costs(NamedTuple):
    """Rough nanoseconds on a CPU. They decide when an estimate comes, and change no read."""

    row: float
    #: An estimate from the leading eigenpairs, and one by the solver.
    quick: float
    solve: float


def is_due(options: Options, status: Status, costs: Costs, in_use: bool) -> bool:
    """Whether the update that led to ``status`` estimates.

    ``in_use`` says that the components are about to be used, for scores or for missing values.
    """
    if (every := options.every) is not None:
        is_early = in_use and status.updates < every and status.updates.bit_count() == 1
        return is_early or not status.updates % every
    new = status.rows - status.estimated
    if not in_use:  # a read brings it up to date, so only warnings and saved buffers gain
        allowance = _ALLOWANCE if status.estimated else _FIRST_ALLOWANCE
        paid = allowance + _UNREAD_OVERHEAD * new * costs.row
        return new >= status.estimated and costs.solve <= paid
    memory = geometric_sum(decay_rate(options), status.estimated)
    paid = min((costs.quick - _ALLOWANCE) / costs.row, _LARGEST_SHARE * memory)
    usual = _USUAL_SHARE * memory
    return new >= max(usual, paid) or status.surprise >= max(min(usual, _MOST_SURPRISE), paid)


def needs_solver(options: Options, status: Status, is_read: bool) -> bool:
    """Whether to run the solver even if the leading eigenpairs show no change."""
    if options.every not in (None, 1):
        return True
    memory = geometric_sum(decay_rate(options), status.rows)
    is_old = status.rows - status.solved >= min(status.rows / 2, 2 * memory)
    return is_old or (is_read and status.rows - status.read >= _READ_SHARE * status.rows)


def is_up_to_date(options: Options, status: Status) -> bool:
    """Whether a read would find nothing to do."""
    if status.estimated != status.rows:
        return False
    return status.solved == status.rows or not needs_solver(options, status, True)


class Residuals:
    """How far rows lie from the components' span, against how far the earlier ones did.

    With ``q`` the ratio of the two mean squared distances, the squared prediction error of process
    monitoring over its mean, each row adds ``max(q - 1, 0)²`` to the surprise.
    """

    def __init__(self, buffers: Buffers, options: Options) -> None:
        most = options.max_rank
        kept = buffers.is_active(most)
        self._span = (buffers.basis[..., :most, :] * kept[..., None]).mH.resolve_conj()
        self._imputer = Imputer(buffers, options.scale) if options.allow_nan else None
        self._factors = None
        if options.scale:
            self._factors = inverse(buffers.units(True))[..., None, :].to(self._span.dtype)
        left = buffers.trace - (buffers.eigenvalues[..., :most] * kept).sum(-1)
        # Single precision can't tell a smaller residual from none.
        self._usual = left.maximum(1e-5 * buffers.trace).clamp_min(1e-200)

    def measure(self, rows: Tensor, origin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What :meth:`surprise` needs on the host."""
        if rows.shape[-2] > _WATCHED_ROWS:
            rows = rows[..., -_WATCHED_ROWS:, :]
        rows = rows if self._imputer is None else self._imputer.filled(rows)
        deviations = (rows.to(origin.dtype) if rows.dtype == torch.bool else rows) - origin
        deviations = deviations.to(self._span.dtype)
        deviations = deviations if self._factors is None else deviations * self._factors
        whole = torch.linalg.vector_norm(deviations, 2, (-2, -1))
        return whole, torch.linalg.vector_norm(deviations @ self._span, 2, (-2, -1)), self._usual

    @staticmethod
    def surprise(measured: list[float], rows: int) -> float:
        """That of the most surprised stream."""
        streams = zip(*map(each_stream, measured), strict=True)
        ratio: float = max((whole * whole - held * held) / usual for whole, held, usual in streams)
        return rows * min(max(ratio / min(rows, _WATCHED_ROWS) - 1, 0.0), 1e9) ** 2
