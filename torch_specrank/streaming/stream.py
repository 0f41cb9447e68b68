"""A batch's way: check it, let it wait, fill it in, add it, and estimate if that is due."""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.distributed as dist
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
from .buffers import Buffers, Status
from .components import store
from .covariance.base import Covariance
from .covariance.forms import FORMS
from .covariance.summary import Summary
from .doubts import doubts
from .estimation import choose_ranks
from .filling import with_filling
from .missing import Imputer, MissingValues
from .notes import Notes
from .notices import Notices
from .options import Options
from .pace import (
    WATCHED_ROWS,
    Residuals,
    Solve,
    is_due,
    is_up_to_date,
    limits,
    watched_rows,
    when_to_solve,
)
from .shortcut import Shortcut
from .waiting import Queue
from .weights import row_count
from .workers import adopt_estimate, default_group, tally

# The newest batch's weight in the share of skipped ones, which five skips take over the limit.
_NEWEST_BATCH, _MOST_SKIPPED, _FORGOTTEN = 0.1, 0.4, 0.01


class Arrival(NamedTuple):
    """A batch, and what the device knows about it before the host has looked."""

    rows: Tensor  # (..., rows, features)
    sample_weight: Tensor | None
    group: "dist.ProcessGroup | None"
    #: The sum of its squares; with a group, the ``tally``.
    squares: Tensor
    missing: MissingValues | None


class Stream:
    """The work of one call on a module, whose buffers hold all that lasts."""

    def __init__(
        self, buffers: Buffers, options: Options, form: str, notes: Notes, notices: Notices
    ) -> None:
        self.buffers, self.options, self.form = buffers, options, FORMS[form]
        self.notes, self.notices = notes, notices

    def update(self, rows: Tensor, sample_weight: Tensor | None, in_use: bool) -> bool:
        """Whether ``rows`` were taken. ``in_use`` says that their scores are about to be."""
        options, notes = self.options, self.notes
        group = default_group(options.distributed)
        if group is None and not rows.shape[-2]:
            return True
        squares = sum_of_squares(rows, options.allow_nan)
        if group is not None:
            squares = tally(squares, rows.shape[-2], notes.has_read, group)
        missing = MissingValues.of(rows, self.buffers, group) if options.allow_nan else None
        arrival = Arrival(rows, sample_weight, group, squares, missing)
        notes.is_stale, notes.shortcut = True, None
        if not options.skip_invalid or self.form.READS_TO_ADD or rows.is_cpu:
            notes.expected = None
            return self._take(arrival, in_use, options.every is None and group is None)
        if self._add_unseen(arrival, in_use):
            return True
        is_taken = self._take(arrival, in_use, False)
        notes.expected = Status.of(self.buffers)[0]
        return is_taken

    def read(self, thorough: bool = False) -> Status:
        """The status, once it is as up to date as ``every`` asks; or wholly, if ``thorough``."""
        options, status = self.options, Status.of(self.buffers)[0]
        is_behind = options.every in (None, 1) and not is_up_to_date(status)
        if status.solved != status.rows and (thorough or is_behind):
            self._estimate(self._with_queue(status), thorough, is_read=True)
            status = self._after_a_read()
        self.notes.is_stale = status.estimated != status.rows
        self._note_skips(status.skipped_share)
        return status

    def flushed(self) -> Covariance:
        """The covariance of all rows."""
        status = Status.of(self.buffers)[0]
        if status.waiting:
            self._settle(self._with_queue(status), False)
            status = Status.of(self.buffers)[0]
        return self.form(self.buffers, self.options, status)

    def summaries(self) -> list[Summary]:
        """The spectra behind the present ranks."""
        status = self.read(thorough=self.options.every in (None, 1))
        if self.notes.summaries is not None and self.notes.summaries[0] == status.solved:
            return self.notes.summaries[1]
        summaries = self.flushed().summary(Solve.ALWAYS)
        assert summaries is not None
        return summaries

    def widen(self, width: int) -> int:
        """Hold that many eigenpairs if they are known, and return how many are held."""
        status = self.read()
        if status.estimated and min(status.widths) < width:
            pairs = self.flushed().leading(min(width + width // 4, self.buffers.capacity))
            store(self.buffers, pairs, status.ranks, status.ranks)
            status = self._after_a_read()
        return min(status.widths)

    def merge(self, other: "Stream") -> None:
        theirs, mine, buffers = other.flushed(), self.flushed(), self.buffers
        if not (rows := theirs.status.rows):
            return
        weight = other.buffers.weight.to(buffers.weight)
        share = (weight / (weight + buffers.weight))[..., None]
        buffers.running_missing.lerp_(other.buffers.running_missing.to(share), share)
        self._count(mine.status, rows, theirs.status.input_eps)
        mine.merge(theirs)
        self._estimate(mine, thorough=True)
        self._after_a_read()

    def _take(self, arrival: Arrival, in_use: bool, is_paced: bool) -> bool:
        """One wait for the device tells the host all that it decides by."""
        rows, sample_weight, group, squares, missing = arrival
        options, buffers, count = self.options, self.buffers, rows.shape[-2]
        queue = Queue(buffers, self.notes)
        is_paced = is_paced and rows.layout == torch.strided
        gaps = () if missing is None else (missing.shares.sum(), missing.fading.min())
        misfit = self._misfit(rows) if is_paced and in_use else ()
        status, (total, *numbers) = Status.of(buffers, squares, *gaps, *misfit)
        if group is not None:
            total, count, *readers = total
            status, count = self._agree(status, readers, group), int(count)
        if not total < largest_squares(buffers.basis.dtype):
            self._refuse(status)
            return False
        if not count:
            return True
        lacks, fading = numbers[:2] if gaps else (0.0, 1.0)
        may_queue = is_paced and sample_weight is None and status.rows and count <= queue.slots
        may_queue = may_queue and (missing is None or rows.is_cpu)
        if status.waiting and not may_queue:
            status = self.flushed().status
        if missing is not None:
            status = self._record(missing, fading, status)
        costs = self.form.costs(options, status.widths)
        pace = limits(options, status, costs, in_use)
        if misfit and status.estimated and (watched := watched_rows(status.rows, count, pace)):
            status.surprise += watched * Residuals.surprise(numbers[-3:], count)
            buffers.surprise.fill_(status.surprise)
        waiting, counted = (
            status.waiting,
            count if sample_weight is None else row_count(sample_weight),
        )
        self._count(status, counted, precision_of(rows.dtype))
        self._count_update(status)
        due = is_due(options, status, costs, in_use or lacks > 0)
        if may_queue and not due and max(status.waiting, 2 * count - 1) < queue.slots:
            queue.put(rows, waiting)
            is_plain = rows.is_cpu and rows.dtype == compute_dtype(rows.dtype)
            if is_plain and not (missing or status.skipped_share or buffers.basis.is_inference()):
                residuals = self._residuals() if in_use else None
                self.notes.shortcut = Shortcut(buffers, queue, status, pace, rows.dtype, residuals)
        elif waiting:
            self._settle(self._with_queue(status, rows), due)
        else:
            covariance = self.form(buffers, options, status)
            batch = Batch(rows, None, sample_weight, mean_square=total / count, group=group)
            may_wait = due or rows.is_cpu or self.form.READS_TO_ADD
            covariance.add(with_filling(batch, covariance, may_wait) if lacks else batch)
            self._settle(covariance, due)
        return True

    def _add_unseen(self, arrival: Arrival, in_use: bool) -> bool:
        """Unless an estimate may be due, add a batch without a wait; as nothing if invalid."""
        rows, sample_weight, group, squares, missing = arrival
        options, buffers, known = self.options, self.buffers, self.notes.expected
        is_unknown = group is not None and options.every is None  # the other workers' rows count
        if known is None or known.waiting or is_unknown or sample_weight is not None:
            return False
        expected = replace(known, rows=known.rows + rows.shape[-2], updates=known.updates + 1)
        costs = self.form.costs(options, known.widths)
        if is_due(options, expected, costs, in_use or options.allow_nan):
            return False
        total, count = (squares, rows.shape[-2]) if group is None else squares[:2]
        valid = total < largest_squares(buffers.basis.dtype)
        buffers.skipped_share.lerp_((~valid).double(), _NEWEST_BATCH)
        valid = valid & (count > 0)
        covariance, batch = (
            self.form(buffers, options, expected),
            Batch(rows, valid=valid, group=group),
        )
        if missing is not None:
            covariance.fade(missing.fading.where(valid, 1))
            missing.record(buffers, valid)
            batch = with_filling(batch, covariance, may_wait=False)
        covariance.add(batch)
        buffers.samples_seen.add_((valid * count).long())
        buffers.updates_seen.add_(valid)
        buffers.input_eps.clamp_(min=valid.double() * precision_of(rows.dtype))
        self.notes.expected = expected
        return True

    def _with_queue(self, status: Status, more: Tensor | None = None) -> Covariance:
        """The covariance, once the rows that count as waiting have been added to it."""
        covariance = self.form(self.buffers, self.options, status)
        if status.waiting:
            queue = Queue(self.buffers, self.notes)
            batch = queue.batch(status.waiting - (0 if more is None else more.shape[-2]), more)
            lacks = self.options.allow_nan and self.buffers.running_missing.any()
            covariance.add(with_filling(batch, covariance, may_wait=True) if lacks else batch)
            queue.clear(status.waiting)
        return covariance

    def _settle(self, covariance: Covariance, due: bool) -> None:
        """After rows have been added: estimate if that is due, or costs nothing more."""
        options, status = self.options, covariance.status
        if due or (options.every is None and not self.form.costs(options, status.widths).solve):
            self._estimate(covariance)
        elif (pairs := covariance.components(None)) is not None:
            store(self.buffers, pairs, status.ranks, status.ranks)

    def _estimate(
        self, covariance: Covariance, thorough: bool = False, is_read: bool = False
    ) -> None:
        buffers, options, status = self.buffers, self.options, covariance.status
        costs = self.form.costs(options, status.widths)
        solve = Solve.ALWAYS if thorough else when_to_solve(options, status, costs, is_read)
        summaries, found = choose_ranks(covariance, solve)
        buffers.rows_estimated.fill_(status.rows)
        buffers.surprise.zero_()
        if is_read and (summaries is not None or solve is not Solve.ON_CHANGE):
            buffers.rows_read.fill_(status.rows)
        if summaries is None:
            return
        buffers.rows_solved.fill_(status.rows)
        self.notes.summaries = (status.rows, summaries)
        # Last, since a warning may have been turned into an error.
        for topic in doubts(options, status, summaries, found):
            self.notices.give(topic, max_rank=options.max_rank)

    def _misfit(self, rows: Tensor) -> tuple[Tensor, ...]:
        rows = rows[..., -WATCHED_ROWS:, :]
        if self.options.allow_nan:
            rows = Imputer(self.buffers, self.options.scale).filled(rows)
        return self._residuals().measure(Queue(self.buffers, self.notes).deviations(rows))

    def _residuals(self) -> Residuals:
        return self.notes.derived(self.buffers, Residuals, Residuals, self.buffers, self.options)

    def _record(self, missing: MissingValues, fading: float, status: Status) -> Status:
        missing.record(self.buffers, None)
        if fading == 1:
            return status
        self.form(self.buffers, self.options, status).fade(missing.fading)
        return Status.of(self.buffers)[0]

    def _count(self, status: Status, rows: int, eps: float) -> None:
        """They count as waiting until the covariance has them."""
        status.rows, status.waiting = status.rows + rows, status.waiting + rows
        self.buffers.samples_seen.fill_(status.rows)
        if eps > status.input_eps:
            status.input_eps = eps
            self.buffers.input_eps.fill_(eps)

    def _count_update(self, status: Status) -> None:
        status.updates += 1
        self.buffers.updates_seen.fill_(status.updates)
        if share := status.skipped_share:
            self.buffers.skipped_share.fill_((1 - _NEWEST_BATCH) * share * (share > _FORGOTTEN))

    def _refuse(self, status: Status) -> None:
        if not self.options.skip_invalid:
            raise InvalidBatchError(NOT_FINITE)
        share = status.skipped_share + _NEWEST_BATCH * (1 - status.skipped_share)
        self.buffers.skipped_share.fill_(share)
        self._note_skips(share)

    def _note_skips(self, share: float) -> None:
        if share > _MOST_SKIPPED:
            self.notices.give("skipping")

    def _after_a_read(self) -> Status:
        """Workers must go on expecting the same, or they would not take the same way."""
        status, self.notes.has_read = Status.of(self.buffers)[0], True
        if default_group(self.options.distributed) is None:
            self.notes.expected = status
        return status

    def _agree(self, status: Status, readers: list[float], group: "dist.ProcessGroup") -> Status:
        self.notes.has_read = False
        if not any(readers):
            return status
        adopt_estimate(self.buffers, readers.index(1), group)
        return Status.of(self.buffers)[0]
