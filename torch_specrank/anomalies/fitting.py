"""A first model from normal rows: its lags, its leeway, and the scores of rows held out."""

import math
import warnings
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import caller_level
from ..operators.factorisations import eigenvectors
from . import columns
from .drift import drift_covariance
from .gaussian import Gaussian, Leeway, Moments, Rows
from .readings import Habits, habits_of

LEAST_ROWS = 20
_FOLDS, _PIECE = 10, 4096
_RIDGES = [10 ** (step / 2) for step in range(-12, 2)]
_EM_STEPS, _FIRST_RIDGE = 8, 0.1
_GROSS = 100.0  # times its fitted variance: the most that a column of held-out rows counts for
_MOST_LAGS, _MOST_WIDTH, _MEMORY = 2, 1024, 0.5  # the last is an autocorrelation
_FILLED_FORWARD = 0.4  # of the rows, which repeat the one before


class Fit(NamedTuple):
    knees: Tensor
    origin: Tensor
    habits: Habits
    moments: Moments
    leeway: Leeway
    scores: Tensor


def lagged(rows: Tensor, earlier: Tensor) -> Tensor:
    """Each row beside the ``len(earlier)`` before it, oldest first."""
    joined = torch.cat([earlier, rows])
    return torch.cat([joined[lag : lag + len(rows)] for lag in range(len(earlier) + 1)], 1)


def lags_for(rows: Tensor, wanted: int | None) -> int:
    """Those ``wanted``; or else two, if a column remembers its past and there are rows enough."""
    count, features = rows.shape
    latest = rows[-_PIECE:].double()
    repeats = float((latest.diff(dim=0).nan_to_num(0.0) == 0).all(1).double().mean())
    if wanted and repeats > _FILLED_FORWARD:
        warnings.warn(
            f"{repeats:.0%} of the normal rows repeat the one before, so with lags each reading "
            "looks like a jump, and faults are missed; use lags=0, or leave the repeats out.",
            stacklevel=caller_level(),
        )
    if wanted is not None:
        return wanted
    memory = columns.autocorrelations(columns.Range.of(latest).tame(latest)).abs()
    if repeats > _FILLED_FORWARD or not (memory > max(_MEMORY, 5 / math.sqrt(count))).any():
        return 0
    return max(min(min(count // 2, _MOST_WIDTH) // features - 1, _MOST_LAGS), 0)


class _NormalRows:
    """On a normal scale, less their medians, with their lags and without what is wild."""

    def __init__(self, rows: Tensor, lags: int, knees: Tensor, usual: columns.Range) -> None:
        self._rows, self._lags, self._knees, self._usual = rows, lags, knees, usual
        count = len(rows) - lags
        self.all = range(count)
        #: Each is held out in turn. They are stretches, since neighbouring rows may be alike.
        self.folds = [range(count * k // _FOLDS, count * (k + 1) // _FOLDS) for k in range(_FOLDS)]
        self.are_gross = torch.zeros(count, dtype=torch.bool, device=rows.device)

    def pieces(self, span: range) -> Iterator[Rows]:
        for start in range(0, len(span), _PIECE):
            places = span[start : start + _PIECE]
            at = torch.arange(places.start, places.stop, places.step, device=self._rows.device)
            parts = (self._rows[at + lag].double() for lag in range(self._lags + 1))
            parts = (columns.on_normal_scale(part, self._knees)[0] for part in parts)
            joined = torch.cat([self._usual.tame(part) - self._usual.median for part in parts], 1)
            yield Rows.of(joined.masked_fill_(self.are_gross[at, None], math.nan))

    def moments(self, span: range, model: Gaussian | None) -> Moments:
        """Without a ``model``, a missing value is taken for the median."""
        each = (
            model.moments_of(rows) if model else Moments.of(rows[0].nan_to_num(0), rows.have_values)
            for rows in self.pieces(span)
        )
        return reduce(Moments.plus, each)


def fit(rows: Tensor, lags: int, most_scores: int) -> Fit:
    """Rows that prove grossly unlike the others are left out of a second fit."""
    sample = rows[:: math.ceil(len(rows) / _PIECE)].double()
    raw = columns.Range.of(sample).tame(sample)
    knees = columns.knees_of(raw)
    sample = columns.on_normal_scale(sample, knees)[0]
    usual = columns.Range.of(sample)
    if usual.median.isnan().any():  # a column that is seldom read may be missing from the sample
        usual = usual._replace(median=usual.median.where(~usual.median.isnan(), rows.nanmean(0)))
    sample, normal = usual.tame(sample), _NormalRows(rows, lags, knees, usual)
    drift = drift_covariance(sample)
    least = Leeway(columns.least_noise(sample), drift, drift.new_zeros(()))
    moments, leeway, scores = _cross_validated(normal, least)
    distances = scores.clamp_min(1).sqrt()
    normal.are_gross = distances > columns.reach_of(distances[:, None])
    if normal.are_gross.any():
        moments, leeway, scores = _cross_validated(normal, least)
    are_switches = 2 * (sample == usual.median).sum(0) >= (~sample.isnan()).sum(0)
    habits = habits_of(list(rows.split(_PIECE)), columns.deviations_of(raw), are_switches)
    scores = scores[:: math.ceil(len(scores) / most_scores)]
    return Fit(knees, usual.median, habits, moments, leeway, scores)


def _cross_validated(normal: _NormalRows, leeway: Leeway) -> tuple[Moments, Leeway, Tensor]:
    """The moments; ``leeway`` with its tails and ridge; and each row's score while held out."""
    total = normal.moments(normal.all, None)
    has_gaps = any(rows.counts.any() for rows in normal.pieces(normal.all))
    for step in range(0 if has_gaps else _EM_STEPS - 1, _EM_STEPS):
        ridge = max(_FIRST_RIDGE / 3**step, (len(total.sums) / len(normal.all)) ** 2 / 10)
        model = Gaussian.of(total, Leeway(leeway.noise, 0 * leeway.drift, leeway.ridge + ridge))
        total = normal.moments(normal.all, model) if has_gaps else total
    (sample,) = normal.pieces(normal.all[:: math.ceil(len(normal.all) / _PIECE)])
    leeway = leeway._replace(noise=leeway.noise + _tails(model, sample)[-len(leeway.noise) :])
    folds = (normal.moments(span, model) for span in normal.folds)
    losses = torch.stack([_losses(total.plus(held, -1), held, leeway) for held in folds]).sum(0)
    ridge = _RIDGES[int(losses.nan_to_num(math.inf).argmin())]
    leeway, scores = leeway._replace(ridge=leeway.ridge + ridge), []
    for span in normal.folds:
        others = Gaussian.of(total.plus(normal.moments(span, model), -1), leeway)
        scores += [others.judge(rows)[0] for rows in normal.pieces(span)]
    return total, leeway, torch.cat(scores)


def _tails(model: Gaussian, sample: Rows) -> Tensor:
    """The variance that puts each column on a normal scale, so that its spikes don't set the limit.

    It goes by what the other columns leave unexplained, so a spike that they share blurs nothing.
    """
    variances = 1 / model.precision.diagonal()
    residuals = (model.completed(sample).deviations @ model.precision * variances).abs()
    far = residuals.topk(max(int(columns.FAR_SHARE * len(residuals)), 3), 0).values[-1]
    return ((far / columns.FAR).square() - variances).clamp_min(0)


def _losses(known: Moments, held: Moments, leeway: Leeway) -> Tensor:
    """For each ridge, minus twice the log-likelihood of the ``held`` rows."""
    (correlation, scales), offset = leeway.correlation(known), held.mean - known.mean
    values, vectors = eigenvectors(correlation)
    spread = (held.covariance + torch.outer(offset, offset)) / scales
    # A column that moved only in the held rows is infinitely far off under any ridge.
    spread = spread / torch.outer(*[(spread.diagonal() / _GROSS).clamp_min(1).sqrt()] * 2)
    along = (spread @ vectors * vectors).sum(0)
    variances = values.clamp_min(0) + values.new_tensor(_RIDGES)[:, None]
    losses: Tensor = (variances.log() + along / variances).sum(-1)
    return losses * held.weight
