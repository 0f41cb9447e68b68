"""A module that follows the rank of a stream."""

import warnings
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..arguments import Seed, as_seed, check_choice, check_half_life, checked_count
from ..operators.precision import compute_dtype, delivered
from ..rank.result import RankEstimate
from ..rank.strategy import Method, Settings
from ..rules.breadth import Breadth
from ..rules.criterion import Capped, Criterion, Rule
from .batches import (
    REORDERED,
    is_reordered,
)
from .covariance import full
from .estimation import ITERATIVE, suits_full
from .module import RunningCovariance
from .preprocessing import steps
from .rank import CHEAP_WIDTH, width_for
from .results import effective_ranks, rank_estimate, rankme
from .schedule import queue_slots
from .state import State, layout
from .stateful import is_recomputation, outside_graphs
from .update import merge, refresh
from .warnings import MaxRankWarning, StreamWarnings

__all__ = ["AdaptiveRank", "MaxRankWarning"]

Form = Literal["auto", "sketch", "full"]
_STEPS = ("robust", "autocorrelated", "detect_changes")


class AdaptiveRank(RunningCovariance):
    """Follows the rank of the covariance of the rows that pass through it.

    In training mode ``forward`` observes ``x`` of shape ``(..., num_features)``. It always returns
    ``x`` itself, so the module fits anywhere in a network. Reading a result changes nothing, and
    is safe while another thread updates.

    Args:
        num_features: the width of a row.
        max_rank: the rank stops here, with one warning. It is capped at ``num_features``.
        min_rank: the rank is at least this, from the first estimate on.
        half_life: in rows, whatever the batch size. ``None`` never forgets.
        num_streams: follow that many streams at once. Rows are then
            ``(..., num_streams, num_features)``, and every result gains a leading axis.
        covariance: ``"full"`` holds all of it, and ``"sketch"`` its leading eigenpairs. ``"auto"``
            takes the quicker one, unless the rule or the method needs all of it.
        method: of :func:`estimate_rank`, which runs on the full covariance.
        every: updates between estimates. By default the module keeps its own schedule, and a read
            knows every row. With ``"manual"``, only :meth:`refresh` estimates. A training forward
            on the full covariance then never waits for the device, and compiles as one graph; it
            passes over a batch with NaN or infinity, and the next :meth:`refresh` warns of that.
        distributed: sum each update over the default process group, so that all workers hold
            one state. All must then call ``update`` together; a batch may be empty.
        atol, rtol, energy, variance, rule: the threshold, on the covariance, as in
            :func:`estimate_rank`. By default, the main components.
        scale: bring each column to unit variance, by its running deviation.
        allow_nan: take NaN and masked entries for missing, and fill them in from the components.
        skip_invalid: pass over a batch with NaN, infinity or the wrong width, rather than raise.
            It warns once if that keeps happening.
        robust: leave out outlying rows, and replace outlying cells, unless they become the rule.
        autocorrelated: neighbouring rows are alike, so count only what they are worth.
        detect_changes: start again from the row at which components came or went; see
            :attr:`last_change`.
        seed: of the private random generator.
        device, dtype: of the basis and the products, which are never narrower than float32.
            Complex rows need a complex ``dtype``.

    Attributes:
        samples_seen: a tensor that counts the rows so far.

    Raises:
        ValueError: if an argument is out of range, or two thresholds contradict each other.

    References:
        The covariance is updated as by Chan, Golub and LeVeque (1983), and its sketch as by Ross,
        Lim, Lin and Yang (2008). The rank is that of :func:`estimate_rank`.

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
        min_rank: int = 0,
        half_life: float | None = None,
        num_streams: int | None = None,
        covariance: Form = "auto",
        method: Method = "auto",
        every: int | Literal["manual"] | None = None,
        distributed: bool = False,
        atol: float | None = None,
        rtol: float | None = None,
        energy: float | None = None,
        variance: float | None = None,
        rule: Rule | Capped | Breadth = "auto",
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
        features = checked_count("num_features", num_features)
        max_rank = min(checked_count("max_rank", max_rank), features)
        if (min_rank := checked_count("min_rank", min_rank, 0)) > max_rank:
            raise ValueError(
                f"min_rank={min_rank} exceeds max_rank or num_features; use at most {max_rank}, "
                "or raise max_rank."
            )
        num_streams = checked_count("num_streams", num_streams)
        if isinstance(every, str):
            check_choice("every", every, ("manual",))
        else:
            every = checked_count("every", every)
        check_choice("covariance", covariance, get_args(Form))
        Settings(method)
        check_half_life(half_life)
        super().__init__(device)
        self.num_features, self.max_rank, self.num_streams = features, max_rank, num_streams
        self.min_rank, self.criterion = min_rank, Criterion(atol, rtol, energy, variance, rule)
        self.half_life, self.method, self.every = half_life, method, every
        self.distributed, self.scale, self.seed = distributed, scale, as_seed(seed)
        self.allow_nan, self.skip_invalid = allow_nan, skip_invalid
        self.robust, self.autocorrelated = robust, autocorrelated
        self.detect_changes = detect_changes
        self.needs_components = allow_nan or self.goes_in_steps
        self.warnings = StreamWarnings()
        # The form that "auto" happens to choose must not change what estimate() says.
        self._sees_past_cap = covariance == "full"

        streams = () if num_streams is None else (num_streams,)
        capacity = features if features <= CHEAP_WIDTH else min(features, width_for(max_rank))
        if covariance == "auto":
            covariance = "full" if suits_full(self, num_streams or 1, capacity) else "sketch"
        if covariance == "sketch" and method in ITERATIVE:
            reason = f"method={method!r} has no work on a sketch, which holds its eigenvalues"
            warnings.warn(f"{reason}; pass covariance='full', or leave method out.", stacklevel=2)
        self.covariance, dtype = covariance, compute_dtype(dtype or torch.get_default_dtype())
        buffers = layout(streams, features, capacity, queue_slots(self, num_streams or 1), dtype)
        buffers |= full.layout(streams, features, dtype) if covariance == "full" else {}
        self._add_states(buffers | steps.layout(streams, self, dtype))

    @property
    def rank(self) -> Any:
        """An int, or a tensor for ``num_streams``. With ``every``, as of the last estimate."""
        ranks = self._read(lambda state: state.counts("current_rank"))
        if self.num_streams is None:
            return ranks[0]
        return torch.tensor(ranks, device=self.format_version.device)

    @property
    def effective_rank(self) -> Any:
        """The exponential of the entropy of the normalised singular values (Roy and Vetterli).

        A float; with ``num_streams``, a tensor of them. A sketch knows only the sum of the
        variances beyond it, guesses how they fall, and warns if much rests on that.
        """
        ranks = self._read(lambda state: effective_ranks(state, self), needs_estimate=False)
        return float(ranks) if self.num_streams is None else self._delivered(ranks)

    @property
    def rankme(self) -> Any:
        """The effective rank of the rows as they came, or RankMe (Garrido and others, 2023).

        They are neither centred nor scaled. It needs ``covariance="full"``. A float; with
        ``num_streams``, a tensor of them.

        Raises:
            ValueError: on a sketch.
        """
        if self.covariance != "full":
            raise ValueError("RankMe needs the whole covariance; pass covariance='full'.")
        ranks = self._read(rankme, needs_estimate=False)
        return float(ranks) if self.num_streams is None else self._delivered(ranks)

    @property
    def last_change(self) -> Any:
        """The number of the first row after the last change, counting from 0; ``None`` before any.

        With ``num_streams`` it is a tensor, which holds -1 for those without one.

        Raises:
            ValueError: without ``detect_changes``.
        """
        if not self.detect_changes:
            raise ValueError("The module doesn't look for changes; pass detect_changes=True.")
        first = self._read(lambda state: state.first_row.round().long(), needs_estimate=False)
        if self.num_streams is None:
            return int(first) or None
        return self._delivered(first.masked_fill(first == 0, -1))

    @property
    def rows_left_out(self) -> Tensor:
        """How many of each stream's rows were outliers, were empty, or came before a change."""
        left_out = self._read(
            lambda state: state.samples_seen - state.rows_held, needs_estimate=False
        )
        return self._delivered(left_out.round().long())

    def forward(self, x: Tensor) -> Tensor:
        """Learn from the rows in training mode, and pass them on.

        Args:
            x: rows ``(..., num_features)``.

        Returns:
            ``x`` itself.

        Raises:
            ValueError: if the rows have another width, or hold NaN or infinity, unless the module
                allows or skips that. The state stays as it was.
        """
        if self.training and (torch.compiler.is_compiling() or not is_recomputation()):
            self._learn(x, None, is_scored=False, may_wait=self._may_wait(x))
        return x

    def update(self, x: Any, *, sample_weight: Any = None) -> None:
        """Learn from rows, in either mode.

        Args:
            x: rows ``(..., num_features)``, dense, sparse or on disk.
            sample_weight: one for each row. Integers count its repeats, and floats weigh it.

        Raises:
            ValueError: if the rows have another width, or hold NaN or infinity, unless the module
                allows or skips that. The state stays as it was, as it does after an interrupt.
        """
        self._learn(x, sample_weight, is_scored=False, may_wait=True)

    @outside_graphs
    def refresh(self) -> None:
        """Estimate the rank and the components now, if rows have come since the last time."""
        with self._changing() as state:
            refresh(state, self)

    @outside_graphs
    def merge(self, other: "AdaptiveRank") -> None:
        """Add the rows that ``other`` has seen, as if both streams had run side by side.

        Args:
            other: a module with the same features and options. It is left unchanged.

        Raises:
            ValueError: if the two differ in an option that shapes the covariance, or in the order
                of their named columns.
        """
        if not isinstance(other, AdaptiveRank) or other.num_features != self.num_features:
            raise ValueError(f"Only a module of {self.num_features} features can be merged in.")
        for name in ("half_life", "scale", "num_streams", *_STEPS):
            if getattr(other, name) != getattr(self, name):
                raise ValueError(f"The two modules differ in {name}; give them the same.")
        if other.basis.is_complex() != self.basis.is_complex():
            raise ValueError("One module is complex and the other real; give them the same dtype.")
        if is_reordered(other.column_names.tolist(), self.column_names.tolist()):
            raise ValueError(REORDERED)

        def copied(state: State) -> State:
            found = {name: getattr(state, name) for name in other._buffers if name != "queue"}
            device = self.basis.device
            return State(
                {
                    name: t.to(device, copy=True) if isinstance(t, Tensor) else t
                    for name, t in found.items()
                }
            )

        theirs = other._read(copied, needs_estimate=False)
        with self._changing() as state:
            merge(state, self, theirs, other)

    def estimate(self) -> RankEstimate:
        """The rank with its threshold, gaps and density, in variances.

        Returns:
            A :class:`RankEstimate`. With ``covariance="full"`` or an iterative ``method``,
            ``max_rank`` doesn't cap it.
        """
        return self._read(lambda state: rank_estimate(state, self, self._sees_past_cap))

    def extra_repr(self) -> str:
        """The arguments that ``print`` shows."""
        streams = "" if self.num_streams is None else f", num_streams={self.num_streams}"
        form = f"covariance={self.covariance!r}, every={self.every!r}{streams}"
        form += "".join(f", {name}=True" for name in _STEPS if getattr(self, name))
        return f"{self.num_features}, max_rank={self.max_rank}, half_life={self.half_life}, {form}"

    def _delivered(self, result: Tensor) -> Tensor:
        return delivered(result, self.format_version.device)
