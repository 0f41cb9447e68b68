"""The one way of a batch: let it wait in the queue, or validate, clean, add and estimate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.precision import full_precision, hosted
from .batches import (
    LEAST_PIECE,
    NOT_FINITE,
    Batch,
    InvalidBatchError,
    by_stream,
    checked_weights,
    checksums,
    default_group,
    epsilon,
    is_on_disk,
    largest_norm,
    norm,
    of_each_worker,
    row_slices,
    weighted,
)
from .covariance.sketch import few_rows
from .estimation import add, add_stream, estimate, starts_exactly
from .preprocessing.missing import prepare_filling
from .preprocessing.steps import add_in_steps, merge_steps
from .schedule import NEWEST_BATCH, Schedule, dequeued, is_due, waiting_blocks
from .state import Options, State

_MOST_SKIPPED = 0.4  # of the recent batches, which five skips in succession exceed


class Stream(Options, ABC):
    """What an update needs of the module that is the state's home."""

    @abstractmethod
    def _checked(self, x: Any) -> tuple[Tensor, str | None]:
        """``x`` as a tensor, and what keeps it from being rows of this module."""

    @abstractmethod
    def _schedule(self, is_scored: bool) -> Schedule: ...

    @abstractmethod
    def _draft(self) -> State: ...

    @abstractmethod
    def _commit(self, state: State) -> None: ...


def update(
    stream: Stream, x: Any, weights: Any = None, is_scored: bool = False, may_wait: bool = True
) -> Tensor | None:
    """Learn from the rows ``x``, all of them or none. The caller holds the module's lock.

    ``is_scored`` says that the components are about to score them. Unless it ``may_wait``, the host
    reads nothing from the device, so nothing is queued or estimated. Returns the rows as a tensor,
    if they are in memory and have the right shape.
    """
    rows, problem = (None, None) if is_on_disk(x) else stream._checked(x)
    rows = None if problem else rows
    schedule = stream._schedule(is_scored) if may_wait else None
    if schedule and rows is not None and weights is None and schedule.enqueue(rows):
        return rows

    state = stream._draft()
    with full_precision(state.basis.device):
        for batch in _batches(stream, state, x, rows, weights):
            if (valid := _validate(state, stream, batch, schedule)) is None:
                continue
            if is_scored and rows is not None and rows.requires_grad and not rows.is_leaf:
                state.has_encoder = 1.0
            _clean_and_add(state, stream, dequeued(state, valid))

            # A sketch may have estimated as it added, since that costs it nothing more.
            if may_wait and (state.spectra is not None or is_due(state, stream, is_scored)):
                estimate(state, stream)
                state.rows_estimated, state.surprise = state.samples_seen, 0.0
    stream._commit(state)
    return rows


def flush(state: State, options: Options, known: dict[int, State] | None = None) -> None:
    """Add the rows that wait. They count as one update.

    ``known`` holds the drafts that the last call had after each block of the same queue.
    """
    if not (waiting := state.number("rows_waiting")):
        return
    blocks, known = waiting_blocks(state), {} if known is None else known
    for end in known.keys() - blocks.keys():
        del known[end]
    added = state.number("samples_seen") - waiting
    state.updates_seen = state.number("updates_seen") + 1
    for end, block in blocks.items():
        if end in known:
            vars(state).update(vars(known[end]))
        else:
            state.samples_seen = added + end
            _clean_and_add(state, options, [block])
            if not state.is_full:
                known[end] = state.copy()
    state.emptied, state.rows_waiting = waiting, 0


def refresh(state: State, options: Options) -> None:
    """Add the rows that wait, and estimate, unless the last estimate knew every row."""
    if state.number("rows_estimated") != state.number("samples_seen"):
        flush(state, options)
        estimate(state, options)
        state.rows_estimated, state.surprise = state.number("samples_seen"), 0.0
    state.warnings += skip_warnings(state, options)


def merge(state: State, options: Options, other: State, theirs: Options) -> None:
    """Add the rows of an ``other`` state, in which none wait, and estimate."""
    if not (rows := other.number("samples_seen")):
        return
    flush(state, options)
    share = (other.weight / (other.weight + state.weight).clamp_min(1e-300))[..., None]
    state.running_missing = state.running_missing.lerp(other.running_missing, share)
    state.entries_seen = state.entries_seen + other.entries_seen
    state.input_eps = max(state.number("input_eps"), other.number("input_eps"))
    if options.goes_in_steps:
        merge_steps(state, options, other)
    state.samples_seen = state.number("samples_seen") + rows
    add_stream(state, options, other, theirs)
    refresh(state, options)


def skip_warnings(state: State, options: Options) -> tuple[str, ...]:
    share = state.number("skipped_share")
    if options.skip_invalid:
        return ("skipping",) if share > _MOST_SKIPPED else ()
    return ("skipped",) if share else ()


def _batches(
    stream: Stream, state: State, x: Any, rows: Tensor | None, weights: Any
) -> list[Batch] | Iterator[Batch]:
    """``x`` as one batch; or an array on disk as one for each slice, which is read in its turn."""
    if rows is not None:
        return [replace(_batch(stream, state, rows, weights), names=checksums(x))]
    if stream.distributed or not is_on_disk(x):
        return [_batch(stream, state, x, weights)]
    if weights is not None:
        count = math.prod(x.shape[: -state.running_mean.ndim])
        weights = checked_weights(weights, count).view(x.shape[0], -1)
    parts = ((x[at], weights if weights is None else weights[at]) for at in row_slices(x))
    return (_batch(stream, state, *part) for part in parts)


def _batch(stream: Stream, state: State, x: Any, weights: Any) -> Batch:
    (given, problem), mean = stream._checked(x), state.running_mean
    group = default_group(stream.distributed)
    if group is None and hasattr(stream, "_is_fsdp_managed_module") and _has_other_workers():
        state.warnings += ("sharded",)
    if problem and not stream.skip_invalid and group is None:
        raise InvalidBatchError(problem)
    if problem:  # infinity is skipped, and makes the other workers refuse their batches too
        given, weights = mean.new_full((1, *mean.shape), math.inf), None
    rows = by_stream(hosted(given.detach()), mean)
    batch = Batch(rows, group=group, problem=problem or NOT_FINITE)
    if weights is None:
        return batch
    if group is not None:
        raise ValueError("sample_weight doesn't go with distributed=True; use merge.")
    rows, weights = weighted(rows, weights, is_first=not state.number("samples_seen"))
    if weights.is_floating_point() or stream.goes_in_steps:  # repeats have no order in steps
        return replace(batch, rows=rows, weights=weights.double())
    return replace(batch, rows=rows, repeats=weights)


def _has_other_workers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _validate(
    state: State, options: Options, batch: Batch, schedule: Schedule | None
) -> Batch | None:
    """Refuse or skip an invalid batch, and count another. Returns it, if it has rows to add.

    One wait for the device tells the host all that it decides by.
    """
    if schedule is None:
        return _validate_on_device(state, options, batch)
    rows, eps, size = batch.rows, epsilon(batch.rows.dtype), norm(batch.rows, options.allow_nan)
    count = rows.shape[-2] if batch.repeats is None else int(batch.repeats.sum())
    if batch.group is None:
        size, *parts = state.fetch(size, *schedule.prediction_error(rows))
        length, error = size.item(), [part.tolist() for part in parts]
    else:
        own = [state.weight.new_zeros(()) + n for n in (size, count, eps, state.rows_estimated)]
        (table,), error = state.fetch(of_each_worker(torch.stack(own), batch.group)), []
        length, _, eps, estimated = table.amax(0).tolist()
        batch = replace(batch, shards=tuple(table[:, 1].long().tolist()))
        count = batch.all_rows
        if estimated > state.number("rows_estimated"):  # another worker has called `refresh`
            refresh(state, options)

    is_valid = length < largest_norm(state.basis.dtype)
    if options.skip_invalid:
        share = state.number("skipped_share")
        state.skipped_share = share + NEWEST_BATCH * ((not is_valid) - share)
        state.warnings += skip_warnings(state, options)
    elif not is_valid:
        raise InvalidBatchError(batch.problem)
    if not (is_valid and count):
        return None
    state.surprise = state.number("surprise") + schedule.surprise(state, error, count)
    state.samples_seen = state.number("samples_seen") + count
    state.updates_seen = state.number("updates_seen") + 1
    state.input_eps = max(state.number("input_eps"), eps)
    if batch.names:
        state.column_names = state.column_names.new_tensor(batch.names)
    return batch


def _validate_on_device(state: State, options: Options, batch: Batch) -> Batch:
    """The same without a wait. An invalid batch becomes zeros that stand for no row."""
    rows, length = batch.rows, norm(batch.rows, options.allow_nan).double()
    totals = torch.stack([length, torch.full_like(length, rows.shape[-2])])
    length, count = totals if batch.group is None else of_each_worker(totals, batch.group).sum(0)
    is_valid = length < largest_norm(state.basis.dtype)
    counts = is_valid & (count > 0)
    state.skipped_share = state.skipped_share.lerp((~is_valid).double(), NEWEST_BATCH)
    state.samples_seen = state.samples_seen + count.long() * counts
    state.updates_seen = state.updates_seen + counts
    state.input_eps = state.input_eps.maximum(counts.double() * epsilon(rows.dtype))
    repeats = is_valid.long().expand(rows.shape[-2])
    return replace(batch, rows=rows.where(is_valid, 0), repeats=repeats, may_wait=False)


def _clean_and_add(state: State, options: Options, batches: list[Batch]) -> None:
    """Add the last rows that have been counted, in pieces whose missing values are filled in."""
    add_piece = add_in_steps if options.goes_in_steps else add
    later = sum([batch.all_rows for batch in batches])
    # A piece has eight rows for each direction, beside which a sketch's eigenproblem is cheap.
    least = max(LEAST_PIECE, 8 * state.capacity, 2 * state.queue.shape[-2])
    for batch in batches:
        # A few rows are added exactly. They, and the steps, need the rows dense and in one place.
        is_spread = batch.may_wait and (batch.group is not None or not batch.is_dense)
        is_few = is_spread and (options.goes_in_steps or batch.all_rows <= few_rows(state.capacity))
        batch = batch.gathered() if is_few and batch.group is not None else batch
        batch, fill = prepare_filling(state, options, batch) if options.allow_nan else (batch, None)
        is_whole = starts_exactly(state, options, batch)
        is_narrow = state.is_full or state.capacity == options.num_features
        stays_sparse = not (batch.is_dense or is_few or is_whole or is_narrow)
        pieces = [batch] if stays_sparse else batch.pieces(batch.all_rows if is_whole else least)
        for piece in pieces:
            later -= piece.all_rows
            filled = piece if fill is None else fill(piece)
            add_piece(state, options, replace(filled, later_rows=later))
