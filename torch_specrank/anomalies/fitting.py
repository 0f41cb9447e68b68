"""A first model from normal rows: its ridge, its allowance for drift, and held-out scores."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.factorisations import eigenvectors
from .drift import drift_covariance
from .gaussian import Gaussian, Moments

LEAST_ROWS = 20
_FOLDS, _PIECE = 10, 4096
_RIDGES = [10 ** (step / 2) for step in range(-14, 2)]
_EM_STEPS, _FIRST_RIDGE = 8, 0.1
_SELDOM, _LEAST_SELDOM = 0.1, 3  # a share of the rows; columns
_DEVIATIONS_A_MOVE = 4.0
_CONSTANT = 1e-6  # of a column's size: what float32 may leave of no change at all


class Fit(NamedTuple):
    origin: Tensor
    least_units: Tensor
    moments: Moments
    #: The covariance that the columns are allowed beyond their own.
    drift: Tensor
    ridge: float
    scores: Tensor


def lagged(rows: Tensor, earlier: Tensor) -> Tensor:
    """Each row beside the ``len(earlier)`` before it, oldest first."""
    joined = torch.cat([earlier, rows])
    return torch.cat([joined[lag : lag + len(rows)] for lag in range(len(earlier) + 1)], 1)


def gaussian_of(moments: Moments, least_units: Tensor, drift: Tensor, ridge: float) -> Gaussian:
    units, drifts = _units(moments, least_units), _at_every_lag(drift, len(moments.sums))
    return Gaussian.of(moments, units, ridge, drifts)


def moments_with_missing(rows: Tensor, model: Gaussian) -> Moments:
    """The expected ones, as in the EM algorithm."""
    deviations, _, uncertainty = model.completed(rows)
    moments = Moments.of(deviations + model.mean)
    return moments._replace(products=moments.products + uncertainty)


def fit(rows: Tensor, lags: int, most_scores: int) -> Fit:
    """Each of ten stretches of ``rows`` is held out in turn, since neighbours may be alike."""
    count, device = len(rows) - lags, rows.device
    origin = sum(piece.double().nansum(0) for piece in rows.split(_PIECE)) / (~rows.isnan()).sum(0)
    spans = [range(count * fold // _FOLDS, count * (fold + 1) // _FOLDS) for fold in range(_FOLDS)]

    def read(places: range) -> Tensor:
        at = torch.arange(places.start, places.stop, places.step, device=device)
        return torch.cat([rows[at + lag] - origin for lag in range(lags + 1)], 1)

    def moments_of(span: range, model: Gaussian | None) -> Moments:
        pieces = (read(span[start : start + _PIECE]) for start in range(0, len(span), _PIECE))
        if model is None:
            return reduce(Moments.plus, (Moments.of(piece.nan_to_num(0.0)) for piece in pieces))
        return reduce(Moments.plus, (moments_with_missing(piece, model) for piece in pieces))

    total, model, drift = moments_of(range(count), None), None, drift_covariance(rows, origin)
    # A constant column has a tiny unit, so that any change in it is news.
    moves = _seldom_moves(rows)
    least, drift = (
        moves.maximum(_CONSTANT * origin.abs()).clamp_min(1e-30),
        drift + moves.square().diag(),
    )
    for step in range(_EM_STEPS if rows.isnan().any() else 0):
        ridge = max(_FIRST_RIDGE / 3**step, (len(total.sums) / count) ** 2 / 10)
        model = gaussian_of(total, least, torch.zeros_like(drift), ridge)
        total = moments_of(range(count), model)
    units, drifts = _units(total, least), _at_every_lag(drift, len(total.sums))
    folds = (moments_of(span, model) for span in spans)
    losses = torch.stack([_losses(total.plus(held, -1), held, units, drifts) for held in folds])
    ridge = _RIDGES[int(losses.sum(0).nan_to_num(math.inf).argmin())]
    step, scores = math.ceil(count / most_scores), []
    for span in spans:
        others = Gaussian.of(total.plus(moments_of(span, model), -1), units, ridge, drifts)
        scores.append(others.judge(read(span[::step]))[0])
    return Fit(origin, least, total, drift, ridge, torch.cat(scores)[-most_scores:])


def _seldom_moves(rows: Tensor) -> Tensor:
    """``(features,)``: how far a column that is nearly always still may move; 0 for the others.

    Where there are many such, as among pixels and ReLUs, their own deviations say little.
    """
    rows = rows[:: math.ceil(len(rows) / _PIECE)]
    moves = (rows - rows.sort(0).values[len(rows) // 4]).nan_to_num(0.0).abs().double()
    counts = (moves > 0).sum(0)
    is_still = counts < _SELDOM * len(rows)
    sizes = moves.amax(0)[is_still & (counts > 0)]
    if len(sizes) < max(_LEAST_SELDOM, _SELDOM * len(counts) / 2):
        return torch.zeros_like(moves[0])
    return sizes.median() / _DEVIATIONS_A_MOVE * is_still


def _units(moments: Moments, least: Tensor) -> Tensor:
    """Each column's deviation."""
    variances = moments.products.diagonal() / moments.weight - moments.mean.square()
    return variances.clamp_min(0).sqrt().maximum(least.repeat(len(variances) // len(least)))


def _at_every_lag(drift: Tensor, width: int) -> Tensor:
    """A column's level moves alike at every lag."""
    copies = width // len(drift)
    return drift.repeat(copies, copies)


def _losses(known: Moments, held: Moments, units: Tensor, drifts: Tensor) -> Tensor:
    """For each ridge, minus twice the log-likelihood of the ``held`` rows."""
    scales, offset = torch.outer(units, units), held.mean - known.mean
    values, vectors = eigenvectors((known.covariance + drifts) / scales)
    spread = (held.covariance + torch.outer(offset, offset)) / scales
    along = (spread @ vectors * vectors).sum(0)
    variances = values.clamp_min(0) + values.new_tensor(_RIDGES)[:, None]
    losses: Tensor = (variances.log() + along / variances).sum(-1)
    return losses
