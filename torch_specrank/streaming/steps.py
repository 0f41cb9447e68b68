"""A batch's way with ``robust``, ``autocorrelated`` or ``detect_changes``.

Each judges rows by the components, so the batch goes in steps, between which those are renewed:
clean the rows, note their autocorrelation, add them, and look for a change. Streams take turns.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..operators.deterministic import running_sum
from ..operators.precision import double_dtype, widened
from ..rules.noise import Sampling
from . import outliers
from .autocorrelation import BLOCKS, octave_count
from .batches import Batch, exact_dtype, narrowed
from .buffers import Buffers, Layout
from .changes import MOST_WATCHED, find_change
from .covariance.base import Covariance
from .member import Member
from .options import Options
from .pace import CHANGE_STEP, Solve
from .recent import RECENT_ROWS, Recent

#: Until a stream has so many rows, a wild one makes it fit them all anew when they have doubled.
YOUNG = RECENT_ROWS // 2
_LONGEST_STEP = 1024
_LOOK_STRIDE = 8  # rows between two looks for a change, at least
# Wild rows are a change once they outnumber the others by half a half-life, within these bounds.
_LEAST_RUN, _MOST_RUN = 20, RECENT_ROWS // 2
_LONGEST_MEMORY = 1024  # of the residuals' scales, which is else a half-life
_WATCHED_OVER_EDGE = 2.0  # a weaker component fades within a half-life by itself


def layout(streams: tuple[int, ...], options: Options, dtype: torch.dtype) -> Layout:
    """The buffers that these options add."""
    real, wide, features = torch.float64, double_dtype(dtype), options.num_features
    shapes: Layout = {}
    if options.goes_in_steps:
        shapes |= dict.fromkeys(("rows_left_out", "first_row", "rows_renewed"), ((), real))
    if options.robust or options.detect_changes:
        shapes["recent_rows"] = ((RECENT_ROWS, features), wide)
        shapes["rows_recorded"] = ((), real)
        shapes |= dict.fromkeys(("recent_weights", "recent_wild"), ((RECENT_ROWS,), real))
    if options.robust:
        shapes["residual_scales"] = ((features + 2,), dtype.to_real())
    if options.autocorrelated:
        octaves = (octave_count(options.half_life), features)
        shapes |= {"octaves": ((2, *octaves), real), "pending_sums": (octaves, wide)}
        shapes["block_sums"] = ((BLOCKS, features), wide)
        shapes |= {"autocorrelation": ((2,), real), "rows_summed": ((), real)}
    return {name: ((*streams, *shape), kind) for name, (shape, kind) in shapes.items()}


def add_in_steps(
    batch: Batch, buffers: Buffers, options: Options, form: type[Covariance], seen: int
) -> None:
    """A batch that follows ``seen`` rows."""
    members = [Steps(Member(each, options, form, seen)) for each in buffers.members()]
    count, start, given = batch.rows.shape[-2], 0, batch.sample_weight
    is_single = bool(buffers.input_eps >= torch.finfo(torch.float32).eps)
    while start < count:
        length = min(_step_length(options, seen + start), count - start)
        rows = narrowed(batch.rows, start, length).to_dense()
        if batch.origin is not None:
            rows = (rows if is_single else widened(rows)) + batch.origin[..., None, :]
        rows = batch.fill(rows) if batch.fill else rows.to(exact_dtype(rows, buffers.basis.dtype))
        for steps, own in zip(members, rows if buffers.streams else [rows], strict=True):
            steps.take(own, None if given is None else given[start : start + length])
        start += length


def merge_steps(mine: Buffers, theirs: Buffers, is_empty: bool, names: Iterable[str]) -> None:
    """Join the buffers of these ``names``. The recent rows go on only if there were none."""
    for name in names if is_empty else {"rows_left_out", "octaves"}.intersection(names):
        getattr(mine, name).add_(getattr(theirs, name).to(mine.basis.device))
    if not is_empty and hasattr(mine, "rows_recorded"):
        mine.rows_recorded.zero_()


def _step_length(options: Options, seen: int) -> int:
    """How many rows may be judged by the same components."""
    if options.detect_changes:
        return CHANGE_STEP
    if seen < YOUNG:
        return 2 * YOUNG - seen
    return int(min(seen, _LONGEST_STEP, max(3 * (options.half_life or math.inf), RECENT_ROWS)))


class Steps:
    """One member's."""

    def __init__(self, member: Member) -> None:
        self.member, self.buffers, self.options = member, member.buffers, member.options
        self._recent = Recent(self.buffers)
        self._memory = min(max(self.options.half_life or math.inf, 2 * _LEAST_RUN), _LONGEST_MEMORY)
        self._run = _LEAST_RUN if self.options.detect_changes else min(self._memory // 2, _MOST_RUN)

    def take(self, rows: Tensor, weights: Tensor | None) -> None:
        member, options, before = self.member, self.options, self.member.seen
        if self._is_stale():
            self._renew(Solve.ON_CHANGE)
        if options.robust:
            self._take_robustly(rows, weights)
        else:
            member.seen += len(rows)
            member.add(rows, weights)
            if options.detect_changes:
                self._recent.put(rows, weights)
        if options.detect_changes and member.seen // _LOOK_STRIDE > before // _LOOK_STRIDE:
            self._look_for_a_change()

    def _is_stale(self) -> bool:
        """Whether the rows have doubled since the last estimate, or the memory is all new."""
        renewed = max(float(self.buffers.rows_renewed), float(self.buffers.rows_estimated))
        new = self.member.seen - renewed
        return new > 0 and new >= min(self.member.age / 2, 2 * (self.options.half_life or math.inf))

    def _renew(self, solve: Solve = Solve.ALWAYS) -> None:
        self.member.estimate(solve)
        self.buffers.rows_renewed.fill_(self.member.seen)

    def _take_robustly(self, rows: Tensor, weights: Tensor | None) -> None:
        member, age = self.member, self.member.age
        has_doubled = (age + len(rows)).bit_length() > age.bit_length()
        is_young = age < outliers.LEAST_ROWS or (age < YOUNG and has_doubled)
        may_refit = is_young and age <= self._recent.end  # merged rows are not among the recent
        if may_refit and age < YOUNG // 4:
            return self._refit_with(rows, weights)
        model = member.model(rows.shape[1] // 2)
        scales = outliers.floored(self.buffers.residual_scales, model)
        screened = outliers.screen(rows, model, scales)
        are_wild = screened.are_wild(scales)
        if may_refit and not screened.is_clean(are_wild):
            return self._refit_with(rows, weights)
        taken, run = self._until_a_run(are_wild)
        share = -math.expm1(-len(rows) / min(self._memory, age))
        self.buffers.residual_scales.copy_(outliers.adapted(scales, screened, share))
        parts = (None, None) if weights is None else (weights[:taken], weights[taken:])
        member.seen += taken
        self._recent.put(rows[:taken], parts[0], are_wild[:taken])
        member.add(screened.cleaned(rows, model)[:taken], parts[0], ~are_wild[:taken])
        if run:
            self._accept(run, self._recent.are_wild(run))
        if taken < len(rows):
            self._take_robustly(rows[taken:], parts[1])

    def _refit_with(self, rows: Tensor, weights: Tensor | None) -> None:
        self.member.seen += len(rows)
        self._recent.put(rows, weights)
        self._start_again(self.member.age)

    def _until_a_run(self, are_wild: Tensor) -> tuple[int, int]:
        """The rows up to where the wild ones have become the rule, and the length of that run.

        It is Page's CUSUM of +1 for a wild row, and -1 for another.
        """
        if are_wild.sum() + self.buffers.recent_wild.sum() < self._run:
            return len(are_wild), 0
        earlier = self._recent.are_wild(self.member.age)
        votes = torch.cat([earlier.new_zeros(1), earlier, are_wild]).long()
        sums = running_sum(2 * votes - 1, 0).cpu()
        lowest, starts = sums.cummin(0)
        is_run = (sums - lowest >= self._run)[len(earlier) + 1 :]
        if not is_run.any():
            return len(are_wild), 0
        taken = int(is_run.long().argmax()) + 1
        end = len(earlier) + taken
        return taken, end - int(starts[end])

    def _accept(self, count: int, are_new: Tensor | bool) -> None:
        """Judge the last rows by each other, and add those that pass, if they ``are_new``."""
        rows, weights = self._recent.rows(count)
        cleaned, are_wild = outliers.robust_fit(rows, self.buffers.basis.dtype, self.options.scale)
        self.member.add(cleaned, weights, ~are_wild & are_new)
        self._recent.mark(are_wild & are_new)
        self._renew()
        model = self.member.model(rows.shape[1] // 2)
        self.buffers.residual_scales.copy_(outliers.first_scales(cleaned[~are_wild], model))

    def _start_again(self, count: int) -> None:
        """From the last ``count`` rows."""
        self.member.restart(self.member.seen - count)
        if self.options.robust:
            return self._accept(count, True)
        self.member.add(*self._recent.rows(count))
        self._renew()

    def _look_for_a_change(self) -> None:
        self._renew(Solve.ON_CHANGE)
        member, (rows, _) = self.member, self._recent.rows(self.member.age)
        places = torch.arange(len(rows), 0, -1, device=rows.device)
        if self.options.robust:
            model = member.model(rows.shape[1] // 2)
            scales = outliers.floored(self.buffers.residual_scales, model)
            kept = ~self._recent.are_wild(member.age)
            rows = outliers.screen(rows, model, scales).cleaned(rows, model)[kept]
            places = places[kept]
        model = member.model(min(self._strong_components(), MOST_WATCHED))
        if (start := find_change(model.deviations(rows), model)) is not None:
            self._start_again(int(places[start]))

    def _strong_components(self) -> int:
        """The weak ones have grown from the noise of just these rows, and would seem to be new."""
        buffers, rank = self.buffers, round(float(self.buffers.current_rank))
        values, samples = buffers.eigenvalues[:rank], buffers.weight**2 / buffers.squared_weight
        noise = Sampling(round(float(samples)), self.options.num_features)
        edge = noise.white_edge(float(buffers.trace - values.sum()), rank)
        return int((values > _WATCHED_OVER_EDGE * edge).sum())
