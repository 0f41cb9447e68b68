"""A batch's way in: check it, note what is missing, ask the pace, and queue it or add it."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.precision import compute_dtype
from .batches import (
    NOT_FINITE,
    Batch,
    InvalidBatchError,
    largest_squares,
    precision_of,
    sum_of_squares,
)
from .buffers import Status
from .filling import with_filling
from .missing import Imputer, MissingValues
from .outliers import LEAST_ROWS
from .pace import WATCHED_ROWS, Deadline, Residuals, deadline, is_due, watched_rows
from .shortcut import Shortcut
from .skipping import count_skip, count_taken, count_unseen
from .stream import Stream
from .waiting import Queue
from .weights import row_count
from .workers import adopt_estimate, all_rows, default_group, tally

_FILLED_ROWS = 4  # are watched for surprise, if they must be filled in for that


class Inspection(NamedTuple):
    """What the host learns about a batch."""

    rows: int  # of all workers
    squares: float
    has_missing: bool
    fading: float  # see MissingValues
    surprise: float  # of each row


class Intake:
    """One batch ``(..., rows, features)``. ``in_use`` says that it is about to be scored."""

    def __init__(
        self, stream: Stream, rows: Tensor, sample_weight: Tensor | None, in_use: bool
    ) -> None:
        self.stream, self.rows, self.sample_weight = stream, rows, sample_weight
        self.buffers, self.options, self.notes = stream.buffers, stream.options, stream.notes
        self.in_use, self.group = in_use, default_group(self.options.distributed)
        self.queue = Queue(self.buffers, self.notes)
        self.can_wait = rows.is_cpu or stream.form.READS_TO_ADD or self.options.goes_in_steps
        #: Whether the host keeps from waiting for the device, as ``skip_invalid`` lets it.
        self.is_blind = self.options.skip_invalid and not self.can_wait
        is_watchable = self.group is None and not self.is_blind and rows.layout == torch.strided
        self.is_paced = self.options.every is None and is_watchable
        self.is_watched = in_use and not (self.options.robust or self.options.detect_changes)

    def run(self) -> bool:
        """Whether the batch was taken, or may have been."""
        rows, notes, group = self.rows, self.notes, self.group
        if group is None and not rows.shape[-2]:
            return True
        squares = sum_of_squares(rows, self.options.allow_nan)
        if group is not None:
            squares = tally(squares, rows.shape[-2], notes.has_read, group)
        missing = MissingValues.of(rows, self.buffers, group) if self.options.allow_nan else None
        notes.is_stale, notes.shortcut = True, None
        if self.is_blind and self._add_unseen(squares, missing):
            return True
        notes.expected = None
        status, found = self._inspect(squares, missing)
        is_valid = found.squares < largest_squares(self.buffers.basis.dtype)
        if is_valid and found.rows:
            self._take(status, found, missing)
        elif not is_valid:
            if not self.options.skip_invalid:
                raise InvalidBatchError(NOT_FINITE)
            count_skip(self.buffers, status, self.stream.notices)
        if self.is_blind:
            notes.expected = Status.of(self.buffers)[0]
        return is_valid

    def _inspect(self, squares: Tensor, missing: MissingValues | None) -> tuple[Status, Inspection]:
        """One wait for the device tells the host all that it decides by."""
        count = self.rows.shape[-2]
        newest = min(count, WATCHED_ROWS if missing is None else _FILLED_ROWS)
        gaps = () if missing is None else (missing.shares.sum(), missing.fading.min())
        misfit = self._misfit(newest) if self.is_paced and self.is_watched else ()
        status, (total, *numbers) = Status.of(self.buffers, squares, *gaps, *misfit)
        if self.group is not None:
            (total, count, *readers), self.notes.has_read = total, False
            if any(readers):
                adopt_estimate(self.buffers, readers.index(1), self.group)
                status = Status.of(self.buffers)[0]
        shares, fading = numbers[:2] if gaps else (0.0, 1.0)
        surprise = Residuals.surprise(numbers[-3:], newest) if misfit and status.estimated else 0.0
        return status, Inspection(int(count), total, shares > 0, fading, surprise)

    def _take(self, status: Status, found: Inspection, missing: MissingValues | None) -> None:
        stream, rows, count, weights = self.stream, self.rows, found.rows, self.sample_weight
        # Rows wait as deviations from the mean, which a wild first row would take far away.
        has_mean = status.rows >= (LEAST_ROWS if self.options.robust else 1)
        is_small = weights is None and has_mean and count <= self.queue.slots
        may_queue = self.is_paced and is_small and (missing is None or rows.is_cpu)
        if status.waiting and not may_queue:
            status = stream.flushed().status
        if missing is not None:
            status = self._record(missing, found.fading, status)

        costs = stream.costs(status)
        pace = deadline(self.options, status, costs, self.in_use)
        if found.surprise and (watched := watched_rows(status.rows, count, pace)):
            status.surprise += watched * found.surprise
            self.buffers.surprise.fill_(status.surprise)
        waiting = status.waiting
        stream.count(status, count if weights is None else row_count(weights), precision_of(rows))
        count_taken(self.buffers, status)
        due = is_due(self.options, status, costs, self.in_use or found.has_missing)

        if may_queue and not due and max(status.waiting, 2 * count - 1) < self.queue.slots:
            self.queue.put(rows, waiting)
            self._open_shortcut(status, pace)
        elif waiting:
            stream.settle(stream.with_queue(status, rows), due)
        else:
            batch = Batch(rows, None, weights, mean_square=found.squares / count, group=self.group)
            if self.group is not None and self.options.goes_in_steps:
                batch = Batch(all_rows(rows, self.group))
            may_wait = due or self.can_wait
            stream.settle(stream.with_batch(status, batch, found.has_missing, may_wait), due)

    def _add_unseen(self, squares: Tensor, missing: MissingValues | None) -> bool:
        """Unless an estimate may be due, add the batch without a wait; as nothing if invalid."""
        options, buffers, rows, known = self.options, self.buffers, self.rows, self.notes.expected
        is_unknown = self.group is not None and options.every is None  # the others' rows count
        if known is None or known.waiting or is_unknown or self.sample_weight is not None:
            return False
        expected = replace(known, rows=known.rows + rows.shape[-2], updates=known.updates + 1)
        if is_due(options, expected, self.stream.costs(known), self.in_use or options.allow_nan):
            return False
        total, count = (squares, rows.shape[-2]) if self.group is None else squares[:2]
        valid = count_unseen(buffers, total < largest_squares(buffers.basis.dtype), count)
        buffers.input_eps.clamp_(min=valid.double() * precision_of(rows))
        covariance = self.stream.covariance(expected)
        batch = Batch(rows, valid=valid, group=self.group)
        if missing is not None:
            covariance.fade(missing.fading.where(valid, 1))
            missing.record(buffers, valid)
            batch = with_filling(batch, covariance, may_wait=False)
        covariance.add(batch)
        self.notes.expected = expected
        return True

    def _record(self, missing: MissingValues, fading: float, status: Status) -> Status:
        missing.record(self.buffers, None)
        if fading == 1:
            return status
        self.stream.covariance(status).fade(missing.fading)
        return Status.of(self.buffers)[0]

    def _misfit(self, newest: int) -> tuple[Tensor, ...]:
        rows = self.rows[..., -newest:, :]
        if self.options.allow_nan:
            rows = Imputer(self.buffers, self.options.scale).filled(rows)
        # A queue of its own, since missing values may yet move the mean.
        return self._residuals().measure(Queue(self.buffers, self.notes).deviations(rows))

    def _residuals(self) -> Residuals:
        return self.notes.derived(self.buffers, Residuals, Residuals, self.buffers, self.options)

    def _open_shortcut(self, status: Status, pace: Deadline) -> None:
        dtype, buffers = self.rows.dtype, self.buffers
        is_plain = self.rows.is_cpu and dtype == compute_dtype(dtype) and not self.options.allow_nan
        if is_plain and not status.skipped_share and not buffers.basis.is_inference():
            residuals = self._residuals() if self.is_watched else None
            kind = (dtype, torch.strided, self.in_use)
            self.notes.shortcut = Shortcut(buffers, self.queue, status, pace, kind, residuals)
