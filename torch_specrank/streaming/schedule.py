"""When a stream estimates, and the queue in which small batches wait until then.

To add one row costs nearly as much as to add a hundred, and an estimate seldom has news.
"""

import math
import weakref
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators.precision import full_precision, hosted
from .batches import (
    Batch,
    by_stream,
    default_group,
    epsilon,
    exact_dtype,
    largest_norm,
    norm,
)
from .preprocessing.missing import Imputer
from .preprocessing.outliers import LEAST_ROWS
from .preprocessing.steps import CHANGE_STEP
from .state import Options, State, inverse
from .stateful import write_all

# The least rows that are worth adding at once, if no estimate is due. The queue holds 1 to 4.
_BLOCK_ROWS = 256
_LEAST_BLOCK = 32  # rows that a read adds to a sketch; fewer take as long
_LEAST_QUEUED, _MOST_QUEUED = 2**16, 2**23  # entries
# Components in use are renewed when the rows have grown by a share, or a share of the memory is
# new.
_GROWTH, _RENEWAL = 0.25, 0.15
_URGENCY, _MOST_SURPRISE = 6, 64  # surprise counts for so many rows, and this much is always news
# An eigenproblem of size n waits for n² / 512 rows. Its cost for each row is then linear in n, as
# that of the scores is.
_AMORTIZATION = 512
# The surprise is that of a batch's newest rows. Of single rows, one in four is watched, but at
# least 24 between two estimates.
_WATCHED_ROWS, _MOST_STRIDE, _LEAST_LOOKS = 32, 4, 24
#: The newest batch's weight in `skipped_share`.
NEWEST_BATCH = 0.1


def queue_slots(options: Options, streams: int) -> int:
    """Enough rows to outweigh the fixed cost of adding, which features and ``robust`` raise."""
    features, entries = options.num_features, streams * options.num_features
    most = _MOST_QUEUED // entries if options.every is None else 0
    wanted = min(4 * _BLOCK_ROWS, max(2 * features, _LEAST_QUEUED // entries), most // 2)
    return min(most, max(_BLOCK_ROWS * (1 + 2 * options.robust), wanted))


def is_due(state: State, options: Options, is_scored: bool) -> bool:
    """Whether the batch that has just been counted brings an estimate."""
    if (every := options.every) == "manual":
        return False
    if every is None:
        rows, surprise = _deadline(state, options, is_scored)
        return bool(state.samples_seen >= rows or state.surprise >= surprise)
    updates = state.updates_seen  # the first scores come early, after 1, 2, 4, ... updates
    is_early = updates < every and updates.bit_count() == 1 and _in_use(state, options, is_scored)
    return is_early or not updates % every


def _in_use(state: State, options: Options, is_scored: bool) -> bool:
    """Whether the components score the batches, fill in their gaps, or steady the next ones."""
    if is_scored or state.is_steady:
        return True
    return options.allow_nan and bool(state.running_missing.max() > 1e-4)


class _Limits(NamedTuple):
    """A batch waits if ``samples_seen`` and the ``surprise`` stay under these."""

    rows: float
    surprise: float
    eps: float
    stride: int


class Schedule:
    """What decides whether a batch waits. It is worked out once, and holds until rows are added.

    Rows that are scored may be a *surprise*, which brings the estimate forward. If their squared
    prediction error (Jackson and Mudholkar, 1979) is ``q`` times the earlier rows' mean, each adds
    ``max(q - 1, 0)²`` to it.
    """

    def __init__(self, state: State, options: Options, is_scored: bool) -> None:
        self._state, self._options, self._is_scored = state, weakref.proxy(options), is_scored
        is_own = options.every is None and default_group(options.distributed) is None
        self._slots, self._origin = state.queue.shape[-2] * is_own, _origin(state)
        self._watches = is_own and is_scored and not (options.robust or options.detect_changes)
        self._allow_nan, self._may_skip = options.allow_nan, options.skip_invalid
        self._longest = largest_norm(state.queue.dtype) / 2

    def enqueue(self, x: Tensor) -> bool:
        """Let a small valid batch wait, unless an estimate is due. Returns whether it does.

        This is most of the time of a single row, so it writes to the buffers without a draft.
        """
        if not self._slots or x.layout != torch.strided:
            return False
        state = self._state
        rows = by_stream(hosted(x.detach() if x.requires_grad else x), state.running_mean)
        if not 0 < 2 * (count := rows.shape[-2]) <= self._slots:
            return False
        deviations = _deviations(rows, self._origin)
        length = norm(deviations, self._allow_nan)
        length, *error = state.fetch(length, *self.prediction_error(rows))
        limits, seen = self._limits, state.number("samples_seen") + count
        is_fine = epsilon(x.dtype) <= limits.eps  # or else the floor must learn of its dtype
        if not (length.item() < self._longest and seen < limits.rows and is_fine):
            return False
        start = state.number("rows_waiting")
        fills = [(state.samples_seen, seen), (state.rows_waiting, end := start + count)]
        if error and (surprise := self.surprise(state, [each.tolist() for each in error], count)):
            if (surprise := surprise + state.number("surprise")) >= limits.surprise:
                return False
            fills.append((state.surprise, surprise))
        if self._may_skip and (share := state.number("skipped_share")):
            fills.append((state.skipped_share, share * (1 - NEWEST_BATCH)))
        slots = state.queue[start:end] if rows.ndim == 2 else state.queue[:, start:end]
        write_all([(slots, deviations)], fills)
        return True

    def prediction_error(self, rows: Tensor) -> tuple[Tensor, ...]:
        """What :meth:`surprise` needs on the host. It is empty if that will be zero."""
        if not (self._watches and rows.numel() and rows.layout == torch.strided):
            return ()
        # To ask a device first would be a wait, so there the error is measured and then ignored.
        if rows.is_cpu and not self._watched(self._state, rows.shape[-2]):
            return ()
        with full_precision(rows.device):
            span, factors, usual, fill = self._model
            rows = rows if rows.shape[-2] <= _WATCHED_ROWS else rows[..., -_WATCHED_ROWS:, :]
            deviations = _deviations(rows if fill is None else fill(rows), self._origin)
            deviations = deviations if factors is None else deviations * factors
            length = torch.linalg.vector_norm(deviations, 2, (-2, -1))
            return length, torch.linalg.vector_norm(deviations @ span, 2, (-2, -1)), usual

    def surprise(self, state: State, error: list[Any], rows: int) -> float:
        """That of the next so many ``rows``, in the stream that is most surprised."""
        if not error:
            return 0.0
        streams = zip(*error, strict=True) if isinstance(error[0], list) else [error]
        ratio: float = max([(all_ * all_ - held * held) / usual for all_, held, usual in streams])
        excess = max(ratio / min(rows, _WATCHED_ROWS) - 1, 0.0)
        return self._watched(state, rows) * min(1e9, excess) ** 2

    def _watched(self, state: State, rows: int) -> int:
        """For how many rows the surprise of the next ``rows`` counts; 0 if they are passed over."""
        stride = self._limits.stride
        return max(rows, stride) if state.number("samples_seen") % stride + rows >= stride else 0

    @cached_property
    def _limits(self) -> "_Limits":
        """They are first needed just after a wait, which has brought their numbers along."""
        state, options = self._state, self._options
        rows, surprise = _deadline(state, options, self._is_scored)
        stride = min(int(rows - state.number("rows_estimated")) // _LEAST_LOOKS, _MOST_STRIDE) or 1
        # Rows wait as deviations from the mean, which must rest on some of them.
        has_mean = min(state.counts("rows_held")) >= (LEAST_ROWS if options.robust else 1)
        full_at = state.number("samples_seen") - state.number("rows_waiting") + self._slots
        return _Limits(min(rows, full_at) * has_mean, surprise, state.number("input_eps"), stride)

    @cached_property
    def _model(self) -> tuple[Tensor, Tensor | None, Tensor, Imputer | None]:
        state, most, scale = self._state, self._options.max_rank, self._options.scale
        is_kept = state.is_component(most)
        span = (state.basis[..., :most, :] * is_kept[..., None]).mH.resolve_conj()
        factors = inverse(state.units(True)).to(span.dtype)[..., None, :] if scale else None
        left = state.trace - (state.eigenvalues[..., :most] * is_kept).sum(-1)
        usual = left.maximum(1e-5 * state.trace).clamp_min(1e-200)  # float32 sees no less
        return span, factors, usual, Imputer(state, scale, True) if self._allow_nan else None


def _deadline(state: State, options: Options, is_scored: bool) -> tuple[float, float]:
    """The ``samples_seen`` and the ``surprise`` at which the next estimate is due."""
    rate, earlier = options.decay_rate, state.number("rows_estimated")
    size = options.num_features if state.is_full else 6 * max(state.counts("width"))
    amortized = size**2 / _AMORTIZATION
    if not _in_use(state, options, is_scored):
        # A read makes its own estimate. These only move the rank and the signs that it starts from.
        usual = min(earlier, 2 * (options.half_life or math.inf))
        usual = max(usual, _BLOCK_ROWS, 8 * amortized * state.is_full)
        return earlier + (usual if earlier else amortized), math.inf
    usual = min(_GROWTH * earlier, _RENEWAL / rate if rate else math.inf)
    if options.detect_changes or options.robust:  # a change may be quiet, and outliers are no news
        most = CHANGE_STEP if options.detect_changes else _BLOCK_ROWS
        return earlier + min(usual, most), math.inf
    least = min(amortized, 0.5 / rate if rate else math.inf)  # half the memory at most
    surprise = max(min(usual / _URGENCY, _MOST_SURPRISE), least)
    # The first four rows each bring an estimate, and from then on the rows may double.
    return earlier + max(usual, min(least, earlier - 2)), surprise


def dequeued(state: State, batch: Batch) -> list[Batch]:
    """Empty the queue. Returns its rows and then ``batch``; as one batch, if they are alike."""
    if not state.queue.shape[-2] or not (waiting := state.number("rows_waiting")):
        return [batch]
    rows, origin = state.queue[..., :waiting, :], _origin(state)
    state.emptied, state.rows_waiting = waiting, 0
    if not _is_plain(batch) or batch.rows.shape[-2] > state.queue.shape[-2]:
        return [Batch(rows, origin=origin), batch]
    rows = torch.cat([rows, _deviations(batch.rows, origin)], -2)
    return [replace(batch, rows=rows, origin=origin)]


def waiting_blocks(state: State) -> dict[int, Batch]:
    """The rows in the queue as a read adds them, by the slot at which each block ends.

    A sketch takes them by the binary digits of their number: 420 rows as 256, 128, 32 and the rest.
    Reads in succession then share all but their last and smallest blocks.
    """
    waiting = state.number("rows_waiting")
    digits = range(0 if state.is_full else (waiting // _LEAST_BLOCK).bit_length())
    ends = sorted({0, waiting, *(waiting - waiting % (_LEAST_BLOCK << digit) for digit in digits)})
    rows, origin = state.queue, _origin(state)
    return {end: Batch(rows[..., start:end, :], origin=origin) for start, end in pairwise(ends)}


def _is_plain(batch: Batch) -> bool:
    has_weights = batch.repeats is not None or batch.weights is not None
    return batch.is_dense and batch.group is None and not has_weights


def _origin(state: State) -> Tensor:
    """The mean in the queue's dtype. It stands still while rows wait, so they lose no digit."""
    return state.running_mean[..., None, :].to(state.queue.dtype)


def _deviations(rows: Tensor, origin: Tensor) -> Tensor:
    if rows.dtype == origin.dtype:
        return rows - origin
    return (rows.to(exact_dtype(rows, origin.dtype)) - origin).to(origin.dtype)
