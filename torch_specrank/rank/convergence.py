"""When Ritz values can be trusted to give the rank."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..density.krylov import Ritz
from ..density.quadrature import GaussMeasure, Jacobi
from ..operators.deterministic import running_sum
from ..operators.hermitian import HermitianOperator
from ..rules.criterion import rank_holding
from ..rules.gaps import LARGEST_RANK_SHARE, LEAST_RATIO, SPACINGS
from ..rules.spectrum import Spectrum
from .solution import Summarizer

# These trade products for certainty. The planted grid of benchmarks/rank_accuracy.py set them.
_RESIDUAL_SHARE = 0.1  # of a Ritz value's distance from what it must be told apart from
_CONVERGED, _NEARLY_CONVERGED = 1e-3, 1e-2  # a residual, as a share of its value
_WEAKEST_OUTLIER = 0.3  # how far above the rest an eigenvalue must be sure to show
_LEAST_CLEARANCE = 0.1  # the same, for a threshold that lies right on the rest
_WATCHED = 4  # values under a threshold that must be seen to stay there
_CLUSTER_WIDTH, _REPEATED_WIDTH = 0.01, 1e-4  # spreads of values that may be one, and that are
_POINT_WIDTH = 1e-3  # a band this narrow is one point
_BAND_STEPS = 6  # fewer can't tell one band from two
_WHITE_STEPS = 4  # suffice for a band whose recurrence is that of white noise ...
_WHITE_ERROR = 0.03  # ... to within this share ...
_PROBE_ERRORS = 4.0  # ... or so many of the probes' standard errors
_WIDEST_WHITE = 1.1  # its deviation over its mean; at 1.2, a third of it is zeros
_BAND_TOP, _BAND_BOTTOM = (1 / 1.12, 1.2), 1 / 1.1  # how far one band's ends may lie off their fit
_NO_ROOM = 1.15  # values this close have no gap between them, which needs 1.2
_BLOCK_RATIO = 2.0  # nor does a whole block of them within this ratio
_STRAY, _RAISED = 0.7, 0.05  # a value this far under a band that lies this far above zero


@dataclass
class Convergence:
    """Tensors are ``(batch, 1)``."""

    rank: Tensor
    settled: Tensor
    #: About how many eigenvalues will have to be resolved.
    demand: Tensor
    #: An interval of ranks, when the total that a share is taken of is only estimated.
    low: Tensor | None = None
    high: Tensor | None = None


class RitzView:
    """The tests, on one set of Ritz pairs."""

    def __init__(self, ritz: Ritz, op: HermitianOperator, summarizer: Summarizer) -> None:
        self.op, self.criterion, self._summarizer = op, summarizer.criterion, summarizer
        self.top = ritz.values[:, :1].clamp_min(0)
        self.floor = op.floor(self.top)
        self.values = ritz.values.clamp_min(0)
        self.residuals = (ritz.residuals - 0.05 * self.floor).clamp_min(0)
        self.probe_counts = ritz.counts
        self.counts = ritz.counts.mean(1)
        self.width, self.columns = ritz.counts.shape[1:]
        self.position = torch.arange(self.columns, device=self.top.device)

    def at(self, values: Tensor, index: Tensor) -> Tensor:
        return values.gather(-1, index.clamp(0, self.columns - 1).expand(len(values), -1))

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """The Ritz values, of which only converged ones can lie above a step."""
        assured = (self.values - self.residuals / _RESIDUAL_SHARE).cummin(-1).values.tolist()
        spectra = self._summarizer.spectra(
            self.values.tolist(), self.floor[:, 0].tolist(), self.measure(self.converged())
        )
        return [replace(each, assured=own) for each, own in zip(spectra, assured, strict=True)]

    def measure(self, known: Tensor) -> Callable[[], GaussMeasure]:
        """The density, on demand. It keeps neither this view nor the matrix alive."""
        return partial(_measure, self.op.size, self.values, self.probe_counts, known)

    def converged(self, share: float = _CONVERGED) -> Tensor:
        """How many leading Ritz values are within ``share`` of an eigenvalue."""
        close = (self.residuals <= share * self.values) & (self.values > self.floor)
        return close.cumprod(-1).sum(-1, keepdim=True)

    def repeats(self, rank: Tensor) -> tuple[Tensor, Tensor]:
        """Whether copies of an eigenvalue among the leading ``rank`` may be missing.

        A block finds an eigenvalue at most ``width`` times. Returns whether a whole block of
        Ritz values is one cluster, and whether that can't be told yet.
        """
        span = self.position + self.width - 1
        spread = self.values - self.at(self.values, span)
        counted = span < rank
        worst = F.max_pool1d(F.pad(self.residuals, (0, self.width - 1)), self.width, 1)
        blurred = counted & (worst > _RESIDUAL_SHARE * spread)
        close = spread.maximum(worst) <= _CLUSTER_WIDTH * self.values
        tight = counted & close & (blurred | (spread <= _REPEATED_WIDTH * self.values + self.floor))
        return tight.any(-1, keepdim=True), blurred.any(-1, keepdim=True)

    def searched(self, rank: Tensor, clearance: Tensor | float = _WEAKEST_OUTLIER) -> Tensor:
        """Whether the basis beyond ``rank`` is deep enough to have shown any further outlier."""
        edge = self.at(self.values, rank).maximum(self.floor)
        extent = (edge - self.values[:, -1:].maximum(self.floor)).clamp_min(0) / edge
        growth = torch.acosh(1 + 2 * clearance / extent.clamp_min(1e-6))
        # An outlier's share of a random block must grow by about this factor before it shows.
        steps = 1 + math.log(1 + 16 * self.op.size / self.width) / (2 * growth)
        # Zeros or a very tight cluster need one block; the start block alone is only a mean.
        steps = torch.where(extent < _POINT_WIDTH, 1.0, steps)
        return (self.columns - rank >= steps * self.width) & (self.columns > self.width)

    def rest_is_gapless(self, rank: Tensor) -> Tensor:
        """Whether no gap with a third of the spectrum under it hides beyond ``rank``."""
        rest = self.position >= rank
        counts = self.counts * rest
        edge = self.at(self.values, rank)
        informative = self.criterion.informative(self.op.size)
        reached = (rank + running_sum(counts) < LARGEST_RANK_SHARE * informative) | ~rest
        lowest_that_matters = self.at(self.values, reached.sum(-1, keepdim=True))
        deep = self.columns - rank >= _BAND_STEPS * self.width
        tight = edge <= _NO_ROOM * lowest_that_matters.maximum(self.floor)
        known = tight
        if ((self.columns - rank >= _WHITE_STEPS * self.width) & ~deep & ~tight).any():
            known = tight | self._is_white(counts, rank)
        if not (deep & ~known).any():
            return known

        # Either the Ritz values lie so close together that no gap fits between them ...
        matters = rest & (self.values >= lowest_that_matters) & (self.values > self.floor)
        next_block = self.at(self.values, self.position + self.width)
        next_value = self.at(self.values, self.position + 1)
        apart = (self.values > _BLOCK_RATIO * next_block.maximum(lowest_that_matters)) | (
            self.values > _NO_ROOM * next_value.maximum(lowest_that_matters)
        )
        resolved = ~(matters & apart).any(-1, keepdim=True)
        if (resolved | known | ~deep).all():
            return deep | known

        # ... or, as on one band, the recurrence sits at its centre and a quarter of its width.
        jacobi = Jacobi.of_points(self.values[:, None], counts[:, None], _BAND_STEPS)
        alpha, beta = jacobi.alpha[:, 0, 1:], jacobi.beta[:, 0]
        upper = torch.cat([alpha + 2 * beta[:, :-1], (alpha + 2 * beta[:, 1:])[:, :-1]], -1)
        lower = (alpha - 2 * beta[:, :-1]).amax(-1, keepdim=True)
        one_band = ((upper > _BAND_TOP[0] * edge) & (upper < _BAND_TOP[1] * edge)).all(
            -1, keepdim=True
        )
        one_band &= lowest_that_matters >= _BAND_BOTTOM * lower
        return ((one_band | resolved) & deep) | known

    def _is_white(self, counts: Tensor, rank: Tensor) -> Tensor:
        """Marchenko and Pastur's law has one ``beta``, and after its mean one ``alpha``."""
        jacobi = Jacobi.of_points(self.values[:, None], counts[:, None], _WHITE_STEPS)
        mean, alpha = jacobi.alpha[:, 0, :1], jacobi.alpha[:, 0, 1:]
        first, beta = jacobi.beta[:, 0, :1], jacobi.beta[:, 0, 1:-1]
        errors = torch.cat([(alpha - mean - first**2 / mean) / 2, beta - first], -1).abs()
        tolerance = max(_WHITE_ERROR, _PROBE_ERRORS * 2 / math.sqrt(self.width * self.op.size))
        fits = (errors <= tolerance * first).all(-1, keepdim=True) & (first <= _WIDEST_WHITE * mean)
        return fits & (self.columns - rank >= _WHITE_STEPS * self.width)

    def last_smooth_value(self) -> Tensor | None:
        """The least converged value, if each member's steps lie far enough above to be judged."""
        known = self.converged(_NEARLY_CONVERGED)
        is_step = self.values >= LEAST_RATIO * self.at(self.values, self.position + 1)
        is_late = (self.position < known) & (self.position + SPACINGS + 1 >= known)
        is_smooth = (known > 0) & ~(is_step & is_late).any(-1, keepdim=True)
        return self.at(self.values, known - 1) if is_smooth.all() else None

    def by_gap(self, is_gapless: bool = False) -> Convergence:
        """Whether the rule has all it needs: every gap, and the values above its threshold.

        ``is_gapless`` takes for granted that none lies under the converged values.
        """
        gaps = [[step.rank for step in each.main_steps if step.is_gap] for each in self.spectra]
        rank = self.position.new_tensor([[max(own, default=0)] for own in gaps])
        settled = self.searched(rank)
        if not is_gapless and settled.any():
            # A stray Ritz value under the band may be on its way to a few zeros.
            low = self.values[:, -self.width // 2, None]
            stray = (self.values[:, -1:] < _STRAY * low) & (low > _RAISED * self.top)
            settled &= self.rest_is_gapless(rank) & ~(stray & (rank == 0))
        if not settled.any():
            return Convergence(rank, settled, rank)
        choices = self.criterion.choose(self.spectra, self.op.scale)
        counted = self.by_threshold(self.top.new_tensor([[choice.threshold] for choice in choices]))
        settled &= (counted.rank <= rank) | counted.settled
        return Convergence(torch.where(settled, counted.rank, rank), settled, rank)

    def by_threshold(self, threshold: Tensor) -> Convergence:
        above = self.values > threshold
        rank = above.sum(-1, keepdim=True)
        following = self.at(self.values, rank)
        # Ritz values only rise, so those above count. The next few must be seen to stay below.
        near = (self.position >= rank) & (self.position < rank + _WATCHED)
        stays = (2 * self.residuals <= threshold - self.values) | ~near
        accurate = (self.residuals <= _RESIDUAL_SHARE * self.values) | ~above
        clearance = (threshold / following.maximum(self.floor) - 1).clamp(_LEAST_CLEARANCE, 1e6)
        settled = (stays & accurate).all(-1, keepdim=True) & self.searched(rank, clearance)
        return Convergence(rank, settled, (self.counts * above).sum(-1, keepdim=True))

    def by_share(self, share: float, total: Tensor | None) -> Convergence:
        exponent = self.criterion.exponent(self.op.scale)
        terms = self.values**exponent
        error = torch.zeros_like(self.top)
        if total is None:
            known = self.position < self.converged()
            rest = self.counts * ~known
            rest = rest * (self.op.size - known.sum(-1, keepdim=True)) / rest.sum(-1, True)
            total = (terms * (known + rest.nan_to_num(0.0))).sum(-1, keepdim=True)
            variance = 2 / self.width * (terms.square() * rest.nan_to_num(0.0)).sum(-1, True)
            error = 2 * variance.sqrt()
        # The total and the Ritz values are rounded differently.
        slack = 4 * self.floor / self.top.clamp_min(1e-300) * total
        low, rank, high = (
            rank_holding(terms, share * (total + sign * error) - slack, self.floor**exponent)
            for sign in (-1, 0, 1)
        )
        settled = (self.converged() >= high) & self.searched(high)
        held = running_sum(self.counts * terms) < share * total
        return Convergence(rank, settled, (self.counts * held).sum(-1, keepdim=True), low, high)


def _measure(size: int, values: Tensor, probe_counts: Tensor, known: Tensor) -> GaussMeasure:
    """The ``known`` leading eigenvalues, and each start vector's Gauss rule for the others."""
    width, columns = probe_counts.shape[1:]
    is_known = torch.arange(columns, device=values.device) < known
    counts = probe_counts * ~is_known[:, None]
    total = counts.sum(-1).mean(-1)[:, None, None].clamp_min(1e-300)
    counts = counts * (size - known[..., None]) / total
    steps = max(1, (columns - int(known.max())) // width)
    return GaussMeasure(size, Jacobi.of_points(values[:, None], counts, steps), values, is_known)
