"""Taking the strongest eigenpairs out before probing the rest, as Hutch++ does for a trace.

A polynomial of degree ``d`` resolves about ``π √(λ top) / d`` near ``λ``, so strong components blur
everything under them. Those are the ones that block Lanczos finds first, at both ends.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.dense import Dense
from ..operators.deterministic import running_sum
from ..operators.hermitian import HermitianOperator
from ..operators.precision import double_dtype, gram_error
from .krylov import WIDTH, BlockLanczos, Ritz
from .measure import Measure
from .quadrature import GaussMeasure

#: Of the top over the median, in which 50 products a probe show a gap.
RESOLVED_RANGE = 25.0
_LEAST_COLUMNS, _MOST_COLUMNS = 4 * WIDTH, 32 * WIDTH
_COLUMNS_A_COST = 30.0  # projecting so many out costs a few products, for each ns of a row
_COUPLING = 1e-3  # the share of the median by which deflating a Ritz vector may move the rest


class Deflation(NamedTuple):
    op: HermitianOperator
    #: ``op`` without the eigenvalues that are ``known``.
    rest: HermitianOperator
    known: GaussMeasure | None
    #: The largest ratio of what is left to its median.
    range: float
    #: Whether that median is lost in the rounding error of the basis.
    needs_double: bool = False


def deflate(op: HermitianOperator, informative: int, columns: int) -> Deflation:
    """Block Lanczos, until what it hasn't resolved lies within the range that probes resolve.

    It takes at most so many ``columns``. All but the ``informative`` largest values are zero.
    """
    affordable = max(_LEAST_COLUMNS, int(_COLUMNS_A_COST * op.matrix.cost / op.size))
    columns = min(columns, affordable, _MOST_COLUMNS, op.size // 2)
    if (width := min(WIDTH, columns // 4)) < 1:
        return Deflation(op, op, None, torch.inf if op.size > _LEAST_COLUMNS else 0.0)
    lanczos = BlockLanczos(op, width, columns)
    while True:
        goal = max(_LEAST_COLUMNS, 1.4 * lanczos.columns)
        while lanczos.can_step and lanczos.columns < goal:
            lanczos.step()
        found = deflation_by(lanczos, lanczos.ritz(), informative)
        if found.needs_double:
            return deflate(op.widened(), informative, columns)
        if found.range <= RESOLVED_RANGE or not lanczos.can_step:
            return found


def deflation_by(lanczos: BlockLanczos, ritz: Ritz, informative: int) -> Deflation:
    """Of the Ritz pairs at either end that have converged, and stand well above the median."""
    op, values, sizes = lanczos.op, ritz.values, ritz.values.abs()
    top, median = sizes.amax(-1, keepdim=True), _median_by_size(ritz, informative)
    level = median.abs().maximum(2 * op.floor(top))
    # A Ritz vector's residual r moves the values under it by r² over its own value.
    is_strong = (ritz.residuals**2 <= _COUPLING * level * sizes) & (sizes > 2 * level)
    is_known = (is_strong & (values > 0)).cummin(-1).values
    if not op.assumed_psd:
        is_known |= (is_strong & (values < 0)).flip(-1).cummin(-1).values.flip(-1)
    is_lost = (median.abs() < gram_error(op.basis_dtype) * top) & (not op.is_fine)
    facts = (sizes.masked_fill(is_known, 0) / level, is_lost, is_known.sum(-1))
    ratio, needs_double, count = torch.stack([each.double().max() for each in facts]).tolist()
    if not count:
        return Deflation(op, op, None, ratio, bool(needs_double))
    order = (sizes * is_known).argsort(descending=True, stable=True)[:, : int(count)]
    coordinates = ritz.coordinates.take_along_dim(order[:, None], -1)
    vectors = lanczos.vectors(replace(ritz, coordinates=coordinates), int(count))
    is_known = is_known.gather(-1, order)
    rest = op.without(_orthonormal(vectors) * is_known[:, None], top, median)
    known = GaussMeasure(op.size, None, values.gather(-1, order), is_known)
    return Deflation(op, rest, known, ratio, bool(needs_double))


def _orthonormal(vectors: Tensor) -> Tensor:
    """One step of Newton and Schulz, ``V (3 - VᴴV) / 2``, from columns that nearly are.

    A length that is off by 1e-5 would leave a false eigenvalue of 1e-5 times the top one.
    """
    excess = Dense(vectors).normal_dense(double_dtype(vectors.dtype))
    excess.diagonal(0, -2, -1).sub_(1)
    return vectors.baddbmm(vectors, excess.to(vectors.dtype), alpha=-0.5)


def _median_by_size(ritz: Ritz, informative: int) -> Tensor:
    """Among the ``informative`` largest in size ``(batch, 1)``, by the block's quadrature."""
    order = ritz.values.abs().argsort(descending=True, stable=True)
    counts = running_sum(ritz.counts.mean(1).gather(-1, order))
    above = (counts < informative / 2).sum(-1, keepdim=True).clamp_max(order.shape[-1] - 1)
    return ritz.values.gather(-1, order.gather(-1, above))


class DeflatedMeasure(Measure):
    """Strong eigenvalues that are ``known`` outright, and a measure of all the others."""

    def __init__(self, known: GaussMeasure, rest: Measure) -> None:
        self.known, self.rest = known, rest
        self.size, self.degree = rest.size, rest.degree

    def coarser(self) -> "DeflatedMeasure":
        return DeflatedMeasure(self.known, self.rest.coarser())

    @cached_property
    def lowest(self) -> Tensor:
        return self.rest.lowest.minimum(self.known.lowest)

    @cached_property
    def top(self) -> Tensor:
        return self.rest.top.maximum(self.known.top)

    def bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        known, (count, low, high) = self.known.above(thresholds), self.rest.bracket(thresholds)
        return known + count, known + low, known + high

    def closest_bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        known, (count, low, high) = (
            self.known.above(thresholds),
            self.rest.closest_bracket(thresholds),
        )
        return known + count, known + low, known + high

    def above(self, thresholds: Tensor) -> Tensor:
        return self.known.above(thresholds) + self.rest.above(thresholds)

    def resolved(self) -> list[list[float]]:
        """Under the top of the rest, further copies of a value may be missing."""
        members = zip(self.known.resolved(), self.rest.top[:, 0].tolist(), strict=True)
        return [[value for value in values if value > top] for values, top in members]

    def points(self, smooth: bool = False) -> tuple[Tensor, Tensor]:
        nodes, counts = (
            torch.cat([rest, known.expand(-1, rest.shape[1], -1)], -1)
            for rest, known in zip(self.rest.points(smooth), self.known.points(), strict=True)
        )
        return nodes, counts

    def pdf(self, points: Tensor) -> Tensor:
        return self.rest.pdf(points) + self.known.pdf(points).nan_to_num(0.0)
