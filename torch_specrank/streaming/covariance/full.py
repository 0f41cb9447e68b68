"""The whole covariance: exact, and as quick to add to at any rank."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ...density.spectral_density import DEGREE
from ...operators.columns import varies
from ...operators.dense import Dense
from ...operators.hermitian import SolverContext
from ...operators.precision import double_dtype, gram_error, is_double, rounding_level, squared
from ...rank.solution import Solution
from ...rank.strategy import Settings, solve
from ...rules.gaps import SPACINGS
from ...rules.noise import Variances
from ..batches import Batch
from ..buffers import Layout, column_units, inverse, is_free_to_read, on_host, write
from ..components import Eigenpairs
from ..hysteresis import counted, next_rank
from ..options import ITERATIVE, Options, decay_rate
from ..pace import Costs, Solve
from ..weights import Weights
from .base import Covariance
from .orthogonal import WHOLE_SHARE, descending_eigenpairs
from .scatter import NARROW, add_batch, clear_noise, hermitian
from .solvers import FRESH_DIRECTIONS, graded_eigenpairs, subspace_iteration
from .summary import OFFSET_ERROR, UNSETTLED, Summary
from .width import CHEAP_WIDTH, LEAST_SPARE, OVER_NOISE, fitting, width_for

#: Up to this many features the dense solver is the one that ``method="auto"`` runs.
MOST_DENSE = 2048
_GRADED = 1e4  # floors of eigh, under which a column's variance calls for the graded solver
_QUICK_SLACK = 0.1  # the share by which a rank without a gap may drift before the solver runs


class FullCovariance(Covariance):
    """Most estimates only turn the last eigenpairs, and see whether the rule reads them alike.

    The solver runs when it doesn't, and whenever the pace asks for it.
    """

    READS_TO_ADD = False
    _solved: tuple[Tensor, Tensor | None] | None = None  # all eigenvalues, and perhaps the vectors
    _refined: tuple[Tensor, Tensor] | None = None  # the leading ones
    _is_checked = False  # whether those have been held against all eigenvalues
    _is_graded = _has_run = False
    _floors: list[float]
    _width: int  # of the eigenpairs that are worth holding

    @staticmethod
    def layout(streams: tuple[int, ...], features: int, dtype: torch.dtype) -> Layout:
        scatter = ((*streams, features, features), double_dtype(dtype))
        return {"scatter": scatter, "rough_trace": (streams, torch.float64)}

    @staticmethod
    def costs(options: Options, widths: list[int]) -> Costs:
        n, width, streams = options.num_features, widths[0], len(widths)
        dense = 6e4 + 80 * n**2 + 0.06 * n**3
        quick = min(dense, 3e5 + n**2 * (3 + 0.1 * width) + 200 * width**2)
        solver = 2e7 + 60 * n**2 if options.method in ITERATIVE else dense
        return Costs(streams * (0.015 * n**2 + 2 * n), streams * quick, streams * solver)

    def add(self, batch: Batch) -> None:
        add_batch(self.buffers, batch, decay_rate(self.options), self._products, self.fade)

    def merge(self, other: Covariance) -> None:
        mine, theirs = self.buffers, other.buffers
        scatter, rough_trace = other.scatter()
        weight = theirs.weight.to(mine.weight, copy=True)
        offset = theirs.running_mean.to(mine.running_mean) - mine.running_mean
        share = (weight / (mine.weight + weight))[..., None]
        shift = offset.conj()[..., None] * (offset * mine.weight[..., None] * share)[..., None, :]
        mine.scatter.add_(scatter.to(mine.scatter)).add_(shift)
        mine.rough_trace.add_(rough_trace.to(mine.rough_trace))
        mine.running_mean.add_(offset * share)
        mine.weight.add_(weight)
        mine.squared_weight.add_(theirs.squared_weight.to(mine.squared_weight))

    def fade(self, share: Tensor) -> None:
        super().fade(share)
        self.buffers.scatter.mul_(share[..., None, None])
        self.buffers.rough_trace.mul_(share)

    def summary(self, solve: Solve) -> list[Summary] | None:
        is_iterative = self.options.method in ITERATIVE
        if (
            solve is not Solve.ALWAYS
            and min(self.status.widths)
            and (is_iterative or not self._is_small)
        ):
            quick = self._quick_summaries(self.status.ranks)
            may_stand = solve is Solve.ON_CHANGE or all(
                map(_ends_in_white, quick, self.status.ranks)
            )
            if may_stand and all(map(self._is_unchanged, quick, self.status.quick_ranks)):
                return None
        self._has_run = True
        if is_iterative or (self.options.method == "auto" and self._features > MOST_DENSE):
            return self._by_products()
        is_exact = self.options.method == "exact" or self._features <= NARROW
        return self._by_dense_solver(is_exact and self._wants_components)

    def components(self, ranks: list[int] | None) -> Eigenpairs | None:
        status = self.status
        if ranks is None:
            return None
        if status.estimated == status.rows and ranks == status.ranks:
            return None  # they are those that the last scores were made with
        is_compared = not self._is_small or self.options.method in ITERATIVE
        if not (self._wants_components or self._refined):
            return self._pairs(0, 0)
        if is_compared and self._has_run:
            quick = self._quick_summaries(ranks)
            write(self.buffers.quick_rank, list(map(self._quick_rank, quick, ranks)))
        width = self._width if is_compared else self.buffers.capacity
        if self._solved and self._solved[1] is not None:  # they are at hand
            width = max(width, min(self.buffers.capacity, CHEAP_WIDTH))
        return self._pairs(width, max(ranks))

    def leading(self, width: int) -> Eigenpairs:
        return self._pairs(width, width)

    def spectra(self) -> list[Summary]:
        return self._by_dense_solver(False)

    def scatter(self) -> tuple[Tensor, Tensor]:
        return self.buffers.scatter, self.buffers.rough_trace

    @property
    def _features(self) -> int:
        return self.options.num_features

    @property
    def _is_small(self) -> bool:
        """Whether ``eigh`` is as quick as subspace steps. On a device it also waits less often."""
        return self._features <= (CHEAP_WIDTH if self.buffers.basis.is_cpu else NARROW)

    @property
    def _wants_components(self) -> bool:
        """Without a reader, they serve only to make the next estimates quick."""
        is_frequent = self.options.every in (None, 1) and not self._is_small
        return self.options.needs_components or is_frequent

    @property
    def _products(self) -> torch.dtype:
        dtype, is_fine = self.buffers.basis.dtype, self.options.criterion.question == "numerical"
        return double_dtype(dtype) if is_fine else dtype

    @cached_property
    def _variances(self) -> Tensor:
        return self.buffers.scatter.diagonal(0, -2, -1).real / self.buffers.weight[..., None]

    @cached_property
    def _units(self) -> Tensor:
        mean, dtype = self.buffers.running_mean, self.buffers.basis.dtype
        return column_units(self._variances, mean, dtype, self.options.scale)

    @property
    def _diagonal(self) -> Tensor:
        return self._units.sign() if self.options.scale else self._variances

    @cached_property
    def _rough_share(self) -> Tensor:
        total = self._variances.sum(-1) * self.buffers.weight
        return self.buffers.rough_trace / total.clamp_min(1e-300)

    @cached_property
    def _matrix(self) -> Tensor:
        """The covariance, in single precision where that loses nothing."""
        buffers, dtype = self.buffers, self._products
        if self._features <= NARROW:
            is_rough = is_free_to_read(buffers.basis) and (self._rough_share >= 0.5).all()
            dtype = dtype if is_rough else double_dtype(dtype)
        elif not is_double(dtype) and is_free_to_read(buffers.basis):
            # As `scatter.py` asks of a batch: the noise must stand clear of the rounding error.
            noise = (buffers.trace - buffers.eigenvalues.sum(-1)) / self._features
            is_clear = (noise > clear_noise(dtype) * self._diagonal.sum(-1)) & (buffers.width > 0)
            dtype = dtype if (is_clear | (self._rough_share >= 0.5)).all() else double_dtype(dtype)
        factors = inverse(self._units) * buffers.weight.rsqrt()[..., None]
        return hermitian(buffers.scatter, factors, dtype)

    def _summaries(self, values: Tensor) -> list[Summary]:
        """From each stream's leading ``values``. It costs one wait."""
        b, n = self.buffers, self._features
        offsets = squared(b.running_mean * inverse(self._units)).sum(-1)
        numbers = torch.stack([b.weight, b.squared_weight, offsets, self._rough_share], -1)
        values, diagonals, numbers = on_host(values, self._diagonal, numbers)
        streams = zip(
            values.clamp_min(0).view(-1, values.shape[-1]).tolist(),
            Variances.of_batch(diagonals.reshape(-1, n)),
            numbers.view(-1, 4).tolist(),
            self.hindsights(),
            self.status.held,
            strict=True,
        )
        summaries, self._floors = [], []
        is_rough = (self._solved is None or self._solved[1] is None) and values.shape[-1] < n
        relative, of_entries, of_products = self._precisions()
        for own, columns, (total, squares, offset, rough_share), hindsight, rows in streams:
            rough = of_products * min(own[0], rough_share * columns.total)
            stored = of_entries * (offset + columns.total)
            self._floors.append(max(relative * own[0], rough, stored, OFFSET_ERROR**2 * offset))
            weights = Weights(total, squares, rows)
            summaries.append(Summary.of(own, columns, weights, self._floors[-1], hindsight))
            last = len(own) - FRESH_DIRECTIONS - 1
            if (spectrum := summaries[-1].spectrum).assured and is_rough:
                # Subspace steps leave false gaps: in the noise, and above their fresh directions.
                spectrum.assured = spectrum.assured[: min(spectrum.above_noise(), last)]
        return summaries

    def _precisions(self) -> tuple[float, float, float]:
        """Shares under which a value may be rounding error, as ``estimate_rank`` has them.

        They are of the top value, of a row's squared length, and of single-precision products.
        """
        eps, dtype = self.status.input_eps, self.buffers.basis.dtype
        size, single = min(self.status.rows, self._features), torch.finfo(torch.float32).eps
        of_rows = (3 * rounding_level(torch.float32 if eps >= single else dtype, size)) ** 2
        of_solver = rounding_level(torch.float64, self._features) ** (1 + self._is_graded)
        if not is_double(self._matrix.dtype):
            of_solver = gram_error(torch.float32)
        return max(of_rows, of_solver), (0.6 * eps) ** 2 / size, gram_error(torch.float32)

    def _by_dense_solver(self, with_vectors: bool) -> list[Summary]:
        matrix, buffers = self._matrix, self.buffers
        self._solved = (
            descending_eigenpairs(matrix)
            if with_vectors
            else (torch.linalg.eigvalsh(matrix).flip(-1), None)
        )
        if is_double(buffers.basis.dtype) and not self.options.scale:
            is_live = varies(self._variances.sqrt(), buffers.running_mean, buffers.basis.dtype)
            floor = rounding_level(matrix.dtype, self._features) * self._solved[0][..., :1]
            if (is_live & (self._variances < _GRADED * floor)).any():
                self._is_graded, self._solved = True, graded_eigenpairs(matrix)
        return self._summaries(self._solved[0].double())

    def _by_products(self) -> list[Summary]:
        """``estimate_rank`` by the module's method, then a PCA of as many components."""
        options, streams = self.options, len(self.status.ranks)
        if options.fixed_rank is not None:
            return self._quick_summaries([options.fixed_rank])
        # The rules take their floor and the rows' weights from a summary, however short.
        firsts = self._summaries(self._diagonal.amax(-1, keepdim=True))
        sums = torch.stack([self.buffers.weight, self.buffers.squared_weight], -1).view(-1, 2)
        # The PCA that follows sharpens the count, so the paper's degree will do.
        settings = Settings(
            options.method, DEGREE if options.method in ("kpm", "lanczos") else None
        )
        matrices, runs = self._matrix.view(streams, self._features, -1), []
        members = zip(
            matrices, firsts, sums.tolist(), self.status.held, self.hindsights(), strict=True
        )
        for matrix, first, (total, squares), rows, (_, autocorrelation) in members:
            dense, context = Dense(matrix * first.scale.units[0]), self._context(0)
            dense.hermitian = dense.psd = True
            dense.resolution = gram_error(self.buffers.basis.dtype)
            dense.rounding = sums.new_full((1,), first.spectrum.floor)
            facts = {"n_samples": rows, "stream_weights": (total, squares)}
            known = autocorrelation and (autocorrelation,)
            criterion = replace(options.criterion, autocorrelation=known, **facts)  # type: ignore[arg-type]
            found = solve(dense, criterion, settings, context)
            runs.append((Solution(found.answers, found.spectra, found.scale), context.matvecs))
        # The PCA's own values will be counted, and searched for a gap.
        ranks = [max(round(run.answers[0].amount) for run, _ in runs), *self.status.ranks]
        self._refined = None
        summaries = self._quick_summaries(ranks, SPACINGS)
        for summary, (run, matvecs) in zip(summaries, runs, strict=True):
            summary.run, summary.matvecs = run, matvecs
        return summaries

    def _quick_summaries(self, ranks: list[int], beyond: int = 0) -> list[Summary]:
        """From a few more eigenpairs than ``ranks``; from many more if those are not yet noise."""
        narrow, watched = self._width_for(ranks), max(ranks) + beyond
        wide = max(narrow, min(CHEAP_WIDTH, self.buffers.capacity))
        is_wide = min(self.status.widths) >= wide or narrow == wide
        summaries = self._summaries(self._pairs_of(wide if is_wide else narrow, watched)[0])
        signals = max(each.spectrum.above_noise(OVER_NOISE) for each in summaries)
        is_deep = signals > narrow - UNSETTLED and self.options.fixed_rank is None
        self._width = wide if is_deep else narrow
        if is_deep and not is_wide:
            return self._summaries(self._pairs_of(wide, wide // 2)[0])
        return summaries

    def _quick_rank(self, summary: Summary, rank: int) -> int:
        return min(next_rank(self.options, summary, rank), self.options.max_rank + 1)

    def _is_unchanged(self, summary: Summary, earlier: int) -> bool:
        change = abs(self._quick_rank(summary, earlier) - earlier)
        if not change or change > _QUICK_SLACK * earlier or self._features <= 2 * NARROW:
            return not change
        return counted(self.options.criterion, summary)[1] not in ("gap", "zeros")

    def _width_for(self, ranks: list[int]) -> int:
        """Nothing is lost outside the basis, so it needs fewer spare directions than a sketch."""
        rank = max(ranks)
        width = min(width_for(rank), rank + max(2 * LEAST_SPARE, rank // 6))
        return fitting(width, self.buffers.capacity, self._features)

    def _context(self, step: int) -> SolverContext:
        return SolverContext(self.options.seed + step, self.buffers.basis.device)

    def _pairs_of(self, width: int, watched: int) -> tuple[Tensor, Tensor]:
        """Values and rows, from the work that has been done, or else by the quickest way."""
        watched, (values, vectors) = min(max(watched, 1), width), self._solved or (None, None)
        if vectors is None and (self._is_small or width >= WHOLE_SHARE * self._features):
            values, vectors = self._solved = descending_eigenpairs(self._matrix)
        if values is not None and vectors is not None:
            return values[..., :width].double(), vectors[..., :width, :]
        is_unchecked = values is not None and not self._is_checked
        if self._refined is None or self._refined[0].shape[-1] < width or is_unchecked:
            self._is_checked = values is not None
            known = self.buffers.basis[..., : min(self.status.widths), :]
            start = self._refined[1] if self._refined else known
            totals = None if values is None else values[..., :watched].sum(-1).flatten().tolist()
            context = self._context(self.status.rows)
            self._refined = subspace_iteration(self._matrix, start, width, watched, context, totals)
        return self._refined[0][..., :width], self._refined[1][..., :width, :]

    def _pairs(self, width: int, watched: int) -> Eigenpairs:
        values, basis = self.buffers.eigenvalues[..., :0], self.buffers.basis[..., :0, :]
        if width:
            values, basis = self._pairs_of(width, watched)
        if not hasattr(self, "_floors"):
            self._summaries(values)
        trace, widths = self._diagonal.sum(-1), [values.shape[-1]] * len(self._floors)
        rest = (self._variances, trace, torch.zeros_like(trace), self._floors)
        return Eigenpairs(basis, values.clamp_min(0), widths, *rest)


def _ends_in_white(summary: Summary, rank: int) -> bool:
    """Then no gap lies further down, and the median says nothing new."""
    return summary.spectrum.above_noise() <= rank < len(summary.spectrum.values)
