"""Adding rows with ``robust``, ``autocorrelated`` or ``detect_changes``.

Each judges rows by the components, so the rows go in steps, between which those are renewed. A step
cleans its rows, notes their autocorrelation, adds them, and looks for a change. Streams take turns,
since each may leave rows out or start again by itself.
"""

import math

import torch
from torch import Tensor

from ...operators.deterministic import running_sum
from ...operators.precision import double_dtype, widened
from ...rules.noise import Sampling
from ..batches import Batch, exact_dtype
from ..estimation import add, estimate
from ..state import Layout, Options, State
from . import autocorrelation, outliers
from .changes import LEAST_SIDE, MOST_WATCHED, find_change
from .outliers import SubspaceModel

#: The last rows are kept as they came, so that a stream can start again from them.
RECENT_ROWS = 256
_YOUNG = RECENT_ROWS // 2  # up to this age, an outlier makes a stream fit all its rows anew
_LONGEST = 4 * RECENT_ROWS  # rows of a step, and of the memory of the residuals' scales
#: Rows between two looks for a change: at most, and at least.
CHANGE_STEP, _LOOK_STRIDE = 64, 8
_LEARNT = (
    *("running_cov", "float32_trace", "weight", "squared_weight", "rows_held", "width"),
    *("eigenvalues", "trace", "running_var", "lost_variance", "disputed_since"),
    *("octaves", "block_sums", "rows_summed"),
)


def layout(streams: tuple[int, ...], options: Options, dtype: torch.dtype) -> Layout:
    """The buffers that these options add."""
    real, wide, features = torch.float64, double_dtype(dtype), options.num_features
    shapes: Layout = {"first_row": ((), real)} if options.goes_in_steps else {}
    if options.robust or options.detect_changes:
        shapes |= {"recent_rows": ((RECENT_ROWS, features), wide), "rows_recorded": ((), real)}
        shapes |= dict.fromkeys(("recent_weights", "recent_outliers"), ((RECENT_ROWS,), real))
    if options.robust:
        shapes["residual_scales"] = ((features + 2,), dtype.to_real())
    if options.autocorrelated:
        shapes |= autocorrelation.layout(features, options.half_life, wide)
    return {name: ((*streams, *shape), kind) for name, (shape, kind) in shapes.items()}


def add_in_steps(state: State, options: Options, batch: Batch) -> None:
    """Add a dense ``batch``. Repeats count as weights here."""
    rows, seen = batch.rows, state.number("samples_seen") - batch.later_rows - batch.all_rows
    if batch.origin is not None:
        is_single = state.number("input_eps") >= torch.finfo(torch.float32).eps
        rows = (rows if is_single else widened(rows)) + batch.origin
    rows = rows.to(exact_dtype(rows, state.basis.dtype))
    weights = torch.ones_like(rows[..., 0].real, dtype=torch.float64)
    for factor in (batch.repeats, batch.weights):
        weights = weights if factor is None else weights * factor
    members = state.members()
    for member, *own in zip(
        members, *((x if state.streams else [x]) for x in (rows, weights)), strict=True
    ):
        _Steps(member, options, seen).take_all(*own)
    state.join(members)


def merge_steps(state: State, options: Options, other: State) -> None:
    """Join these options' buffers. The recent rows go on only if there were none before."""
    names = layout(state.streams, options, state.basis.dtype)
    if not state.number("samples_seen"):
        for name in names:
            setattr(state, name, getattr(other, name).to(getattr(state, name).dtype))
        return
    if options.autocorrelated:
        state.octaves = state.octaves + other.octaves
    if "rows_recorded" in names:
        state.rows_recorded = torch.zeros_like(state.rows_recorded)


class _Steps:
    """Those of one stream, which has been offered ``seen`` rows."""

    def __init__(self, state: State, options: Options, seen: int) -> None:
        self.state, self.options, self.seen = state, options, seen
        self._memory = min(max(options.half_life or math.inf, 2 * LEAST_SIDE), _LONGEST)
        # Outliers are a new normal once they outnumber the others by this many.
        self._run = LEAST_SIDE if options.detect_changes else min(self._memory // 2, _YOUNG)

    @property
    def age(self) -> int:
        """The rows since it last started."""
        return self.seen - round(float(self.state.first_row))

    def take_all(self, rows: Tensor, weights: Tensor) -> None:
        state, options, start = self.state, self.options, 0
        while start < len(rows):
            step = slice(start, start + self._step_length())
            own, own_weights, before, start = rows[step], weights[step], self.seen, step.stop
            if not (counts := own_weights > 0).all():  # as in an outage of all sensors
                self.seen += int((~counts).sum())
                own, own_weights = own[counts], own_weights[counts]
            if not len(own):
                continue
            if self._is_stale():
                estimate(state, options)
            if options.robust:
                self._take_robustly(own, own_weights)
            else:
                self._remember(own, own_weights)
                self._add(own, own_weights)
            if options.detect_changes and self.seen // _LOOK_STRIDE > before // _LOOK_STRIDE:
                self._look_for_a_change()
        if options.robust and self.age >= _LONGEST and float(state.rows_held) < 0.8 * self.age:
            state.warnings += ("left out",) * bool(self._recent_outliers(RECENT_ROWS).any())

    def _step_length(self) -> int:
        """How many rows may be judged by the same components."""
        if self.options.detect_changes:
            return CHANGE_STEP
        if self.seen < _YOUNG:
            return RECENT_ROWS - self.seen
        return int(min(self.seen, _LONGEST, max(3 * self._memory, RECENT_ROWS)))

    def _is_stale(self) -> bool:
        """Whether the rows have doubled since the last estimate, or the memory is all new."""
        held = float(self.state.rows_held)
        new = held - float(self.state.rows_renewed)
        return new > 0 and new >= min(held / 2, 2 * (self.options.half_life or math.inf))

    def _model(self, most: int | None = None) -> SubspaceModel:
        most = self.options.num_features // 2 if most is None else most
        return SubspaceModel.of(self.state, self.options.scale, most)

    def _add(self, rows: Tensor, weights: Tensor, kept: Tensor | None = None) -> None:
        if kept is not None and not kept.all():
            rows, weights = rows[kept], weights[kept]
        if len(rows):
            if self.options.autocorrelated:
                autocorrelation.record(self.state, rows, self._model(), self.options.decay_rate)
            add(self.state, self.options, Batch(rows, weights=weights))

    def _remember(self, rows: Tensor, weights: Tensor, are_outliers: Tensor | None = None) -> None:
        """Count the rows as seen, and put them among the recent ones."""
        state, count = self.state, min(len(rows), RECENT_ROWS)
        self.seen += len(rows)
        if self.options.robust or self.options.detect_changes:
            flags = torch.zeros_like(weights) if are_outliers is None else are_outliers
            new = {"recent_rows": rows, "recent_weights": weights, "recent_outliers": flags}
            for name, values in new.items():
                old = getattr(state, name)
                setattr(state, name, torch.cat([old[count:], values[-count:].to(old.dtype)]))
            state.rows_recorded = (state.rows_recorded + count).clamp_max(RECENT_ROWS)

    def _recent(self, count: int) -> slice:
        """The slots of the last ``count`` rows, or of as many as are held."""
        return slice(RECENT_ROWS - min(count, round(float(self.state.rows_recorded))), None)

    def _recent_outliers(self, count: int) -> Tensor:
        return self.state.recent_outliers[self._recent(count)] > 0.5

    def _take_robustly(self, rows: Tensor, weights: Tensor) -> None:
        state, age = self.state, self.age
        has_doubled = (age + len(rows)).bit_length() > age.bit_length()
        is_young = age < outliers.LEAST_ROWS or (age < _YOUNG and has_doubled)
        may_refit = is_young and age <= float(state.rows_recorded)  # merged rows aren't recent
        if may_refit and age < _YOUNG // 4:
            return self._refit_with(rows, weights)
        model = self._model()
        scales = outliers.floored(state.residual_scales, model)
        screened = outliers.screen(rows, model, scales)
        are_outliers = screened.are_outliers(scales)
        if may_refit and not screened.is_clean(are_outliers):
            return self._refit_with(rows, weights)
        taken, run = self._until_a_run(are_outliers)
        share = -math.expm1(-len(rows) / min(self._memory, max(age, 1)))
        state.residual_scales = outliers.adapted(scales, screened, share)
        self._remember(rows[:taken], weights[:taken], are_outliers[:taken])
        self._add(screened.cleaned(rows, model)[:taken], weights[:taken], ~are_outliers[:taken])
        if run:
            self._accept(run, self._recent_outliers(run))
        if taken < len(rows):
            self._take_robustly(rows[taken:], weights[taken:])

    def _refit_with(self, rows: Tensor, weights: Tensor) -> None:
        self._remember(rows, weights)
        self._start_again(self.age)

    def _until_a_run(self, are_outliers: Tensor) -> tuple[int, int]:
        """The rows up to where outliers have become the rule, and the length of that run.

        It is the CUSUM of Page (1954), of +1 for an outlier and -1 for another row.
        """
        if are_outliers.sum() + self.state.recent_outliers.sum() < self._run:
            return len(are_outliers), 0
        earlier = self._recent_outliers(self.age)
        votes = torch.cat([earlier.new_zeros(1), earlier, are_outliers]).long()
        sums = running_sum(2 * votes - 1, 0).cpu()
        lowest, starts = sums.cummin(0)
        is_run = (sums - lowest >= self._run)[len(earlier) + 1 :]
        if not is_run.any():
            return len(are_outliers), 0
        taken = int(is_run.long().argmax()) + 1
        end = len(earlier) + taken
        return taken, end - int(starts[end])

    def _accept(self, count: int, are_new: Tensor | bool) -> None:
        """Judge the last rows by each other, and add those that pass, if they ``are_new``."""
        state, slots = self.state, self._recent(count)
        rows = state.recent_rows[slots]
        cleaned, are_outliers = outliers.robust_fit(rows, state.basis.dtype, self.options.scale)
        self._add(cleaned, state.recent_weights[slots], ~are_outliers & are_new)
        flags = (are_outliers & are_new).double()
        state.recent_outliers = torch.cat([state.recent_outliers[: slots.start], flags])
        estimate(state, self.options)
        state.residual_scales = outliers.first_scales(cleaned[~are_outliers], self._model())

    def _start_again(self, count: int) -> None:
        """From the last ``count`` rows. The basis stays, so that components keep their signs."""
        state, slots = self.state, self._recent(count)
        for name in _LEARNT:
            if hasattr(state, name):
                setattr(state, name, torch.zeros_like(getattr(state, name)))
        state.assign("first_row", [self.seen - count])
        if self.options.robust:
            return self._accept(count, True)
        self._add(state.recent_rows[slots], state.recent_weights[slots])
        estimate(state, self.options)

    def _look_for_a_change(self) -> None:
        estimate(state := self.state, self.options)
        rows = state.recent_rows[self._recent(self.age)]
        places = torch.arange(len(rows), 0, -1, device=rows.device)
        if self.options.robust:
            model, kept = self._model(), ~self._recent_outliers(self.age)
            screened = outliers.screen(rows, model, outliers.floored(state.residual_scales, model))
            cleaned = screened.cleaned(rows, model)
            # A column that is off in most of the last rows has moved, and is no outlier.
            has_moved = 2 * (cleaned != rows)[-LEAST_SIDE:].sum(0) > LEAST_SIDE
            rows, places = rows.where(has_moved, cleaned)[kept], places[kept]
        model = self._model(min(self._strong_components(), MOST_WATCHED))
        if (start := find_change(model.deviations(rows), model)) is not None:
            self._start_again(int(places[start]))

    def _strong_components(self) -> int:
        """Those over twice the noise's edge. Weaker ones have grown from these rows' noise."""
        state, rank = self.state, round(float(self.state.current_rank))
        samples = state.weight**2 / state.squared_weight.clamp_min(1e-300)
        values, noise = (
            state.eigenvalues[:rank],
            Sampling(round(float(samples)), state.basis.shape[1]),
        )
        return int((values > 2 * noise.white_edge(float(state.trace - values.sum()), rank)).sum())
