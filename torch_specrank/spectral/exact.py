"""Ranks from a dense eigensolver."""

import torch
from torch import Tensor

from ..operators.base import Matrix
from ..operators.dense import Dense
from ..operators.precision import is_double, rounding_level
from .criterion import Criterion
from .finding import Finding
from .gaps import gaps_between, middle
from .quadrature import GaussMeasure
from .rules import gapless_threshold, rule_threshold
from .working import (
    NEGATIVE_FLOORS,
    NOT_FINITE,
    NOT_PSD,
    Scale,
    asymmetry_tolerance,
    storage_floor,
)


def exact_cost(matrix: Matrix) -> float:
    """Nanoseconds for one member, on the scale of ``Matrix.cost``."""
    size = min(matrix.rows, matrix.cols)
    forming = size * matrix.cost * (1 if isinstance(matrix, Dense) else 3)
    return float(0.15 * size**3 + forming)


def solve_exactly(matrix: Matrix, criterion: Criterion, psd: bool | None) -> tuple[Finding, Scale]:
    return judge_singular_values(matrix, criterion, *_singular_values(matrix, criterion, psd))


def judge_singular_values(
    matrix: Matrix, criterion: Criterion, singular: Tensor, is_psd: Tensor, level: float
) -> tuple[Finding, Scale]:
    top = singular[:, :1]
    scale = Scale(torch.where(top > 0, top, 1.0), 2.0 - is_psd.double())
    values = (singular / scale.unit) ** scale.power
    floor = storage_floor(matrix, scale.power, values[:, :1], scale.unit).clamp_min(level)
    return judge_values(values, floor, scale, criterion), scale


def _singular_values(
    matrix: Matrix, criterion: Criterion, psd: bool | None
) -> tuple[Tensor, Tensor, float]:
    """Descending values, which members are semi-definite, and the solver's own floor."""
    size = min(matrix.rows, matrix.cols)
    double_level = rounding_level(torch.float64, size)
    is_psd = torch.zeros(matrix.batch, 1, dtype=torch.bool, device=matrix.device)
    if matrix.rows == matrix.cols:
        entries = matrix.dense()
        peak = _finite_peak(entries)
        asymmetry = (entries - entries.mH).abs().amax((-2, -1))[:, None]
        tolerance = max(asymmetry_tolerance(matrix), 1e-4 if matrix.hermitian or psd else 0)
        hermitian = asymmetry <= tolerance * peak
        if hermitian.any():
            values = torch.linalg.eigvalsh(entries)
            singular = values.abs().sort(-1, descending=True).values
            floor = storage_floor(matrix, torch.ones_like(peak), singular[:, :1])
            floor = floor.maximum(double_level * singular[:, :1])
            is_psd = hermitian & (values[:, :1] >= -NEGATIVE_FLOORS * floor)
        if psd and not is_psd.all():
            raise ValueError(NOT_PSD)
        is_psd &= psd is not False
        if hermitian.all():
            return singular, is_psd, double_level if matrix.psd else 0.0
        if matrix.hermitian:
            raise ValueError("The Operator is not Hermitian; wrap a general X in sr.gram(X).")
    elif psd:
        raise ValueError(NOT_PSD)

    tall = matrix if matrix.rows >= matrix.cols else matrix.adjoint()
    stored = isinstance(matrix, Dense)
    # A float64 Gram matrix is quicker than an SVD, and as sharp as float32 entries are.
    if not (stored and is_double(matrix.dtype)):
        normal = tall.normal_dense()
        _finite_peak(normal)
        singular = torch.linalg.eigvalsh(normal).flip(-1).clamp_min(0).sqrt()
        asked = (singular[:, :1] * (criterion.rtol or 0)).clamp_min(criterion.atol or 0)
        too_fine = criterion.has_tolerance and bool((asked < 1e-5 * singular[:, :1]).any())
        if not too_fine or matrix.rows * matrix.cols > 2**28:
            computed = rounding_level(tall.widened().dtype, size) if not stored else double_level
            return singular, is_psd, computed / 8
    entries = tall.dense()
    _finite_peak(entries)
    return torch.linalg.svdvals(entries), is_psd, 0.0


def _finite_peak(entries: Tensor) -> Tensor:
    peak = entries.abs().amax((-2, -1))[:, None]
    if not peak.isfinite().all():
        raise ValueError(NOT_FINITE)
    return peak


def rank_holding(values: Tensor, target: Tensor, floor: Tensor) -> Tensor:
    """How many leading ``values`` it takes to reach ``target``; those at the floor add nothing."""
    short = (values.cumsum(-1) < target * (1 - 1e-12)).sum(-1, keepdim=True)
    return (short + 1).minimum((values > floor).sum(-1, keepdim=True))


def threshold_after(values: Tensor, rank: Tensor) -> Tensor:
    """A threshold that exactly ``rank`` of the descending ``values`` exceed, ties aside."""
    padded = torch.cat([values[:, :1], values, torch.zeros_like(values[:, :1])], -1)
    return middle(padded.gather(-1, rank + 1), padded.gather(-1, rank))


def judge_values(values: Tensor, floor: Tensor, scale: Scale, criterion: Criterion) -> Finding:
    """The rank of a whole spectrum ``(batch, size)``, in descending order."""
    size, top = values.shape[-1], values[:, :1]
    informative = criterion.informative(size)
    gaps = gaps_between(values, floor)
    if informative < size:
        # Centring uses up one more sample.
        informative = max(informative - 1, 1)
        gaps = gaps.within(gaps.rank < informative)

    def measure() -> GaussMeasure:
        return GaussMeasure(size, None, values)

    if criterion.share is not None:
        exponent = criterion.exponent(scale)
        terms = values**exponent
        rank = rank_holding(terms, criterion.share * terms.sum(-1, keepdim=True), floor**exponent)
        return Finding.resolved(rank, threshold_after(values, rank), gaps, measure)
    if criterion.has_tolerance:
        threshold = criterion.tolerance(scale, top)
    elif criterion.rule != "auto":
        threshold = rule_threshold(measure(), criterion.rule, informative).maximum(floor)
    else:
        index, found = gaps.choose(informative, floor)
        threshold = middle(gaps.below.gather(-1, index), gaps.above.gather(-1, index))
        if not found.all():
            gapless = gapless_threshold(measure(), criterion).minimum(top).maximum(floor)
            threshold = torch.where(found, threshold, gapless)
    return Finding.resolved((values > threshold).sum(-1, keepdim=True), threshold, gaps, measure)
