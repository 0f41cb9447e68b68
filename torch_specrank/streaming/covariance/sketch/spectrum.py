"""A covariance as its leading eigenpairs plus one level for all other directions."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ....density.quadrature import GaussMeasure
from ....operators.columns import varies
from ....operators.dense import Dense
from ....operators.hermitian import Scale
from ....rules.criterion import rank_holding
from ....rules.noise import Sampling, Variances
from ....rules.spectrum import Bulk, Spectrum
from .increment import CenteredRows, Increment, Weights
from .width import UNSETTLED

_FLOOR_EPSILONS = 16  # of the top value: what rounding adds up to over many updates
_OFFSET_ERROR = 1e-12
_SHARE_SLACK = 1e-6  # the trace and the values are rounded differently


@dataclass
class Sketch:
    """If it is ``scaled``, the basis, values and trace are those of the correlation matrix."""

    basis: Tensor  # (width, features), orthonormal rows
    values: Tensor  # (width,), float64, descending
    trace: Tensor
    weights: Weights
    #: The most variance that a direction may have lost before the sketch widened to hold it.
    lost: Tensor
    mean: Tensor
    variances: Tensor
    scaled: bool
    #: The squared mean over the trace, where the host knows it.
    offset_share: float = math.inf

    @cached_property
    def units(self) -> Tensor:
        return column_units(self.variances, self.mean, self.basis.dtype, self.scaled)

    @cached_property
    def diagonal(self) -> Tensor:
        """Each column's share of the trace."""
        return self.units.sign() if self.scaled else self.variances

    @property
    def resolution(self) -> float:
        """The share of the top value under which one may be rounding error."""
        return _FLOOR_EPSILONS * max(torch.finfo(self.basis.dtype).eps, _OFFSET_ERROR / 100)

    @property
    def offset_floor(self) -> Tensor:
        """Centring constant data leaves a trace of it; scaling has taken such columns out."""
        return self.mean @ self.mean * (0.0 if self.scaled else _OFFSET_ERROR**2)

    @property
    def scale(self) -> Scale:
        """From the values, which are weighted means of squares, to sample variances."""
        return Scale([self.weights.unbiasing], [1.0], self.values.device)

    def on_host(self, *others: Tensor) -> tuple["Sketch", list[float]]:
        """All but the basis on the CPU, where the rules read it, and ``others``: in one copy."""
        parts = [self.values, self.trace[None], self.lost[None], self.mean, self.variances]
        packed = torch.cat([*parts, *others]).cpu()
        *own, rest = packed.split([*map(len, parts), sum(map(len, others))])
        values, trace, lost, mean, variances = own
        moved = Sketch(
            self.basis, values, trace[0], self.weights, lost[0], mean, variances, self.scaled
        )
        return moved, rest.tolist()

    def spectrum(self) -> Spectrum:
        """The summary that the rules read."""
        values, features = self.values.tolist(), self.basis.shape[1]
        total, squares, rows = self.weights
        floor = max(self.resolution * values[0], float(self.offset_floor), 1e-300)
        sampling = Sampling(rows - 1, features)
        sampling.take_columns(Variances.of_batch(self.diagonal[None])[0], 1.0, floor)
        sampling.take_stream(total, squares)
        size, lost = min(rows - 1, sampling.features), float(self.lost)
        bulk = Bulk(lambda: GaussMeasure(features, None, self.all_values(size)[None]))
        settled = values if len(values) > size or len(values) == features else values[:-UNSETTLED]
        assured = [value - lost for value in settled]
        return Spectrum(values, features, floor, sampling, bulk, assured=assured)

    @property
    def level(self) -> Tensor:
        """The mean variance of the directions outside the basis."""
        outside = self.basis.shape[1] - len(self.values)
        return (self.trace - self.values.sum()).clamp_min_(0).mul_(1 / outside if outside else 0)

    def all_values(self, size: int) -> Tensor:
        """The sketch's values, a guess with the right sum at the others up to ``size``, zeros."""
        width, features, last = len(self.values), self.basis.shape[1], float(self.values[-1])
        outside = max(size - width, 0)
        steps = torch.arange(outside, 0, -1, dtype=torch.float64, device=self.values.device)
        rest = float(self.level) * (features - width)
        power = max(last * outside / rest - 1, 0.0) if rest else math.inf
        # A power under 1 would crowd them at the top, so a band of noise gets a straight ramp.
        least = last * max(1 - power, 0) / (1 + min(power, 1))
        guesses = least + (last - least) * (steps / (outside + 1)) ** max(power, 1)
        return F.pad(torch.cat([self.values, guesses]), (0, features - width - outside))

    def holding(self, shares: tuple[float, ...], power: int, floor: float) -> list[int]:
        """The smallest ranks with these shares of the sum of the eigenvalues to ``power``."""
        terms, outside = self.values**power, self.basis.shape[1] - len(self.values)
        total = (terms.sum() + outside * self.level**power) * (1 - _SHARE_SLACK)
        targets = terms.new_tensor(shares)[:, None] * total
        return rank_holding(terms, targets, terms.new_tensor(floor) ** power)[:, 0].tolist()

    def excess(self, share: float) -> tuple[Tensor, Tensor]:
        """Row scales and level of ``share`` times the covariance: ``rows^T rows + level I``.

        Without the level, directions in the sketch would gain noise that the others lose, and
        would keep new signals out.
        """
        level = self.level
        scales = (self.values - level).clamp_min_(0).mul_(share).sqrt_()
        return scales.to(self.basis.dtype), level * share


def effective_rank(values: Tensor, sketch: Sketch) -> float:
    """Of a covariance with these eigenvalues, which are as precise as ``sketch``."""
    floor = sketch.offset_floor.maximum(sketch.resolution * values.max())
    # Roots make much of rounding errors, which give themselves away by adding up to nothing.
    is_error = (values <= floor) & (values.where(values <= floor, 0).sum() <= floor)
    singular = values.masked_fill(is_error, 0).clamp_min(0).sqrt()
    return float(torch.special.entr(singular / singular.sum()).sum().exp().nan_to_num(0.0))


def column_units(variances: Tensor, mean: Tensor, dtype: torch.dtype, scaled: bool) -> Tensor:
    """What each column is divided by: 1, or else its deviation, which is 0 if it is constant."""
    if not scaled:
        return torch.ones_like(variances)
    return variances.sqrt() * varies(variances.sqrt(), mean, dtype)


def inverse(units: Tensor) -> Tensor:
    return torch.where(units > 0, 1 / units, 0.0)


def shard_increment(mine: Sketch, theirs: Sketch) -> Increment:
    """Another sketch, as rows to absorb."""
    weights = Weights(
        mine.weights.total + theirs.weights.total,
        mine.weights.squares + theirs.weights.squares,
        mine.weights.rows + theirs.weights.rows,
    )
    share = theirs.weights.total / weights.total
    scales, level = theirs.excess(share)
    offset = theirs.mean.to(mine.mean) - mine.mean
    shift = offset * math.sqrt(share * (1 - share))
    variances = share * theirs.variances.to(shift) + shift.square()
    rows = (theirs.basis * scales[:, None] * theirs.units.to(theirs.basis)).to(mine.basis)
    rows = torch.cat([rows, shift[None].to(rows)])
    count, mean = len(rows), mine.mean + share * offset
    plain = CenteredRows(Dense(rows), torch.ones_like(rows[:, :1]), torch.zeros_like(rows[0]))
    added = (variances, 1 - share, mean, weights, float(level))
    return Increment(plain, range(count), count, *added, is_shard=True)
