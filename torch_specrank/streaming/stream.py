"""A stream's covariance and its ranks: adding what waits, estimating, and reading."""

from dataclasses import replace

import torch
from torch import Tensor

from ..operators.autocorrelation import neighbour_slices
from .batches import Batch
from .buffers import Buffers, Status
from .components import store
from .covariance.base import Covariance
from .covariance.forms import FORMS
from .covariance.summary import Summary
from .doubts import doubts
from .estimation import choose_ranks, keep_ranks
from .filling import with_filling
from .notes import Notes
from .notices import Notices
from .options import Options
from .pace import Costs, Solve, is_up_to_date, when_to_solve
from .skipping import warn_of_skips
from .steps import add_in_steps, layout, merge_steps
from .waiting import Queue
from .workers import default_group


class Stream:
    """The work of one call on a module, whose buffers hold all that lasts."""

    def __init__(
        self, buffers: Buffers, options: Options, form: str, notes: Notes, notices: Notices
    ) -> None:
        self.buffers, self.options, self.form = buffers, options, FORMS[form]
        self.notes, self.notices = notes, notices

    def covariance(self, status: Status) -> Covariance:
        return self.form(self.buffers, self.options, status)

    def costs(self, status: Status) -> Costs:
        return self.form.costs(self.options, status.widths)

    def read(self, thorough: bool = False) -> Status:
        """The status, once it is as up to date as ``every`` asks; or wholly, if ``thorough``."""
        options, status = self.options, Status.of(self.buffers)[0]
        is_behind = options.every in (None, 1) and not is_up_to_date(status)
        if status.solved != status.rows and (thorough or is_behind):
            self._estimate(self.with_queue(status), thorough, is_read=True)
            status = self._after_a_read()
        self.notes.is_stale = status.estimated != status.rows
        warn_of_skips(status, self.notices)
        return status

    def flushed(self) -> Covariance:
        """The covariance of all rows."""
        status = Status.of(self.buffers)[0]
        if status.waiting:
            self.settle(self.with_queue(status), False)
            status = Status.of(self.buffers)[0]
        return self.covariance(status)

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
        is_empty = not mine.status.rows
        self.count(mine.status, rows, theirs.status.input_eps)
        mine.merge(theirs)
        if self.options.goes_in_steps:
            names = layout(buffers.streams, self.options, buffers.basis.dtype)
            merge_steps(buffers, other.buffers, is_empty, names)
            mine.status.left_out = buffers.rows_left_out.tolist()
        self._estimate(mine, thorough=True)
        self._after_a_read()

    def count(self, status: Status, rows: int, eps: float) -> None:
        """New rows count as waiting until the covariance has them."""
        status.rows, status.waiting = status.rows + rows, status.waiting + rows
        self.buffers.samples_seen.fill_(status.rows)
        if eps > status.input_eps:
            status.input_eps = eps
            self.buffers.input_eps.fill_(eps)

    def with_queue(self, status: Status, more: Tensor | None = None) -> Covariance:
        """The covariance, once the rows that count as waiting have been added to it."""
        if not status.waiting:
            return self.covariance(status)
        queue = Queue(self.buffers, self.notes)
        batch = queue.batch(status.waiting - (0 if more is None else more.shape[-2]), more)
        lacks = self.options.allow_nan and bool(self.buffers.running_missing.any())
        covariance = self.with_batch(status, batch, lacks, may_wait=True)
        queue.clear(status.waiting)
        return covariance

    def with_batch(self, status: Status, batch: Batch, lacks: bool, may_wait: bool) -> Covariance:
        """The same for rows that are at hand, of which some entries may be missing."""
        covariance = self.covariance(status)
        self._note_neighbours(batch.rows)
        batch = with_filling(batch, covariance, may_wait) if lacks else batch
        if not self.options.goes_in_steps:
            covariance.add(batch)
            return covariance
        add_in_steps(batch, self.buffers, self.options, self.form, status.rows - status.waiting)
        self.notes.summaries = None
        return self.covariance(replace(Status.of(self.buffers)[0], waiting=0))

    def settle(self, covariance: Covariance, due: bool) -> None:
        """After rows have been added: estimate if that is due, or costs nothing more."""
        options, status = self.options, covariance.status
        if due or (options.every is None and not self.costs(status).solve):
            self._estimate(covariance)
        else:
            keep_ranks(covariance)

    def _estimate(
        self, covariance: Covariance, thorough: bool = False, is_read: bool = False
    ) -> None:
        buffers, options, status = self.buffers, self.options, covariance.status
        costs = self.costs(status)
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

    def _note_neighbours(self, rows: Tensor) -> None:
        """Only for a stream that ``autocorrelated`` could help."""
        options = self.options
        if options.autocorrelated or options.fixed_rank is not None:
            return
        may_advise = options.criterion.seeks_gap and rows.layout == torch.strided
        if may_advise and (slices := neighbour_slices(*rows.shape[-2:])):
            self.notes.neighbours = torch.stack([rows[..., at, slices[2]] for at in slices[:2]])

    def _after_a_read(self) -> Status:
        """Workers must go on expecting the same, or they would not take the same way."""
        status, self.notes.has_read = Status.of(self.buffers)[0], True
        if default_group(self.options.distributed) is None:
            self.notes.expected = status
        return status
