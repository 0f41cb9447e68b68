"""A module that follows the rank of a stream."""

import math
import warnings
from typing import Any, get_args

import torch
from torch import Tensor

from ..arguments import Seed, as_seed, check_choice, check_half_life, checked_count
from ..operators.convert import as_tensor
from ..operators.precision import compute_dtype, full_precision, hosted
from ..rank.result import RankEstimate
from ..rank.strategy import Method, Settings
from ..rules.criterion import Capped, Criterion, Rule
from . import steps
from .batches import (
    NOT_FINITE,
    InvalidBatchError,
    batch_problem,
    by_stream,
    checked_weights,
    is_on_disk,
    largest_squares,
    row_slices,
    sum_of_squares,
    weighted,
)
from .buffers import layout
from .column_names import REORDERED, checksums, is_reordered
from .covariance.forms import FORMS, Form, cheaper_form
from .covariance.width import capacity_for
from .doubts import has_unknown_tail
from .intake import Intake
from .missing import with_nan
from .notices import MaxRankWarning
from .options import ITERATIVE
from .results import as_estimate, effective_ranks, rankme, singular_shares
from .running import RunningCovariance
from .state import is_recomputation, outside_graphs
from .stream import Stream
from .waiting import queue_slots
from .workers import default_group

__all__ = ["ON_DEMAND", "AdaptiveRank", "MaxRankWarning"]

#: An ``every`` that leaves the estimates to ``refresh()``.
ON_DEMAND = 2**62
_STEPS = ("robust", "autocorrelated", "detect_changes")
_GUESSED_SHARE = 0.25  # of the singular values' sum, from which effective_rank warns


class AdaptiveRank(RunningCovariance):
    """Follows the rank of the covariance of the rows that pass through it.

    In training mode ``forward`` observes ``x`` of shape ``(..., num_features)``. It always returns
    ``x`` itself, so the module fits anywhere in a network.

    Args:
        num_features: the width of a row.
        max_rank: the rank stops here, with one warning. It is capped at ``num_features``.
        half_life: in rows, whatever the batch size. ``None`` never forgets.
        num_streams: follow that many streams at once. Rows are then
            ``(..., num_streams, num_features)``, and every result gains a leading axis.
        covariance: ``"full"`` holds all of it, and ``"sketch"`` its leading eigenpairs. ``"auto"``
            takes the quicker one, unless the rule or the method needs all of it.
        method: of :func:`estimate_rank`, which runs on the full covariance.
        every: updates between estimates. By default the module sets its own pace, and any read
            brings it up to date. :meth:`refresh` makes an estimate at any time.
        distributed: sum each update over the default process group, so that all workers hold
            one state. All must then call ``update`` together; a batch may be empty.
        atol, rtol, energy, variance, rule: the threshold, on the covariance, as in
            :func:`estimate_rank`. By default, the main components.
        scale: bring each column to unit variance, by its running deviation.
        allow_nan: take NaN and masked entries for missing, and fill them in from the components.
        skip_invalid: pass over a batch with NaN, infinity or the wrong width, rather than raise.
            It warns once if that keeps happening.
        robust: leave out wild rows, and replace wild cells, unless they become the rule.
        autocorrelated: neighbouring rows are alike, so count only what they are worth.
        detect_changes: start again from the row at which components came or went; see
            :attr:`last_change`.
        seed: of the private random generator.
        device, dtype: of the basis and the products, which are never narrower than float32.
            Complex rows need a complex ``dtype``.

    Example:
        >>> tracker, mixing = sr.AdaptiveRank(200), torch.randn(7, 200)
        >>> for _ in range(4):
        ...     x = tracker(torch.randn(64, 7) @ mixing + torch.randn(64, 200))
        >>> tracker.rank
        7
    """

    def __init__(
        self,
        num_features: int,
        *,
        max_rank: int = 64,
        half_life: float | None = None,
        num_streams: int | None = None,
        covariance: Form = "auto",
        method: Method = "auto",
        every: int | None = None,
        distributed: bool = False,
        atol: float | None = None,
        rtol: float | None = None,
        energy: float | None = None,
        variance: float | None = None,
        rule: Rule | Capped = "auto",
        scale: bool = False,
        allow_nan: bool = False,
        skip_invalid: bool = False,
        robust: bool = False,
        autocorrelated: bool = False,
        detect_changes: bool = False,
        seed: Seed = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        num_features = checked_count("num_features", num_features)
        max_rank = checked_count("max_rank", max_rank)
        num_streams = checked_count("num_streams", num_streams)
        every = checked_count("every", every)
        check_choice("covariance", covariance, get_args(Form))
        Settings(method)
        check_half_life(half_life)
        criterion = Criterion(atol, rtol, energy, variance, rule)
        features, streams = num_features, () if num_streams is None else (num_streams,)
        most, form = min(max_rank, features), covariance
        capacity = capacity_for(most, features)
        if covariance == "auto":
            form = cheaper_form(math.prod(streams), features, capacity, criterion, method)
        if form == "sketch" and method in ITERATIVE:
            reason = f"method={method!r} has no work on a sketch, which holds its eigenvalues"
            warnings.warn(f"{reason}; pass covariance='full', or leave method out.", stacklevel=2)
        precision = compute_dtype(dtype or torch.get_default_dtype())
        slots = queue_slots(math.prod(streams), features, every, robust)
        shared = layout(streams, features, capacity, slots, precision)
        super().__init__(shared | FORMS[form].layout(streams, features, precision), device)
        self.num_features, self.max_rank, self.num_streams = features, most, num_streams
        self.criterion, self.half_life, self.method = criterion, half_life, method
        self.covariance, self.every = form, every
        self.distributed, self.scale, self.seed = distributed, scale, as_seed(seed)
        self.allow_nan, self.skip_invalid = allow_nan, skip_invalid
        self.robust, self.autocorrelated = robust, autocorrelated
        self.detect_changes = detect_changes
        self.needs_components = allow_nan or self.goes_in_steps
        self._add_states(steps.layout(streams, self, precision))
        # The form that "auto" happens to choose must not change what estimate() says.
        self._sees_past_cap = covariance == "full"

    @property
    def rank(self) -> Any:
        """An int, or a tensor for ``num_streams``. With ``every``, as of the last estimate."""
        ranks = self._read(Stream.read).ranks
        if self.num_streams is None:
            return ranks[0]
        return torch.tensor(ranks, device=self.format_version.device)

    @property
    def effective_rank(self) -> Any:
        """The exponential of the entropy of the normalised singular values (Roy and Vetterli).

        A float; with ``num_streams``, a tensor of them. A sketch knows only the sum of the
        variances beyond it, guesses how they fall, and warns if much rests on that.
        """
        ranks = self._read(self._effective_ranks)
        return float(ranks) if self.num_streams is None else self._delivered(ranks)

    @property
    def rankme(self) -> Any:
        """RankMe (Garrido and others, 2023): the effective rank of the rows as they came.

        They are neither centred nor scaled. It needs ``covariance="full"``. A float; with
        ``num_streams``, a tensor of them.
        """
        if self.covariance != "full":
            raise ValueError("RankMe needs the whole covariance; pass covariance='full'.")
        ranks = self._read(lambda stream: rankme(stream.flushed().buffers))
        return float(ranks) if self.num_streams is None else self._delivered(ranks)

    @property
    def last_change(self) -> Any:
        """The number of the first row after the last change, counting from 0; ``None`` before any.

        With ``num_streams`` it is a tensor, which holds -1 for those without one.
        """
        if not self.detect_changes:
            raise ValueError("The module doesn't look for changes; pass detect_changes=True.")
        first = self._read(Stream.flushed).buffers.first_row.round().long()
        if self.num_streams is None:
            return int(first) or None
        return self._delivered(first.masked_fill(first == 0, -1))

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            self._observe(x, in_use=False)
        return x

    def update(self, x: Any, *, sample_weight: Any = None) -> None:
        """Take in rows ``(..., num_features)``, dense, sparse or on disk, in either mode.

        In ``sample_weight``, integers count repeats of a row, and floats weigh it. A batch that
        raises leaves the state as it was.
        """
        if is_on_disk(x) and default_group(self.distributed) is None:
            self._update_in_slices(x, sample_weight)
        else:
            self._update(x, sample_weight, False)
        if not self.training and self.every is None:
            self._freeze()

    def refresh(self) -> None:
        """Estimate the rank and the components now, if rows have come since the last time."""
        self._read(Stream.read, True)

    def merge(self, other: "AdaptiveRank") -> None:
        """Add the rows that ``other`` has seen, as if both streams had run side by side."""
        if not isinstance(other, AdaptiveRank) or other.num_features != self.num_features:
            raise ValueError(f"Only a module of {self.num_features} features can be merged in.")
        for name in ("half_life", "scale", "num_streams", *_STEPS):
            if getattr(other, name) != getattr(self, name):
                raise ValueError(f"The two modules differ in {name}; give them the same.")
        if other.basis.is_complex() != self.basis.is_complex():
            raise ValueError("One module is complex and the other real; give them the same dtype.")
        if is_reordered(other.column_names.tolist(), self.column_names.tolist()):
            raise ValueError(REORDERED)
        self._read(Stream.merge, other._stream())

    def estimate(self) -> RankEstimate:
        """The rank with its threshold, gaps and density, in variances.

        With ``covariance="full"`` or an iterative ``method``, ``max_rank`` doesn't cap it.
        """
        estimate: RankEstimate = self._read(self._estimate)
        return estimate

    def extra_repr(self) -> str:
        streams = "" if self.num_streams is None else f", num_streams={self.num_streams}"
        form = f"covariance={self.covariance!r}, every={self.every}{streams}"
        form += "".join(f", {name}=True" for name in _STEPS if getattr(self, name))
        return f"{self.num_features}, max_rank={self.max_rank}, half_life={self.half_life}, {form}"

    @outside_graphs
    def _observe(self, x: Tensor, in_use: bool) -> None:
        if not is_recomputation():
            self._update(x, None, in_use)

    def _checked(self, x: Any) -> tuple[Tensor, str | None]:
        """``x`` as a tensor, and what keeps it from being rows of this module."""
        rows = with_nan(x) if self.allow_nan else as_tensor(x)
        names = None if rows is x else checksums(x)
        if names is not None and is_reordered(names, self.column_names.tolist()):
            return rows, REORDERED
        return rows, batch_problem(rows, self._buffers["running_mean"])  # type: ignore[arg-type]

    def _update(self, x: Any, sample_weight: Any, in_use: bool) -> Tensor | None:
        """``x`` as a tensor, unless it was skipped."""
        if torch._C._are_functorch_transforms_active():
            raise RuntimeError("A stream can't learn inside vmap or grad; call eval() on it first.")
        mean, (given, problem), weights = self._view().running_mean, self._checked(x), None
        if problem and not (self.skip_invalid or default_group(self.distributed)):
            raise InvalidBatchError(problem)
        if problem:  # infinity is skipped, and makes the other workers refuse their batches too
            given = mean.new_full((1, *mean.shape), math.inf)
        rows = by_stream(hosted(given.detach() if given.requires_grad else given), mean)
        if sample_weight is not None and not problem:
            if default_group(self.distributed):
                raise ValueError("sample_weight doesn't go with distributed=True; use merge.")
            rows, weights = weighted(rows, sample_weight)
            weights = weights.double() if self.goes_in_steps else weights  # repeats have no order
        shortcut = self._notes.shortcut
        if shortcut is None or weights is not None or not shortcut.takes(rows, in_use):
            try:
                with full_precision(mean.device):
                    if not Intake(self._stream(), rows, weights, in_use).run():
                        return None
            except InvalidBatchError as error:
                raise InvalidBatchError(problem or str(error)) from None
        if given is not x and (names := checksums(x)):
            self.column_names.copy_(self.column_names.new_tensor(names))
        return None if problem else given

    def _update_in_slices(self, x: Any, sample_weight: Any) -> None:
        """A fault in a late slice must change nothing, so they are checked first, if need be."""
        parts, is_empty = row_slices(x), not self.samples_seen
        if sample_weight is not None:
            count = math.prod(x.shape[: -self.running_mean.ndim])
            sample_weight = checked_weights(sample_weight, count).view(x.shape[0], -1)
        for part in () if self.skip_invalid or is_empty else parts:
            rows, problem = self._checked(x[part])
            squares = math.inf if problem else sum_of_squares(rows.flatten(0, -2), self.allow_nan)
            if not squares < largest_squares(self.basis.dtype):
                raise InvalidBatchError(problem or NOT_FINITE)
        try:
            for part in parts:
                self._update(x[part], None if sample_weight is None else sample_weight[part], False)
        except InvalidBatchError:
            if is_empty:
                self.reset()
            raise

    def _estimate(self, stream: Stream) -> RankEstimate:
        if not stream.read().rows:
            raise ValueError("The module has seen no data yet; call update(x) first.")
        summaries, status = stream.summaries(), stream.read()
        ranks = status.ranks if status.estimated else None
        is_capped, neighbours = not self._sees_past_cap, self._notes.neighbours
        return as_estimate(summaries, ranks, self, stream.buffers, is_capped, neighbours)

    def _effective_ranks(self, stream: Stream) -> Tensor:
        covariance = stream.flushed()
        if not covariance.status.rows:
            return torch.zeros(stream.buffers.streams, dtype=torch.float64, device="cpu")
        summaries = covariance.spectra()
        shares = singular_shares(summaries)
        for summary, own in zip(summaries, shares, strict=True):
            known = len(summary.spectrum.values)
            if own[known:].sum() > _GUESSED_SHARE and has_unknown_tail(
                summary.spectrum, known // 2
            ):
                self.notices.give("guessed effective rank")
        return effective_ranks(shares)
