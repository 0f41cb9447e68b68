"""A module that follows the rank of a stream."""

import math
import warnings
from copy import deepcopy
from typing import Any, Literal, get_args

import torch
import torch.distributed as dist
from torch import Tensor

from ..arguments import Seed, as_seed, check_choice, check_count
from ..operators.convert import as_tensor
from ..operators.hermitian import SolverContext
from ..operators.precision import compute_dtype, without_autocast
from ..rank.result import RankEstimate
from ..rank.solution import Answer, Solution
from ..rank.strategy import Method, Settings
from ..rules.criterion import Capped, Criterion, Rule
from ..rules.numerical import zeros_stand_apart
from .batches import InvalidBatchError, batch_problem, shared_pieces
from .covariance import full
from .covariance.full_pca import Covariance
from .covariance.sketch.growth import Growth
from .covariance.sketch.spectrum import Sketch, effective_rank, shard_increment
from .covariance.sketch.width import fitting, width_for
from .hysteresis import Hysteresis
from .missing import Imputer, MissingValues, with_nan
from .running import Reading, RunningCovariance
from .state import is_recomputation

Form = Literal["auto", "sketch", "full"]

#: An ``every`` that leaves all estimates to ``refresh()``.
ON_DEMAND = 2**62
_ITERATIVE = ("kpm", "lanczos", "block")
_PIECE_WIDTHS = 8  # a piece has this many rows for each direction, so its eigenproblem is cheap
# The newest batch's weight in the share of valid ones, which five skips take under the limit.
_NEWEST_BATCH, _LEAST_VALID = 0.1, 0.6


class MaxRankWarning(UserWarning):
    """The rank of a stream has reached the module's ``max_rank``."""


class AdaptiveRank(RunningCovariance):
    """Follows the rank of the covariance of the rows that pass through it.

    In training mode ``forward`` observes ``x`` of shape ``(..., num_features)``. It always returns
    ``x`` itself, so the module fits anywhere in a network.

    Args:
        num_features: the width of a row.
        max_rank: the rank stops here, with one warning. It is capped at ``num_features``.
        half_life: in rows, whatever the batch size. ``None`` never forgets.
        covariance: ``"sketch"`` holds its leading eigenpairs, and ``"full"`` all of it. ``"auto"``
            is full for ``"kpm"``, ``"lanczos"`` and ``"block"`` up to 4,096 features (128 MiB).
        method: of :func:`estimate_rank`, which runs on the full covariance.
        every: updates between estimates. :meth:`refresh` makes one at any time.
        distributed: sum each update over the default process group, so that all workers hold
            one state. All must then call ``update`` together; a batch may be empty.
        atol, rtol, energy, variance, rule: the threshold, on the covariance, as in
            :func:`estimate_rank`. By default, the main components.
        scale: bring each column to unit variance, by its running deviation.
        allow_nan: take NaN and masked entries for missing, and fill them in from the components.
        skip_invalid: pass over a batch with NaN, infinity or the wrong width, rather than raise.
            It warns once if that keeps happening.
        seed: of the private random generator.
        device, dtype: of the basis and the products, which are never narrower than float32.

    Example:
        >>> tracker, mixing = sr.AdaptiveRank(200), torch.randn(7, 200)
        >>> for _ in range(4):
        ...     x = tracker(torch.randn(64, 7) @ mixing + torch.randn(64, 200))
        >>> tracker.rank
        7
    """

    fixed_rank: int | None = None

    def __init__(
        self,
        num_features: int,
        *,
        max_rank: int = 64,
        half_life: float | None = None,
        covariance: Form = "auto",
        method: Method = "auto",
        every: int = 1,
        distributed: bool = False,
        atol: float | None = None,
        rtol: float | None = None,
        energy: float | None = None,
        variance: float | None = None,
        rule: Rule | Capped = "auto",
        scale: bool = False,
        allow_nan: bool = False,
        skip_invalid: bool = False,
        seed: Seed = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_count("num_features", num_features)
        check_count("max_rank", max_rank)
        check_count("every", every)
        check_choice("covariance", covariance, get_args(Form))
        Settings(method)
        if half_life is not None and not 0 < half_life < math.inf:
            raise ValueError(f"half_life must be a positive number or None, but is {half_life}.")
        criterion = Criterion(atol, rtol, energy, variance, rule)
        if covariance == "auto":
            fits = num_features <= full.MOST_FEATURES
            covariance = "full" if fits and method in _ITERATIVE else "sketch"
        if covariance == "sketch" and method in _ITERATIVE:
            reason = f"method={method!r} has no work on a sketch, which holds its eigenvalues"
            warnings.warn(f"{reason}; pass covariance='full', or leave method out.", stacklevel=2)
        self.max_rank = int(min(max_rank, num_features))
        precision = compute_dtype(dtype or torch.get_default_dtype())
        super().__init__(int(num_features), self.max_rank, covariance, scale, device, precision)
        self.criterion, self.half_life, self.method = criterion, half_life, method
        self.every, self.distributed, self.seed = int(every), distributed, as_seed(seed)
        self.allow_nan, self.skip_invalid = allow_nan, skip_invalid

    @property
    def rank(self) -> int:
        """The rank as of the last estimate."""
        return int(self.current_rank)

    @property
    def effective_rank(self) -> float:
        """The exponential of the entropy of the normalised singular values (Roy and Vetterli).

        A sketch knows only the sum of the variances beyond it, and guesses how they fall.
        """
        sketch = self._read().sketch
        if not sketch.weights.rows:
            return 0.0
        if self.covariance == "sketch":
            return effective_rank(sketch.all_values(sketch.spectrum().size), sketch)
        entries = Covariance(self.scatter, sketch).entries
        return effective_rank(torch.linalg.eigvalsh(entries.double()), sketch)

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            self._observe(x)
        return x

    # torch.compiler.disable would load the compiler on import, which takes seconds.
    @torch._disable_dynamo  # type: ignore[attr-defined]
    def _observe(self, x: Tensor) -> None:
        if not is_recomputation():
            self.update(x)

    def update(self, x: Any) -> None:
        """Take in rows ``(..., num_features)``, dense or sparse, in either mode.

        A batch that raises leaves the state as it was.
        """
        x, mean = (with_nan(x) if self.allow_nan else as_tensor(x)).detach(), self.running_mean
        shared = self.distributed and dist.is_available() and dist.is_initialized()
        group = dist.group.WORLD if shared else None
        if problem := batch_problem(x, self.num_features, mean.device):
            # Infinity makes the other workers refuse their batches too.
            x = mean.new_full((1, self.num_features), math.inf)
        elif x.ndim != 2:
            x = x.reshape(-1, self.num_features)
        if not (x.shape[0] or shared):
            return
        try:
            if problem and not shared:
                raise InvalidBatchError(problem)
            with without_autocast(mean.device):
                (self._add if self.covariance == "full" else self._absorb)(x, group)
        except InvalidBatchError as error:
            if not self.skip_invalid:
                raise InvalidBatchError(problem or str(error)) from None
            self.valid_share.mul_(1 - _NEWEST_BATCH)
            if self.covariance == "sketch":
                self._look()
            else:
                self._count_update()

    def refresh(self) -> None:
        """Estimate the rank and the components now, if rows have come since the last time."""
        sketch, shown, _, is_fresh, _ = self._read()
        if is_fresh:
            return
        with without_autocast(self.basis.device):
            if self.covariance == "full":
                sketch, rank = self._estimated(sketch, shown)
            elif self.fixed_rank is None:
                rank = Hysteresis.of_sketch(self.criterion, sketch.on_host()[0]).held_rank(shown)
            else:
                rank = self.fixed_rank
            self._publish(sketch, rank, shown)

    def merge(self, other: "AdaptiveRank") -> None:
        """Add the rows that ``other`` has seen, as if both streams had run side by side."""
        if not isinstance(other, AdaptiveRank) or other.num_features != self.num_features:
            raise ValueError(f"Only a module of {self.num_features} features can be merged in.")
        if (other.half_life, other.scale) != (self.half_life, self.scale):
            raise ValueError("The two modules differ in half_life or scale; give them the same.")
        (mine, rank, *_), (theirs, their_rank, *_) = self._read(), other._read()
        if not theirs.weights.rows:
            return
        share = theirs.weights.total / (mine.weights.total + theirs.weights.total)
        with without_autocast(self.basis.device):
            if self.covariance == "full":
                is_whole = other.covariance == "full"
                full.merge(
                    self._sums, other.scatter if is_whole else full.scatter_of(theirs), theirs
                )
                self.refresh()
            else:
                if other.covariance == "full":
                    context = SolverContext(self.seed, other.basis.device)
                    whole, width = Covariance(other.scatter, theirs), len(self.basis)
                    theirs = whole.leading(width, width, context)
                increment, growth = shard_increment(mine, theirs), self._growth(rank, None)
                self._publish(*growth.absorbed(mine, increment, max(rank, their_rank)), rank)
        self.running_missing.lerp_(other.running_missing.to(self.running_missing), share)

    def estimate(self) -> RankEstimate:
        """The rank with its threshold, gaps and density, in variances.

        With the full covariance it is the last run's own, which ``max_rank`` doesn't cap.
        """
        if self._notes.last_run is not None:
            return self._notes.last_run
        sketch, rank, *_ = self._read()
        if not sketch.weights.rows:
            raise ValueError("The module has seen no data yet; call update(x) first.")
        if self.covariance == "full" and (self.fixed_rank is None or not len(sketch.values)):
            with without_autocast(self.basis.device):
                return self._run(Covariance(self.scatter, sketch))[1]
        evidence = Hysteresis.of_sketch(self.criterion, deepcopy(sketch))
        spectrum = evidence.spectrum
        answer = Answer.of_rank(spectrum, rank)
        if self.fixed_rank is None and not self.criterion.share:
            (joins, reason), (_, held) = evidence.joins(), evidence.stays()
            reason = "cap" if joins > self.max_rank else reason if joins == rank else held
            answer = answer._replace(reason=reason)
        solution = Solution([answer], [spectrum], evidence.scale)
        question = self.criterion.question if self.fixed_rank is None else "rank"
        return RankEstimate(
            solution, question, (), self.basis.dtype, whole=zeros_stand_apart(spectrum)
        )

    def extra_repr(self) -> str:
        form = f"covariance={self.covariance!r}, every={self.every}"
        return f"{self.num_features}, max_rank={self.max_rank}, half_life={self.half_life}, {form}"

    @property
    def _needs_components(self) -> bool:
        return self.allow_nan or self.criterion.share is not None

    @property
    def _rate(self) -> float:
        return math.log(2) / self.half_life if self.half_life else 0.0

    def _growth(self, rank: int, group: "dist.ProcessGroup | None") -> Growth:
        capacity = len(self.basis)
        return Growth(self.criterion, self.fixed_rank, capacity, rank, self.seed, self._rate, group)

    def _missing_values(self, x: Tensor, group: "dist.ProcessGroup | None") -> MissingValues | None:
        if not self.allow_nan:
            return None
        return MissingValues.of(
            x, self.running_missing, self.running_mean, self.samples_seen, group
        )

    def _read_beside(
        self, missing_values: MissingValues | None
    ) -> tuple[Reading, MissingValues | None]:
        """The state as ``holes`` leave it, and they themselves unless nothing is missing."""
        if missing_values is None:
            return self._read(), None
        reading = self._read(missing_values.fading, missing_values.missing.sum())
        fading, missing = reading.others
        sketch = missing_values.applied_to(reading.sketch, fading)
        return reading._replace(sketch=sketch), missing_values if missing else None

    def _is_due(self, updates: int) -> bool:
        # Holes are filled from the components, which are therefore needed early.
        early = self.allow_nan and self.covariance == "full" and updates < self.every
        return not updates % self.every or (early and updates.bit_count() == 1)

    def _absorb(self, x: Tensor, group: "dist.ProcessGroup | None") -> None:
        """An update of the sketch."""
        (sketch, rank, updates, *_), missing_values = self._read_beside(
            self._missing_values(x, group)
        )
        growth, is_due, found = self._growth(rank, group), self._is_due(updates + 1), None
        growth.shown_rank = 0 if is_due else rank
        for piece in shared_pieces(x, _PIECE_WIDTHS * growth.capacity, group):
            sketch, found = growth.after(sketch, piece, missing_values)
        if found is None:
            return
        if is_due:
            self._publish(sketch, found, rank)
        else:
            self._write(sketch, rank, rank)
        if missing_values is not None:
            self.running_missing.copy_(missing_values.missing)
        self.updates_seen.add_(1)
        self.valid_share.mul_(1 - _NEWEST_BATCH).add_(_NEWEST_BATCH)

    def _add(self, x: Tensor, group: "dist.ProcessGroup | None") -> None:
        """An update of the full covariance. Only the device knows whether the batch was valid."""
        missing_values = self._missing_values(x, group)
        imputer = self._imputer_for(x, missing_values, group) if missing_values else None
        arguments = (self._rate, self.basis.dtype, group, not self.skip_invalid)
        valid = full.add_batch(self._sums, x, missing_values, imputer, *arguments)
        if missing_values:
            self.running_missing.copy_(
                missing_values.missing.where(valid > 0, self.running_missing)
            )
        if self.skip_invalid:
            self.valid_share.lerp_(valid, _NEWEST_BATCH)
        self._count_update()

    def _imputer_for(
        self, x: Tensor, missing_values: MissingValues, group: "dist.ProcessGroup | None"
    ) -> Imputer:
        if self._is_due(self._notes.updates + 1):  # so the host may read
            (sketch, rank, *_), any_holes = self._read_beside(missing_values)
            pieces = shared_pieces(x, _PIECE_WIDTHS * len(self.basis), group)
            if any_holes and (piece := next(pieces, None)):
                return self._growth(rank, group).imputer(sketch, piece, missing_values)
        return self._imputer(missing_values.mean)

    def _count_update(self) -> None:
        self._notes.updates += 1
        if self._is_due(self._notes.updates) and self._is_due(self._look()):
            self.refresh()

    def _look(self) -> int:
        """Learn from the device how many updates were valid."""
        updates, share = torch.stack([self.updates_seen, self.valid_share]).tolist()
        if share < _LEAST_VALID:
            remedy = "pass allow_nan=True if NaN means missing, or skip_invalid=False to see why"
            self._warn_once(f"The module keeps skipping invalid batches; {remedy}.", UserWarning)
        self._notes.updates = int(updates)
        return self._notes.updates

    def _run(self, covariance: Covariance) -> tuple[Solution, RankEstimate]:
        context = SolverContext(self.seed, self.basis.device)
        solution = covariance.estimate(self.criterion, Settings(self.method), context)
        facts = (self.basis.dtype, context.matvecs, zeros_stand_apart(solution.spectra[0]))
        return solution, RankEstimate(solution, self.criterion.question, (), *facts)

    def _estimated(self, stale: Sketch, rank: int) -> tuple[Sketch, int]:
        """The rank of the full covariance, and a randomized PCA of as many components."""
        covariance = Covariance(self.scatter, stale)
        context = SolverContext(self.seed + stale.weights.rows, self.basis.device)
        if self.fixed_rank is not None:
            width = fitting(width_for(self.fixed_rank), len(self.basis), self.num_features)
            return covariance.leading(width, self.fixed_rank, context), self.fixed_rank
        solution, self._notes.last_run = self._run(covariance)
        if solution.spectra[0].is_whole and not self._needs_components:
            sketch = covariance.leading(0, 0, context)
        else:
            sketch = covariance.components(solution, rank, len(self.basis), context)
        return sketch, Hysteresis.of_run(self.criterion, sketch, solution).held_rank(rank)

    def _publish(self, sketch: Sketch, rank: int, shown: int) -> None:
        if rank > self.max_rank:
            remedy = "raise max_rank to follow it on"
            message = f"The rank has reached max_rank={self.max_rank}; {remedy}."
            self._warn_once(message, MaxRankWarning)
        self._write(sketch, min(rank, self.max_rank), shown)
        self.rows_estimated.fill_(sketch.weights.rows)

    def _warn_once(self, message: str, category: type[Warning]) -> None:
        if category not in self._notes.warnings:
            self._notes.warnings.add(category)
            warnings.warn(message, category, stacklevel=5)
