"""``robust=True``: finding outliers, by their distance from a fit that ignores them.

A cell is an outlier if it lies four robust deviations from the fit, and is replaced by that. A row
is one if a quarter of its cells are, or if it lies as far off the subspace, or as far out within
it. Those are the three kinds of Hubert, Rousseeuw and Van den Bossche's MacroPCA (2019).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.deterministic import median_along
from ...operators.factorisations import eigenvectors
from ...operators.precision import gram_error, squared, widened
from ...rules.noise import Sampling
from ...rules.spectrum import Spectrum
from ..state import State, inverse

#: Fewer rows have no majority to tell outliers from.
LEAST_ROWS = 8
_CUTOFF, _OUTLYING_SHARE = 4.0, 0.25
# Squares are clipped for the running scales, which then stand a fifth of outliers. A standard
# normal's clipped square has this mean.
_CLIP, _CLIPPED_MEAN = 4.0, 0.9205
_MAD = 1.4826  # a normal deviation, over the median of the absolute values
_NEAR_LARGEST, _MOST_ROUNDS, _LEAST_SHOWN, _NEVER = 0.6, 8, 0.1, 1e30
_LIVELY = 0.8  # the quantile among the columns
_BY_CHANCE = 5e-4  # of the cells
_FAR = 100.0  # deviations
_MOST_REFITS = 10
_SETTLED = 0.97  # of the last refit's residuals
_OVER_NOISE = 1.5  # heavy tails reach over the edge of normal noise, and must not become components


class SubspaceModel(NamedTuple):
    """One stream's components: ``(x - mean) * factors = scores @ basis + residuals``."""

    mean: Tensor
    #: One over each column's unit; ``None`` for 1.
    factors: Tensor | None
    basis: Tensor
    variances: Tensor

    @staticmethod
    def of(state: State, scale: bool, most: int) -> "SubspaceModel":
        """With up to ``most`` components."""
        rank, real = min(*state.counts("current_rank"), most), state.basis.dtype.to_real()
        factors = inverse(state.units(True)).to(real) if scale else None
        variances = state.eigenvalues[:rank].clamp_min(1e-30).to(real)
        return SubspaceModel(state.running_mean, factors, state.basis[:rank], variances)

    def deviations(self, rows: Tensor) -> Tensor:
        mean = self.mean.to(rows.dtype) if rows.dtype == self.basis.dtype else self.mean
        deviations = (rows - mean).to(self.basis.dtype)
        return deviations if self.factors is None else deviations.mul_(self.factors)

    def fitted(self, deviations: Tensor) -> Tensor:
        return deviations @ self.basis.mH @ self.basis


class Screened(NamedTuple):
    """Rows ``(n, features)`` beside a model."""

    #: The rows that may have outlying cells, those cells, and the deviations without them.
    suspects: tuple[Tensor, Tensor, Tensor] | None
    #: ``(n, features + 2)``: how far each cell lies off, and then the row's two excess distances.
    distances: Tensor
    has_many_outlying_cells: Tensor

    def are_outliers(self, scales: Tensor) -> Tensor:
        is_far = (self.distances[:, -2:] > _CUTOFF * scales[-2:]).any(-1)
        return is_far | self.has_many_outlying_cells

    def is_clean(self, are_outliers: Tensor) -> bool:
        """Whether there are no more outliers than chance makes of clean rows."""
        cells = 0 if self.suspects is None else int(self.suspects[1].sum())
        return cells <= _BY_CHANCE * self.distances.numel() and not are_outliers.any()

    def cleaned(self, rows: Tensor, model: SubspaceModel) -> Tensor:
        if self.suspects is None:
            return rows
        places, are_outliers, deviations = self.suspects
        expected = deviations if model.factors is None else deviations * inverse(model.factors)
        mended = (expected + model.mean.to(rows.dtype)).where(are_outliers, rows[places])
        return rows.index_copy(0, places, mended)


def screen(rows: Tensor, model: SubspaceModel, scales: Tensor) -> Screened:
    """``scales`` starts with each column's usual residual."""
    deviations = model.deviations(rows)
    count, features = deviations.shape
    scores, weights, found = deviations @ model.basis.mH, 1 / scales[:features], None
    distances = scales.new_empty(count, features + 2)
    sizes = torch.abs(deviations.addmm(scores, model.basis, alpha=-1), out=distances[:, :features])
    standard = sizes * weights
    has_many = torch.zeros(count, dtype=torch.bool, device=rows.device)
    if (suspects := (standard.amax(-1) > _CUTOFF).nonzero()[:, 0]).numel():
        clean, are_outliers, residuals = _mended(deviations[suspects], model, scales[:features])
        found = (suspects, are_outliers.bool(), clean)
        scores[suspects], sizes[suspects] = clean @ model.basis.mH, residuals
        standard[suspects] = residuals.mul_(weights).mul_(1 - are_outliers)
        has_many[suspects] = are_outliers.sum(-1) > _most_outlying_cells(features)
    distances[:, -2] = torch.linalg.vector_norm(standard, dim=-1) / math.sqrt(features) - 1
    distances[:, -1] = (squared(scores) / model.variances).mean(-1).nan_to_num_(1.0).sqrt_() - 1
    return Screened(found, distances, has_many)


def _most_outlying_cells(features: int) -> float:
    return max(_OUTLYING_SHARE * features, 1)


def _mended(deviations: Tensor, model: SubspaceModel, scales: Tensor) -> tuple[Tensor, ...]:
    """Returns the deviations with their outliers replaced, where those are, and each residual.

    An outlying cell smears over the whole fit. So those that stand out of their column go first,
    and then the largest residuals, while Jacobi's iteration fits each row to its other cells. A
    cell of leverage ``h`` shows ``1 - h`` of its error in its residual.
    """
    loadings, weights = squared(model.basis), 1 / scales
    shown = (1 - loadings.sum(0)).clamp_min_(_LEAST_SHOWN)
    spreads = _at_least_typical((model.variances @ loadings + scales.square()).sqrt_())
    are_outliers = _over(deviations.abs(), _CUTOFF * spreads)
    # A code such as 1e30 would round the rest away, and any outlier serves as well.
    deviations = deviations * (1 - are_outliers)
    deviations.addcmul_(are_outliers, _FAR * spreads)
    errors, most = deviations * are_outliers, _most_outlying_cells(len(scales))
    for step in range(_MOST_ROUNDS):
        clean = deviations - errors
        residuals = clean.addmm_(clean @ model.basis.mH, model.basis, alpha=-1).addcmul_(
            errors, shown
        )
        standard = residuals.abs().mul_(weights)
        others = standard.addcmul(standard, are_outliers, value=-1).amax(-1, keepdim=True)
        counts = are_outliers.sum(-1, keepdim=True)
        if step and not ((others > _CUTOFF) & (counts <= most)).any():
            break
        entry = (_NEAR_LARGEST * others).clamp_min_(_CUTOFF)
        entry = entry if step else entry.masked_fill_(counts > 0, _NEVER)
        are_outliers = _over(standard, torch.lerp(entry, entry.new_tensor(_CUTOFF), are_outliers))
        errors = residuals * are_outliers / shown
    are_outliers = _over(standard, _CUTOFF)
    return deviations - residuals * (are_outliers / shown), are_outliers, standard.mul_(scales)


def _over(values: Tensor, limits: Tensor | float) -> Tensor:
    """1 or 0, since arithmetic with booleans is several times slower."""
    return (values - limits).sign_().clamp_min_(0)


def _at_least_typical(deviations: Tensor) -> Tensor:
    """What is usual in livelier columns can't sway the PCA, however seldom a quiet one shows it.

    So a pixel at a picture's edge, or a unit that seldom fires, is no outlier.
    """
    return deviations.maximum(deviations.sort().values[int(_LIVELY * (len(deviations) - 1))])


def floored(scales: Tensor, model: SubspaceModel) -> Tensor:
    """No scale is under the rounding error, or under what normal rows would show."""
    rank, features = model.basis.shape
    rounding = math.sqrt(gram_error(model.basis.dtype) * float(model.variances.sum()) / features)
    cells = _at_least_typical(scales[:-2]).clamp_min_(max(rounding, 1e-18))
    normal = scales.new_tensor([2 * features, 2 * max(rank, 1)]).rsqrt_()
    return torch.cat([cells, scales[-2:].maximum(normal)])


def adapted(scales: Tensor, screened: Screened, share: float) -> Tensor:
    """The scales, once the screened rows are ``share`` of their memory (Huber's proposal 2).

    They move by factors, so that they can follow a change of any size.
    """
    ratios = (screened.distances / scales).square_().clamp_max_(_CLIP).mean(0) / _CLIPPED_MEAN
    growth = torch.where(ratios > 1, ratios - 1, ratios.clamp_min(0.01).log())
    return scales * (share * growth / 2).exp()


def first_scales(clean: Tensor, model: SubspaceModel) -> Tensor:
    """From rows that the model was fitted to, and so fits better than it will the next."""
    deviations, (rank, _), count = model.deviations(clean), model.basis.shape, len(clean)
    squares = squared(deviations - model.fitted(deviations)).mean(0)
    cells = (squares * (count + rank + 1) / max(count - rank - 1, 1)).sqrt()
    scales = floored(torch.cat([cells, cells.new_zeros(2)]), model)
    scales[-2:] = screen(clean, model, scales).distances[:, -2:].square().mean(0).sqrt()
    return floored(scales, model)


def robust_fit(rows: Tensor, dtype: torch.dtype, scaled: bool) -> tuple[Tensor, Tensor]:
    """Rows that no model knows yet, with their outlying cells replaced; and which are outliers.

    It starts from the columns' medians, and then fits and screens in turn.
    """
    are_outliers = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
    if len(rows) < LEAST_ROWS:
        return rows, are_outliers
    center = _median(rows)
    sizes = (rows - center).abs()
    spreads = _MAD * median_along(sizes, 0)[0]
    spreads = spreads.where(spreads > 0, sizes.mean(0))
    factors = inverse(spreads).to(dtype.to_real()) if scaled else None
    start = SubspaceModel(center, factors, rows.new_empty(0, len(center), dtype=dtype), spreads[:0])
    limits = _CUTOFF * (spreads.sign() if scaled else spreads).to(dtype.to_real())
    inliers = start.deviations(rows)
    inliers *= inliers.abs() <= _at_least_typical(limits)
    level = math.inf
    for _ in range(_MOST_REFITS):
        model, scales = _fitted_to(inliers, start)
        screened = screen(rows, model, scales)
        scales[-2:] = _MAD * median_along(screened.distances[:, -2:].abs(), 0)[0]
        are_outliers, cleaned = (
            screened.are_outliers(floored(scales, model)),
            screened.cleaned(rows, model),
        )
        # If most are outliers, they are what this stream is like.
        are_outliers &= 2 * are_outliers.sum() < len(rows)
        earlier, level = level, float(scales[:-2].mean())
        if level > _SETTLED * earlier or screened.is_clean(are_outliers):
            break
        inliers = start.deviations(cleaned[~are_outliers])
    return cleaned, are_outliers


def _fitted_to(deviations: Tensor, start: SubspaceModel) -> tuple[SubspaceModel, Tensor]:
    """Their components above the noise, but for those that only a few rows have; and scales."""
    (count, features), offset = deviations.shape, deviations.mean(0)
    centred = deviations - offset
    peak = centred.abs().max().clamp_min(1e-30)
    unit = centred / peak
    values, vectors = eigenvectors(unit @ unit.mH if count < features else unit.mH @ unit)
    spectrum = Spectrum.of_gram(widened(values), unit.dtype, Sampling(count - 1, features))
    rank = min(spectrum.above_noise(_OVER_NOISE), count // 3, features // 2)
    leading = vectors[:, :rank].mH.resolve_conj()
    basis = torch.nn.functional.normalize(leading @ unit) if count < features else leading
    scores = centred @ basis.mH
    variances = (_MAD * median_along((scores - _median(scores)).abs(), 0)[0]).square()
    is_common = variances > (values[:rank] / 3).maximum(values[rank]) * (peak**2 / count)
    mean = start.mean + offset * (1 if start.factors is None else inverse(start.factors))
    model = SubspaceModel(mean, start.factors, basis[is_common], variances[is_common])
    cells = _MAD * median_along((centred - model.fitted(centred)).abs(), 0)[0]
    return model, floored(torch.cat([cells, cells.new_zeros(2)]), model)


def _median(rows: Tensor) -> Tensor:
    if rows.is_complex():
        return torch.complex(_median(rows.real), _median(rows.imag))
    return median_along(rows, 0)[0]
