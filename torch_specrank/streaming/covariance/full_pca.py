"""From the full covariance to a rank, and to that many components."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...operators.dense import Dense
from ...operators.hermitian import SolverContext
from ...rank.solution import Solution
from ...rank.strategy import Settings, solve
from ...rules.criterion import Criterion
from ...rules.gaps import SPACINGS
from .full import symmetric
from .sketch.spectrum import Sketch, inverse
from .sketch.subspace import WHOLE_SHARE, conditioned, unmixed
from .sketch.width import LEAST_SPARE, fitting, width_for

_MOST_STEPS = 8
_FRESH_DIRECTIONS = 8  # replace the weakest at each estimate, to let new components in
_TOLERANCE = 1e-3  # subspace steps stop with less to gain than this share of a typical value


class Covariance:
    """The sums as a matrix. ``stale`` has their mean and weights, and an earlier basis."""

    def __init__(self, scatter: Tensor, stale: Sketch) -> None:
        variances = scatter.diagonal() / stale.weights.total
        self.stale = stale = replace(stale, variances=variances)
        factors = inverse(stale.units) * math.sqrt(stale.weights.unbiasing / stale.weights.total)
        #: The sample covariance, or the correlation matrix.
        self.entries = symmetric(scatter, factors, stale.basis.dtype)

    def estimate(self, criterion: Criterion, method: Settings, context: SolverContext) -> Solution:
        matrix, (total, squares, rows) = Dense(self.entries), self.stale.weights
        matrix.hermitian = matrix.psd = True
        matrix.resolution, matrix.rounding = self.stale.resolution, self.stale.offset_floor[None]
        criterion = replace(criterion, n_samples=rows, stream_weights=(total, squares))
        return solve(matrix, criterion, method, context)

    def components(
        self, solution: Solution, held_rank: int, capacity: int, context: SolverContext
    ) -> Sketch:
        """Enough of them for the rank that was found, and for the one that may be held."""
        (answer,), (spectrum,) = solution.answers, solution.spectra
        rank = max(round(answer.amount), held_rank)
        # Nothing is lost outside the basis, and over a gap the steps converge with few to spare.
        width = rank + max(LEAST_SPARE, rank // 6) if answer.reason == "gap" else width_for(rank)
        width = fitting(width, capacity, len(self.entries))
        if not 0 < rank <= min(len(spectrum.values), width):
            # The PCA's own values will be counted, and searched for a gap.
            return self.leading(width, rank + SPACINGS, context)
        total = sum(spectrum.values[:rank]) * solution.scale.units[0]
        return self.leading(width, rank, context, total)

    def leading(
        self, width: int, rank: int, context: SolverContext, total: float | None = None
    ) -> Sketch:
        """Randomized PCA: subspace steps from the earlier basis, filled up with random rows.

        They go on until the first ``rank`` values have settled, or reach their known ``total``.
        """
        stale, features = self.stale, len(self.entries)
        if not width:
            values, basis = stale.values[:0], stale.basis[:0]
        elif width >= WHOLE_SHARE * features:
            values, vectors = torch.linalg.eigh(self.entries.double())
            values, basis = values.flip(0)[:width], vectors.T.flip(0)[:width].to(stale.basis)
        else:
            values, basis = self._iterate(width, min(max(rank, 1), width), context, total)
        values, trace = values.clamp_min(0) / stale.weights.unbiasing, stale.diagonal.sum()
        return replace(stale, basis=basis, values=values, trace=trace, lost=torch.zeros_like(trace))

    def _iterate(
        self, width: int, watched: int, context: SolverContext, total: float | None
    ) -> tuple[Tensor, Tensor]:
        known = self.stale.basis[: max(watched, width - _FRESH_DIRECTIONS)]
        random = context.normal((width - len(known), len(self.entries)), known.dtype)
        image, before = torch.cat([known, random]) @ self.entries, -math.inf
        for _ in range(_MOST_STEPS):
            basis = _orthonormal(image)
            image = basis @ self.entries
            values, mixes = torch.linalg.eigh((image @ basis.T).double())
            values, mixes = values.flip(0), mixes.T.flip(0).to(basis)
            leading = values[:watched].tolist()
            held, enough = sum(leading), _TOLERANCE * watched * leading[watched // 2]
            if min(held - before, math.inf if total is None else total - held) <= enough:
                break
            image, before = mixes @ image, held
        return values, mixes @ basis


def _orthonormal(rows: Tensor) -> Tensor:
    """Two rounds of Cholesky are quicker than QR, which only dependent rows need."""
    rough = conditioned(rows)
    gram = rough @ rough.T
    if gram.diagonal().min() > 0.5:
        return unmixed(gram, rough)
    basis: Tensor = torch.linalg.qr(rows.T).Q.T
    return basis
