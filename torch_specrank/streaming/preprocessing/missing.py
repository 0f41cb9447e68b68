"""``allow_nan=True``: filling in missing entries by probabilistic PCA (Tipping, Bishop, 1999)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.convert import as_tensor, split_mask
from ...operators.gram import summed
from ...operators.missing import filled_sparse
from ...operators.panels import mirrored
from ...operators.precision import squared, widened
from ...operators.sparse import Sparse
from ..batches import LEAST_PIECE, Batch
from ..estimation import add, estimate
from ..state import Options, State, inverse

_SOLVED_ENTRIES = 2**22
_RATE_MEMORY = 256  # rows over which a column's share of missing entries is measured
_RARE = 0.05  # a share of the entries: more missing is many, and fewer present gain no more
_EARLY_ROWS = 1000  # are filled before the components are good, and so weigh less
# Rows that weigh this much beside the past would spoil it if they were badly filled in, so they
# are filled in again, from what this many of their entries show.
_HEAVY_SHARE, _REFILLS, _REFILLED_ENTRIES = 0.3, 5, 2**20
_ENTRIES_A_LOADING = 20  # after so many, a late column's loadings are as good as the others'


def with_nan(x: Any) -> Tensor:
    """``x`` with NaN where NumPy masks it. Among sparse values, NaN becomes the column's mean."""
    entries, mask = split_mask(x)
    rows = as_tensor(entries if mask is None else np.where(mask, np.float32("nan"), entries))
    if rows.layout != torch.strided and rows.ndim == 2 and len(rows) and not rows.is_complex():
        return filled_sparse(Sparse(rows)).csr
    return rows


def ridge_regression(
    basis: Tensor, rows: Tensor, present: Tensor, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit each of ``rows`` ``(..., n, features)`` to ``basis``, on its ``present`` entries alone.

    On those, the scores solve ``s M = row Bᴴ``, where ``M = B Bᴴ + diag(ridge)``. The other entries
    must be zero. ``present`` and ``ridge`` have a row for each row, or one for all. Returns the
    scores, and each ``log det M``.
    """
    step = max(1, _SOLVED_ENTRIES // max(basis.numel(), 1))
    if present.shape[-2] > step:
        ridge = ridge.expand(*present.shape[:-1], -1)
        parts = zip(*(each.split(step, -2) for each in (rows, present, ridge)), strict=True)
        scores, volumes = zip(*(ridge_regression(basis, *part) for part in parts), strict=True)
        return torch.cat(scores, -2), torch.cat(volumes, -1)
    masked = basis[..., None, :, :] * present.to(basis.dtype)[..., None, :]
    gram = (masked.flatten(-3, -2) @ basis.mH).unflatten(-2, masked.shape[-3:-1])
    factor = torch.linalg.cholesky_ex(gram + ridge.to(gram.dtype).diag_embed()).L
    images = (rows.to(basis.dtype) @ basis.mH).conj()
    is_shared = present.shape[-2] == 1
    images = images.mT[..., None, :, :] if is_shared else images[..., None]
    images = torch.linalg.solve_triangular(factor, images, upper=False)
    images = torch.linalg.solve_triangular(factor.mH, images, upper=True).conj()
    volume = 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
    return images[..., 0, :, :].mT if is_shared else images[..., 0], volume


def log_likelihood(
    deviations: Tensor, components: Tensor, variances: Tensor, noise: float
) -> Tensor:
    """``log N(d; 0, Wᵀ W + noise I)`` of each row ``d``, over the entries that are not NaN.

    ``W`` is the ``components`` times the roots of their ``variances`` less the noise. Woodbury's
    identity turns that into a ridge regression on ``W``.
    """
    loadings = components * (variances - noise).clamp_min(0).sqrt()[:, None]
    present = ~deviations.isnan()
    deviations, present = deviations.where(present, 0), present[:1] if present.all() else present
    ridge, entries = torch.full_like(variances, noise)[None], present.sum(-1).to(deviations.dtype)
    scores, volume = ridge_regression(loadings, deviations, present, ridge)
    residuals = (deviations - scores @ loadings) * present
    distance = residuals.square().sum(-1) / noise + scores.square().sum(-1)
    volume = volume + (entries - len(variances)) * math.log(noise)
    return -0.5 * (distance + volume + entries * math.log(2 * math.pi))


class Imputer:
    """Fits each row's scores to the entries that it has, shrunk as far as noise could explain.

    That is their posterior mean in probabilistic PCA. A direction's ridge is ``c / (λ - c)``, where
    ``c`` is the first eigenvalue left out, or the edge of white noise. Were a direction to count in
    full up to the rank, the filled rows would make a gap at that rank.

    It holds copies, so that no later update spoils a backward pass. If it ``may_wait``, it spares
    itself work that would change nothing.
    """

    def __init__(self, state: State, scale: bool, may_wait: bool) -> None:
        values, features = state.eigenvalues, state.basis.shape[-1]
        place = torch.arange(state.capacity, device=values.device)
        is_used = state.is_component(state.capacity) | (place < features // 3)
        is_used &= place < state.width[..., None] - 1
        level = (state.trace - (values * is_used).sum(-1)) / (features - is_used.sum(-1))
        samples = state.weight.square() / state.squared_weight.clamp_min(1e-300)
        edge = level * (1 + (features / (samples + 1)) ** 0.5) ** 2
        cut = torch.cat([values * ~is_used, edge[..., None]], -1).amax(-1, keepdim=True)
        ridge = torch.where(values > cut, cut / (values - cut), math.inf).clamp(1e-5, 1e12)
        count = int((values > cut).sum(-1).max()) if may_wait else state.capacity
        self._ridge, self._basis = ridge[..., None, :count], state.basis[..., :count, :].clone()
        self._mean = state.running_mean[..., None, :].clone()
        self._units, self._may_wait = state.units(scale)[..., None, :], may_wait

    def __call__(self, rows: Tensor, gains: Tensor | None = None) -> Tensor:
        """Rows ``(..., n, features)`` in double precision, each NaN replaced by its expected value.

        A filled entry has no noise. To learn from such rows, the residuals of the entries that
        are present are raised by ``gains``, so that every column keeps its variance.
        """
        rows, absent = rows.to(self._mean.dtype), rows.isnan()
        is_free_to_ask = (
            self._may_wait and rows.is_cpu and not torch._C._are_functorch_transforms_active()
        )
        if gains is None and is_free_to_ask and not absent.any():
            return rows
        deviations = (rows - self._mean).masked_fill(absent, 0)
        expected = torch.zeros_like(deviations)
        if self._basis.numel():
            standard = deviations * inverse(self._units)
            scores, _ = ridge_regression(self._basis, standard, ~absent, self._ridge)
            expected = (scores @ self._basis) * self._units
        present = rows if gains is None else rows + (gains - 1) * (deviations - expected)
        return torch.where(absent, self._mean + expected, present)


def prepare_filling(
    state: State, options: Options, batch: Batch
) -> tuple[Batch, Callable[[Batch], Batch] | None]:
    """Note what ``batch`` lacks. Returns it, and what fills in its pieces if any must be."""
    if batch.origin is not None:
        batch = replace(batch, rows=widened(batch.rows) + batch.origin, origin=None)
    earlier_entries = state.entries_seen
    batch, has_missing = _record(state, batch)
    if batch.may_wait and not has_missing:
        return batch, None
    gains = (1 - state.running_missing[..., None, :]).clamp_min(_RARE).rsqrt()
    imputer = Imputer(state, options.scale, batch.may_wait)

    def fill(piece: Batch) -> Batch:
        return replace(piece, rows=imputer(piece.rows, gains))

    if not batch.may_wait:
        return batch, fill
    most = max(_REFILLED_ENTRIES // gains.numel(), 8 * state.capacity)
    some = batch.thinned(math.ceil(batch.all_rows / most))
    if _complete_late_columns(state, options, some, imputer, earlier_entries):
        imputer = Imputer(state, options.scale, True)
    if batch.all_rows >= max(_HEAVY_SHARE * float(state.weight.max()), 8):
        for _ in range(_REFILLS):  # of expectation and maximisation, on a sketch for speed
            trial = state.copy("running_cov", "rotation")
            add(trial, options, fill(some))
            estimate(trial, options)
            imputer = Imputer(trial, options.scale, True)
    return batch, fill


def _record(state: State, batch: Batch) -> tuple[Batch, bool]:
    """Count the entries, leave out the rows that have none, and say whether any is missing."""
    mean, shares = state.running_mean, state.running_missing
    sums, has_entries = mean.new_zeros(3, *mean.shape), []
    if not batch.is_dense:  # `with_nan` has filled it
        sums[:2] += batch.rows.shape[-2]
    for piece in replace(batch, group=None).pieces(LEAST_PIECE) if batch.is_dense else ():
        present = ~piece.rows.isnan()
        present = present if piece.repeats is None else present & (piece.repeats > 0)[..., None]
        has_entries.append(present.any(-1))
        sums[0] += has_entries[-1].sum(-1, keepdim=True)
        sums[1] += present.sum(-2)
        sums[2] += piece.rows.to(mean.dtype).where(present, 0).sum(-2)
    sums = summed(sums, batch.group)
    rows, entries = sums[0].real, sums[1].real

    # A column without an entry so far was filled with a constant, which may as well be another.
    is_new = (state.entries_seen == 0) & (entries > 0) & batch.is_dense
    state.running_mean = torch.where(is_new, sums[2] / entries, mean)
    state.entries_seen = state.entries_seen + entries
    memory = (state.rows_held[..., None].clamp_max(_RATE_MEMORY) + rows).clamp_min(1)
    state.running_missing = shares + (rows * (1 - shares) - entries) / memory
    # An early row weighs as its place to a power, which rises to 2 with the share that is missing.
    before, after = (
        n.clamp(1, _EARLY_ROWS) for n in (state.rows_held, state.rows_held + rows[..., 0])
    )
    fading = (before / after) ** (2 * (shares.mean(-1) / _RARE).clamp_max(1))
    state.weight, state.squared_weight = fading * state.weight, fading**2 * state.squared_weight

    if not batch.is_dense:
        return batch, False
    repeats = torch.cat(has_entries, -1).long()
    repeats = repeats if batch.repeats is None else repeats * batch.repeats
    has_missing = not batch.may_wait or bool((entries < batch.all_rows).any())
    return replace(batch, repeats=repeats) if has_missing else batch, has_missing


def _complete_late_columns(
    state: State, options: Options, batch: Batch, imputer: Imputer, entries: Tensor
) -> bool:
    """Fill in the past of the columns that have had few ``entries``; return whether there are any.

    Such a column was filled in with next to a constant, and would later stand out as a component.
    So its residuals are regressed on the scores ``t`` of the other columns, with the weight of its
    earlier entries as the ridge. With the coefficients ``D``, every past row ``x`` becomes
    ``x + t(x) D``, which is a linear map of the covariance.
    """
    rank = max(state.counts("current_rank"))
    is_late = entries < (state.rows_held[..., None] / 4).clamp_max(_ENTRIES_A_LOADING * (rank + 1))
    is_late &= state.entries_seen > entries
    if not rank or not is_late.any():
        return False
    if batch.group is not None:
        batch = batch.gathered()
    units, basis = state.units(options.scale)[..., None, :], widened(state.basis[..., :rank, :])
    deviations = state.eigenvalues[..., :rank, None].sqrt() * state.is_component(rank)[..., None]
    to_scores = (basis * inverse(units) * inverse(deviations)).mH  # which have unit variance
    expected = imputer(batch.rows.masked_fill(is_late[..., None, :], math.nan))
    scores = (expected - state.running_mean[..., None, :]) @ to_scores
    regressors = torch.cat([scores, torch.ones_like(scores[..., :1])], -1).mT
    present = ~batch.rows.isnan() & is_late[..., None, :]
    residuals, ridge = (batch.rows - expected).where(present, 0), entries[..., None] + 1
    found, _ = ridge_regression(
        regressors, residuals.mT, present.mT, ridge.expand(*entries.shape, rank + 1)
    )
    slopes, state.running_mean = found[..., :-1].mT, state.running_mean + found[..., -1]

    if state.is_full:
        covariance = mirrored(state.running_cov.clone())
        covariance += covariance @ to_scores @ slopes
        state.running_cov, state.spectra = (
            covariance + slopes.mH @ (to_scores.mH @ covariance),
            None,
        )
        estimate(state, options)
        return True
    loadings = basis * units * deviations
    state.running_var = state.running_var + (squared(loadings + slopes) - squared(loadings)).sum(-2)
    whole = state.basis * units
    whole[..., :rank, :] += slopes * inverse(deviations)
    state.basis = (whole * inverse(state.units(options.scale))[..., None, :]).to(state.basis.dtype)
    return True
