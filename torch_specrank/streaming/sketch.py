"""A covariance as its leading eigenpairs plus one level for all other directions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..density.quadrature import GaussMeasure
from ..operators.columns import varies
from ..operators.dense import Dense
from ..operators.gram import summed
from ..rank.svd import fix_signs
from ..rules.criterion import rank_holding
from ..rules.noise import Sampling, Variances, stretch_of_decay
from ..rules.spectrum import Bulk, Spectrum
from .increment import Increment, Rows, Weights
from .width import UNSETTLED

_EXACT_ROWS = 64  # up to here, the Gram matrix of sketch and batch is the cheaper update
_EXTRA_DIRECTIONS = 6
_MOST_STEPS = 8
_WHOLE_SHARE = 0.4  # of the features; a sketch this wide is quicker to take from the covariance
# Directions weaker than this share of the top lose their orthogonality to rounding. Subspace
# steps sort the rows by size first, and so suffer less.
_EXACT_RATIO, _STEP_RATIO = 1e-3, 1e-4
# Subspace steps go on while they gain more than this share: of the typical value from a cold
# start, and of the sum from a warm one, where later batches mend what is left.
_TOLERANCE = 3e-3
_WARM_TOLERANCE = 5e-3
_FLOOR_EPSILONS = 16  # of the top value: what rounding adds up to over many updates
_OFFSET_ERROR = 1e-12
_SHARE_SLACK = 1e-6  # the trace and the values are rounded differently
_CAUTION = 3.0  # more than for one matrix, since a stream looks at its noise again and again


@dataclass
class Sketch:
    """If it is ``scaled``, the basis, values and trace are those of the correlation matrix."""

    basis: Tensor  # (width, features), orthonormal rows
    values: Tensor  # (width,), float64, descending
    trace: float
    weights: Weights
    #: The most variance that a direction may have lost before the sketch widened to hold it.
    lost: float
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

    def spectrum(self) -> Spectrum:
        """The summary that the rules read."""
        values, features = self.values.tolist(), self.basis.shape[1]
        total, squares, rows = self.weights
        # Centring constant data leaves a trace of it; scaling has taken such columns out.
        of_offset = 0.0 if self.scaled else _OFFSET_ERROR**2 * float(self.mean @ self.mean)
        eps = max(torch.finfo(self.basis.dtype).eps, _OFFSET_ERROR / 100)
        floor = max(_FLOOR_EPSILONS * eps * values[0], of_offset, 1e-300)
        sampling = Sampling(rows - 1, features, centered=True, caution=_CAUTION)
        sampling.take_columns(Variances.of_batch(self.diagonal[None])[0], 1.0, floor)
        if squares < total:
            sampling.effective = total**2 / squares - 1
            sampling.stretch = stretch_of_decay(sampling.features, total, squares)
        size = min(rows - 1, sampling.features)
        bulk = Bulk(lambda: GaussMeasure(features, None, self.all_values(size)[None]))
        settled = values if len(values) > size or len(values) == features else values[:-UNSETTLED]
        assured = [value - self.lost for value in settled]
        return Spectrum(values, features, floor, sampling, bulk, assured=assured)

    @property
    def level(self) -> float:
        """The mean variance of the directions outside the basis."""
        width, features = self.basis.shape
        outside = max(self.trace - float(self.values.sum()), 0.0)
        return outside / (features - width) if width < features else 0.0

    def all_values(self, size: int) -> Tensor:
        """The sketch's values, a guess with the right sum at the others up to ``size``, zeros."""
        (width, features), last = self.basis.shape, float(self.values[-1])
        outside = max(size - width, 0)
        steps = torch.arange(outside, 0, -1, dtype=torch.float64, device=self.values.device)
        rest = self.level * (features - width)
        power = max(last * outside / rest - 1, 0.0) if rest else math.inf
        guesses = last * (steps / (outside + 1)) ** power
        return F.pad(torch.cat([self.values, guesses]), (0, features - width - outside))

    def holding(self, shares: tuple[float, ...], power: int, floor: float) -> list[int]:
        """The smallest ranks with these shares of the sum of the eigenvalues to ``power``."""
        terms, (width, features) = self.values**power, self.basis.shape
        total = (terms.sum() + (features - width) * self.level**power) * (1 - _SHARE_SLACK)
        targets = terms.new_tensor(shares)[:, None] * total
        return rank_holding(terms, targets, terms.new_tensor(floor) ** power)[:, 0].tolist()

    def in_units(self, units: Tensor) -> "Sketch":
        """The same covariance with each column divided by its unit, rather than its deviation."""
        if not len(self.values):
            return self
        scales, _ = self.excess(1.0)
        factors = inverse(units)
        rows = self.basis * scales[:, None] * (self.units * factors).to(self.basis)
        values, mixes = _leading(rows @ rows.T, len(rows))
        values, basis = _tidied(values, mixes @ rows, len(rows), self.basis, _EXACT_RATIO)
        trace, features = float(self.variances @ factors.square()), len(units)
        level = max(trace - float(values.sum()), 0.0) / features * (len(rows) < features)
        return replace(self, basis=basis, values=values + level, trace=trace)

    def excess(self, share: float) -> tuple[Tensor, float]:
        """Row scales and level of ``share`` times the covariance: ``rows^T rows + level I``.

        Without the level, directions in the sketch would gain noise that the others lose, and
        would keep new signals out.
        """
        level = self.level
        return ((self.values - level).clamp_min(0) * share).sqrt().to(
            self.basis.dtype
        ), level * share


def column_units(variances: Tensor, mean: Tensor, dtype: torch.dtype, scaled: bool) -> Tensor:
    """What each column is divided by: 1, or else its deviation, which is 0 if it is constant."""
    if not scaled:
        return torch.ones_like(variances)
    return variances.sqrt() * varies(variances.sqrt(), mean, dtype)


def inverse(units: Tensor) -> Tensor:
    return torch.where(units > 0, 1 / units, 0.0)


def absorb(
    old: Sketch, increment: Increment, width: int, seed: int, start: Tensor | None = None
) -> Sketch:
    """The sketch of ``width`` directions after ``increment``; ``start`` is a guess at its basis."""
    variances = increment.variances.add(old.variances, alpha=increment.kept)
    new = replace(old, weights=increment.weights, mean=increment.mean, variances=variances)
    if old.scaled:
        old, increment = old.in_units(new.units), increment.scaled(inverse(new.units))
    scales, level = old.excess(increment.kept)
    few_rows = increment.all_rows <= max(_EXACT_ROWS, 1.5 * width)
    features = old.basis.shape[1]
    if width == features or (_WHOLE_SHARE * features <= width and not few_rows):
        values, basis = _whole_covariance(old.basis * scales[:, None], increment)
        values, basis = values[:width], basis[:width]
    elif few_rows and increment.group is None and (rows := increment.rows.formed()) is not None:
        values, basis = _exact_update(old.basis, scales, rows, width)
    else:
        values, basis = _iterate(old.basis, scales, increment, width, seed, start, few_rows)
    values, basis = _tidied(
        values, basis, width, old.basis, _EXACT_RATIO if few_rows else _STEP_RATIO
    )
    new.basis, new.values = basis, values + (level + increment.level)
    new.trace, new.lost = float(new.diagonal.sum()), increment.kept * old.lost
    if 0 < len(old.values) < width:
        new.lost = max(new.lost, float(scales[-1]) ** 2)
    return new


def _tidied(
    values: Tensor, basis: Tensor, width: int, earlier: Tensor, safe_ratio: float
) -> tuple[Tensor, Tensor]:
    """``width`` orthonormal directions, with the signs that they had ``earlier``."""
    values = F.pad(values, (0, width - len(values))).clamp_min(0)
    if len(basis) < width or values[-1] <= safe_ratio * values[0]:
        basis = _reorthonormalized(F.pad(basis, (0, 0, 0, width - len(basis))))
    _keep_signs(basis, earlier)
    return values, basis


def _whole_covariance(past: Tensor, increment: Increment) -> tuple[Tensor, Tensor]:
    rows = increment.rows
    if (formed := rows.formed()) is not None:
        added = formed.T @ formed
    else:
        identity = torch.eye(past.shape[1], dtype=past.dtype, device=past.device)
        added = torch.cat([rows.combine(rows.project(part)) for part in identity.split(16)])
    wide = past.double()
    values, vectors = torch.linalg.eigh(
        summed(added.double(), increment.group).addmm_(wide.T, wide)
    )
    return values.flip(0), vectors.T.flip(0).to(past.dtype)


def _leading(gram: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues of ``R^T R`` from ``R R^T``, and how its eigenvectors mix rows."""
    values, vectors = torch.linalg.eigh(gram.double())
    values, vectors = values.flip(0)[:width], vectors.flip(1)[:, :width]
    inverse_lengths = torch.where(values > 1e-14 * values[0], values.rsqrt(), 0.0)
    return values, (vectors * inverse_lengths).T.to(gram.dtype)


def _exact_update(basis: Tensor, scales: Tensor, rows: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Eigenpairs of the scaled basis stacked on ``rows``, block by block to spare the copy."""
    known = len(basis)
    gram = rows.new_zeros(known + len(rows), known + len(rows))  # eigh reads the lower half
    gram[:known, :known] = (basis @ basis.T) * scales.outer(scales)
    gram[known:, :known] = (rows @ basis.T) * scales
    gram[known:, known:] = rows @ rows.T
    values, mixes = _leading(gram, width)
    return values, (mixes[:, known:] @ rows).addmm_(mixes[:, :known] * scales, basis)


def _iterate(
    basis: Tensor,
    scales: Tensor,
    increment: Increment,
    width: int,
    seed: int,
    start: Tensor | None,
    few_rows: bool,
) -> tuple[Tensor, Tensor]:
    """Randomized subspace steps on the scaled basis stacked on the batch.

    They start from the basis and a few random mixes of the batch's rows.
    """
    rows, span, group = increment.rows, increment.span, increment.group
    directions = basis if start is None else start
    extra = increment.all_rows if few_rows else _EXTRA_DIRECTIONS + max(width - len(directions), 0)
    # Every worker draws the mixes of all rows, so the result doesn't depend on the split.
    generator = torch.Generator(basis.device).manual_seed(seed)
    shape, scales = (increment.all_rows, extra), scales[:, None]
    random = torch.randn(shape, generator=generator, dtype=basis.dtype, device=basis.device)
    of_past = F.pad(scales[:, 0].diag() if start is None else basis @ start.T * scales, (0, extra))
    of_rows = torch.cat([rows.project(directions), random[span.start : span.stop]], 1)
    warm = increment.kept > 0.4 and start is None
    watched = 2 * width // 3 + 1  # the spare directions are mostly noise, and never converge
    for step in range(_MOST_STEPS):
        of_past, of_rows, held = _whitened(of_past, of_rows, increment)
        compressed = summed(rows.combine(of_rows), group).addmm_((of_past * scales).T, basis)
        values, mixes = _leading(compressed @ compressed.T, len(compressed))
        leading = values[:watched]
        gain = leading.sum() - held[: min(watched, len(directions))].sum()
        enough = (
            _WARM_TOLERANCE * leading.sum() if warm else _TOLERANCE * leading.median() * watched
        )
        # A random direction shows little of a signal until it has had a step.
        if few_rows or (gain <= enough and (warm or step)) or step == _MOST_STEPS - 1:
            break
        directions = mixes @ compressed
        of_past, of_rows = basis @ directions.T * scales, rows.project(directions)
    return values[:width], mixes[:width] @ compressed


def _whitened(
    of_past: Tensor, of_rows: Tensor, increment: Increment
) -> tuple[Tensor, Tensor, Tensor]:
    """Cholesky QR of the two stacked, and their squared column lengths.

    The ridge shrinks dependent columns away, so no fallback is needed.
    """
    top, bottom = of_past.double(), of_rows.double()
    gram = summed(bottom.T @ bottom, increment.group).addmm_(top.T, top)
    gram.diagonal().mul_(1 + 1e-11).add_(1e-200)
    factor = torch.linalg.cholesky(gram, upper=True)
    both = torch.linalg.solve_triangular(factor, torch.cat([top, bottom]), upper=True, left=False)
    both = both.to(of_past.dtype)
    return both[: len(top)], both[len(top) :], gram.diagonal()


def _reorthonormalized(basis: Tensor) -> Tensor:
    """Mend what rounding did to weak directions, and complete missing ones."""
    gram = basis @ basis.T
    identity = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    if (gram - identity).abs().sum(1).max() < 0.5:
        inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False)
        mended: Tensor = inverse @ basis
    else:
        mended = torch.linalg.qr(basis.T).Q.T.contiguous()
    return mended


def _keep_signs(basis: Tensor, old: Tensor) -> None:
    shared = min(len(basis), len(old))
    agreement = torch.linalg.vecdot(basis[:shared], old[:shared])[:, None]
    basis[:shared] *= torch.where(agreement < 0, -1.0, 1.0)
    if shared < len(basis):
        basis[shared:] *= fix_signs(basis[shared:])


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
    plain = Rows(Dense(rows), torch.ones_like(rows[:, :1]), torch.zeros_like(rows[0]))
    return Increment(plain, range(count), count, variances, 1 - share, mean, weights, level)
