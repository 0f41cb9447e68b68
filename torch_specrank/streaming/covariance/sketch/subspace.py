"""Absorbing an increment into a sketch, with one eigendecomposition and no other wait."""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ....operators.gram import summed
from ....operators.precision import squared, widened
from ...buffers import inverse
from ..orthogonal import WHOLE_SHARE, by_reflections, conditioned, descending_eigenpairs, unmixed
from ..summary import Hindsight, Summary
from .eigenpairs import Sketch
from .increment import CenteredRows, Increment

# Up to here, the Gram matrix of sketch and batch is a cheaper update than a step from a warm start.
_EXACT_ROWS, _EXACT_ENTRIES = 64, 2**19
_EXTRA_DIRECTIONS = 6
_COLD_STEPS = 3
# Directions weaker than this share of the top lose their orthogonality to rounding. Subspace
# steps sort the rows by size first, and so suffer less.
_EXACT_RATIO, _STEP_RATIO = 1e-3, 1e-4
_LOST_EPSILONS = 100  # of the top; a direction weaker still is mostly rounding error
# Subspace steps have settled if they gain less than this share: of the typical value from a cold
# start, and of the sum from a warm one, where later batches mend what is left.
_TOLERANCE = 3e-3
_WARM_TOLERANCE = 5e-3
_NEWS = 1.1


class RitzPairs(NamedTuple):
    """A sketch whose basis is not yet tidied, and what the host needs to know about it."""

    sketch: Sketch
    summary: Summary
    #: The values without the level, which say how far rounding has bent each direction.
    strengths: list[float]
    safe_ratio: float
    is_settled: bool

    def finished(self, width: int) -> Sketch:
        """Its first ``width`` directions, made orthonormal."""
        basis, top, weakest = (
            self.sketch.basis[:width],
            self.strengths[0],
            self.strengths[width - 1],
        )
        if weakest <= _LOST_EPSILONS * torch.finfo(basis.dtype).eps * top and self.safe_ratio:
            basis = by_reflections(F.pad(basis, (0, 0, 0, width - len(basis))))
        elif weakest < self.safe_ratio * top:
            basis = unmixed(basis @ basis.mH, basis)
        return replace(self.sketch, basis=basis, values=self.sketch.values[:width])


def absorb(
    old: Sketch,
    increment: Increment,
    width: int,
    seed: int,
    hindsight: Hindsight,
    start: Tensor | None = None,
) -> RitzPairs:
    """The sketch of ``width`` directions after ``increment``; ``start`` is a guess at its basis.

    Stack the old basis, each row times the root of its excess over the level, on the increment's
    rows, and call that ``R``. The new covariance is ``Rᴴ R + level I``. For few rows, ``R Rᴴ``
    gives its eigenpairs exactly. For many, subspace steps (Halko, Martinsson and Tropp, 2011)
    start from the old basis and a few random mixes of the rows.
    """
    variances = increment.variances.add(old.variances, alpha=increment.kept)
    new = replace(old, weights=increment.weights, mean=increment.mean, variances=variances)
    basis, (scales, level) = old.basis, old.excess(increment.kept)
    if old.scaled:
        factors = inverse(new.units)
        basis, increment = basis * (old.units * factors).to(basis), increment.scaled(factors)
        held = squared(basis).sum(1).double() @ scales.double().square()
        level = (increment.kept * old.variances @ factors.square() - held).clamp_min(0)
        level = level / len(factors) * (len(basis) < len(factors))
    rows, features = increment.all_rows, basis.shape[1]
    is_warm = increment.kept > 0.4 and width <= len(basis) + 2
    is_small = rows <= _EXACT_ROWS and (rows * features <= _EXACT_ENTRIES or not is_warm)
    few_rows, held = is_small or increment.is_shard or rows <= 1.5 * width, old.values[:0]
    safe_ratio = _EXACT_RATIO if few_rows else _STEP_RATIO
    if width == features or (WHOLE_SHARE * features <= width and not few_rows):
        (values, new.basis), safe_ratio = _whole_covariance(basis * scales[:, None], increment), 0
    elif few_rows and increment.group is None and increment.rows.is_dense:
        values, new.basis = _exact_update(basis, scales, increment.rows, width)
    else:
        is_retry = start is not None
        steps = 1 if few_rows or (is_warm and not is_retry) else _COLD_STEPS
        # A sketch that didn't settle may have missed any number of new directions.
        fresh = (
            width
            if is_retry and is_warm
            else max(width - len(basis if start is None else start), 0)
        )
        mixes = rows if few_rows else _EXTRA_DIRECTIONS + fresh
        start = basis if start is None and old.scaled else start
        of_past, of_rows = _first_images(basis, scales, increment, mixes, seed, start)
        values, new.basis, held = _iterate(basis, scales, increment, of_past, of_rows, steps, width)
    values, new.basis = values[:width].clamp_min(0), new.basis[:width]
    if len(values) < width:
        values = F.pad(values, (0, width - len(values)))
    new.values, new.trace = (values + level).add_(increment.level), new.diagonal.sum()
    new.lost = increment.kept * old.lost
    if 0 < len(basis) < width:
        new.lost = new.lost.maximum(scales[-1].square())
    summary, others = new.summary(hindsight, values, held, level)
    strengths, earlier = others[0].tolist(), others[1].tolist()
    is_settled = few_rows or not earlier or _is_settled(strengths, earlier, is_warm)
    if is_warm and earlier and not few_rows:
        old_level = float(others[2]) / increment.kept
        is_settled &= not _is_news(summary, old_level, old.weights.total, new.weights.total)
    return RitzPairs(new, summary, strengths, safe_ratio, is_settled)


def _whole_covariance(past: Tensor, increment: Increment) -> tuple[Tensor, Tensor]:
    rows = increment.rows
    if rows.is_dense:
        formed = rows.unscaled().mul_(rows.scales)
        added = formed.mH @ formed
    else:
        identity = torch.eye(past.shape[1], dtype=past.dtype, device=past.device)
        added = torch.cat([rows.combine(rows.project(part)) for part in identity.split(16)])
    wide = widened(past)
    values, vectors = descending_eigenpairs(
        summed(widened(added), increment.group).addmm_(wide.mH, wide)
    )
    return values, vectors.to(past.dtype)


def _leading(gram: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues of ``Rᴴ R`` from ``R Rᴴ``, and how its eigenvectors mix rows."""
    values, vectors = (side[:width] for side in descending_eigenpairs(widened(gram)))
    inverse_lengths = torch.where(values > 1e-14 * values[0], values.rsqrt(), 0.0)
    return values, (vectors * inverse_lengths[:, None]).to(gram.dtype)


def _exact_update(
    basis: Tensor, scales: Tensor, rows: CenteredRows, width: int
) -> tuple[Tensor, Tensor]:
    """Eigenpairs of the basis stacked on the rows. Both are scaled only in their Gram matrix."""
    stack = basis.new_empty(len(basis) + len(rows.scales), basis.shape[1])
    stack[: len(basis)] = basis
    rows.unscaled(out=stack[len(basis) :])
    scales = torch.cat([scales, rows.scales[:, 0]])
    values, mixes = _leading((stack @ stack.mH).mul_(scales).mul_(scales[:, None]), width)
    return values, mixes.mul_(scales) @ stack


def _first_images(
    basis: Tensor, scales: Tensor, increment: Increment, mixes: int, seed: int, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The scaled basis and the batch, times the basis or ``start``, and random mixes of rows."""
    directions, span = basis if start is None else start, increment.span
    # Every worker draws the mixes of all rows, so the result doesn't depend on the split.
    generator = torch.Generator(basis.device).manual_seed(seed)
    shape = (increment.all_rows, mixes)
    random = torch.randn(shape, generator=generator, dtype=basis.dtype, device=basis.device)
    of_past = scales.diag().to(basis.dtype) if start is None else basis @ start.mH * scales[:, None]
    images, random = increment.rows.project(directions), random[span.start : span.stop]
    if increment.has_waited and mixes < len(images):
        # Alone, a row would have been taken exactly. So one that misses the basis is favoured.
        energies = increment.rows.energies()
        missed = (energies - squared(images).sum(1, keepdim=True)).maximum(1e-4 * energies.mean())
        random = random * missed.div_(missed.max()).nan_to_num_(1.0)
    return F.pad(of_past, (0, mixes)), torch.cat([images, random], 1)


def _iterate(
    basis: Tensor,
    scales: Tensor,
    increment: Increment,
    of_past: Tensor,
    of_rows: Tensor,
    steps: int,
    width: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenpairs by subspace steps, and the variances along the last step's directions."""
    rows, scales = increment.rows, scales[:, None]
    for step in range(steps):
        of_past, of_rows, held = _whitened(of_past, of_rows, increment)
        compressed = summed(rows.combine(of_rows), increment.group)
        compressed.addmm_((of_past * scales).mH, basis)
        if step < steps - 1:
            directions = conditioned(compressed)
            of_past, of_rows = basis @ directions.mH * scales, rows.project(directions)
    values, mixes = _leading(compressed @ compressed.mH, width)
    return values, mixes @ compressed, held


def _is_settled(values: list[float], earlier: list[float], is_warm: bool) -> bool:
    """Whether another step would gain little. Gains fall as the spectrum does."""
    watched = 2 * len(values) // 3 + 1  # the others are mostly noise, and never converge
    total, typical = sum(values[:watched]), values[watched // 2]
    enough = _WARM_TOLERANCE * total if is_warm else _TOLERANCE * typical * watched
    return (total - sum(earlier[:watched])) * values[-1] <= enough * values[watched // 4]


def _is_news(summary: Summary, old_level: float, old_rows: float, rows: float) -> bool:
    """Whether the variance left outside has jumped, as if a few random mixes had missed much."""
    spectrum, width = summary.spectrum, len(summary.spectrum.values)
    level = (spectrum.trace - sum(spectrum.values)) / max(spectrum.length - width, 1)
    # A basis fitted to few rows holds some of their noise, and leaves less outside.
    before, after = (max(1 - width / count, 0.01) for count in (old_rows, rows))
    return level * before > _NEWS * old_level * after


def _whitened(
    of_past: Tensor, of_rows: Tensor, increment: Increment
) -> tuple[Tensor, Tensor, Tensor]:
    """Cholesky QR of the two stacked, and their squared column lengths.

    The ridge shrinks dependent columns away, so no fallback is needed.
    """
    known, both = len(of_past), widened(torch.cat([of_past, of_rows]))
    if increment.group is None:
        gram = both.mH @ both
    else:
        top, bottom = both[:known], both[known:]
        gram = summed(bottom.mH @ bottom, increment.group).addmm_(top.mH, top)
    lengths = gram.diagonal().mul_(1 + 1e-11).add_(1e-200).real
    factor = torch.linalg.cholesky_ex(gram, upper=True).L
    both = torch.linalg.solve_triangular(factor, both, upper=True, left=False).to(of_past.dtype)
    return both[:known], both[known:], lengths
