"""A covariance as its leading eigenpairs plus one level for all other directions."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ....operators.dense import Dense
from ....operators.hermitian import SolverContext
from ....operators.precision import FLOOR_EPSILONS, squared, widened
from ....rules.noise import Variances
from ...buffers import column_units, on_host
from ...weights import Weights
from ..orthogonal import by_reflections
from ..summary import OFFSET_ERROR, Hindsight, Summary, completed
from .increment import CenteredRows, Increment


@dataclass
class Sketch:
    """``C ≈ Bᴴ diag(values - level) B + level I``, the model of probabilistic PCA.

    If it is ``scaled``, the basis, values and trace are those of the correlation matrix.
    """

    basis: Tensor  # (width, features), orthonormal rows
    values: Tensor  # (width,), float64, descending
    trace: Tensor
    weights: Weights
    #: The most variance that a direction may have lost before the sketch widened to hold it.
    lost: Tensor
    mean: Tensor
    variances: Tensor
    scaled: bool

    @cached_property
    def units(self) -> Tensor:
        return column_units(self.variances, self.mean, self.basis.dtype, self.scaled)

    @cached_property
    def diagonal(self) -> Tensor:
        """Each column's share of the trace."""
        return self.units.sign() if self.scaled else self.variances

    @property
    def level(self) -> Tensor:
        """The mean variance of the directions outside the basis."""
        outside = self.basis.shape[1] - len(self.values)
        return (self.trace - self.values.sum()).clamp_min_(0).mul_(1 / outside if outside else 0)

    def summary(self, hindsight: Hindsight, *others: Tensor) -> tuple[Summary, list[Tensor]]:
        """What the rules read, and ``others`` on the host too: in one copy."""
        # Centring constant data leaves a trace of it; scaling has taken such columns out.
        offset = torch.vdot(self.mean, self.mean).real * (0.0 if self.scaled else OFFSET_ERROR**2)
        values, diagonal, lost, offset, *rest = on_host(
            self.values, self.diagonal, self.lost, offset, *others
        )
        own, eps = values.tolist(), max(torch.finfo(self.basis.dtype).eps, OFFSET_ERROR / 100)
        floor = max(FLOOR_EPSILONS * eps * own[0], float(offset))
        columns = Variances.of_batch(diagonal[None].clone())[0]
        summary = Summary.of(own, columns, self.weights, floor, hindsight, float(lost))
        summary.is_sketch = True
        return summary, rest

    def excess(self, share: float) -> tuple[Tensor, Tensor]:
        """Row scales and level of ``share`` times the covariance: ``rowsᴴ rows + level I``.

        Without the level, directions in the sketch would gain noise that the others lose, and
        would keep new signals out.
        """
        level = self.level
        scales = (self.values - level).clamp_min_(0).mul_(share).sqrt_()
        return scales.to(self.basis.dtype.to_real()), level * share

    def scatter(self) -> Tensor:
        """The sums that it stands for, with each column's own variance.

        One level for the rest would make a gap above it, so they get random directions, and values
        that go on falling.
        """
        known, (width, features) = widened(self.basis), self.basis.shape
        if not width:
            return (self.variances * self.weights.total).diag().to(known.dtype)
        size = min(self.weights.rows - 1, features)
        roots = completed(self.values.tolist(), float(self.trace), features, size).sqrt()
        others = SolverContext(0, known.device).normal((features - width, features), known.dtype)
        rows = by_reflections(torch.cat([known, others])) * roots.to(known.device)[:, None]
        held, guessed = squared(rows[:width]).sum(0), squared(rows[width:]).sum(0)
        rows[width:] *= ((self.diagonal - held).clamp_min(0) / guessed.clamp_min(1e-300)).sqrt()
        rows *= self.units * math.sqrt(self.weights.total)
        return rows.mH @ rows


def shard_increment(mine: Sketch, theirs: Sketch) -> Increment:
    """Another sketch, as rows to absorb."""
    weights = Weights(*(a + b for a, b in zip(mine.weights, theirs.weights, strict=True)))  # type: ignore[arg-type]
    share = theirs.weights.total / weights.total
    scales, level = theirs.excess(share)
    offset = theirs.mean.to(mine.mean) - mine.mean
    shift = offset * math.sqrt(share * (1 - share))
    variances = share * theirs.variances.to(mine.variances) + squared(shift)
    rows = (theirs.basis * scales[:, None] * theirs.units.to(scales)).to(mine.basis)
    rows = torch.cat([rows, shift[None].to(rows)])
    count, mean = len(rows), mine.mean + share * offset
    plain = CenteredRows(Dense(rows), torch.ones_like(rows[:, :1].real), torch.zeros_like(rows[0]))
    added = (variances, 1 - share, mean, weights, float(level))
    return Increment(plain, range(count), count, *added, is_shard=True)
