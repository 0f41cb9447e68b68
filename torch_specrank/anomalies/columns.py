"""What the normal rows say of each column alone: its usual range, its step, and its memory."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Neighbouring sizes in this ratio part a few wild values from the rest. More need a wider gap.
_GAP, _FEW, _MOST_WILD = 3.0, 0.01, 0.15
# A logarithm also shrinks a fault's high values, so it must gain this much likelihood, a row.
_KNEES, _LEAST_GAIN = 5, 1.0
_COARSEST_STEP = 0.1  # deviations; or a switch could be thrown with no alarm
_CONSTANT = 1e-6  # of a column's size: what float32 may leave of no change at all
_SELDOM, _LEAST_SELDOM = 0.1, 3  # a share of the rows; columns
#: On a normal scale, all but ``FAR_SHARE`` of a column lie within ``FAR`` deviations.
FAR, FAR_SHARE = 4.0, 0.003


class Range(NamedTuple):
    median: Tensor
    #: Further off than this lie codes such as -9999, and no readings.
    reach: Tensor

    @staticmethod
    def of(sample: Tensor) -> "Range":
        median = _quantile(sample, 0.5)
        return Range(median, reach_of((sample - median).abs()))

    def tame(self, rows: Tensor) -> Tensor:
        """The ``rows``, with their wild values missing."""
        return rows.masked_fill((rows - self.median).abs() > self.reach, math.nan)


def reach_of(sizes: Tensor) -> Tensor:
    """Of each column: its few largest ``sizes`` are wild if a gap parts them from the rest.

    A tail has no such gap, however heavy it is.
    """
    ordered = sizes.nan_to_num(0.0).topk(max(int(_MOST_WILD * len(sizes)), 2), 0).values
    larger = torch.cat([torch.full_like(ordered[:1], math.inf), ordered[:-1]])
    shares = torch.arange(len(ordered), device=sizes.device)[:, None] / len(sizes)
    reaches = _GAP * (shares / _FEW).clamp_min(1) * ordered
    return reaches.where((larger > reaches) & (ordered > 0), math.inf).amin(0)


def knees_of(sample: Tensor) -> Tensor:
    """Each column's ``knee`` for :func:`on_normal_scale`; 0 for one that is near enough to normal.

    It has the most likelihood under a normal law, as Box and Cox (1964) choose their power.
    """
    sizes = _quantile(sample.abs(), 0.5)
    best, knees = deviations_of(sample).log() - _LEAST_GAIN, torch.zeros_like(sizes)
    for step in range(_KNEES):
        knee = sizes * 3.0 ** (2 - step)
        values, slopes = on_normal_scale(sample, knee)
        loss = deviations_of(values).log() - slopes.log().nanmean(0)
        best, knees = best.fmin(loss), knee.where(loss < best, knees)
    return knees


def on_normal_scale(values: Tensor, knees: Tensor) -> tuple[Tensor, Tensor]:
    """``knee asinh(value / knee)``, a logarithm that also takes 0 and below; and its slope."""
    ratios = values / knees
    bent, slopes = knees * ratios.asinh(), 1 / ratios.hypot(torch.ones_like(knees))
    return bent.where(knees > 0, values), slopes.where(knees > 0, 1.0)


def deviations_of(sample: Tensor) -> Tensor:
    return (sample - sample.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0.0)


def least_noise(sample: Tensor) -> Tensor:
    """``(features,)``: the variance of an error of one step in each column's last digit.

    A constant column gets a tiny one, so that any change in it is news.
    """
    ordered, deviations = sample.sort(0).values, deviations_of(sample)
    gaps = ordered.diff(dim=0)
    steps = _quantile(gaps.masked_fill(gaps == 0, math.nan), 0.5)
    steps = steps.minimum(_COARSEST_STEP * deviations)
    steps = steps.where(steps > 0, _CONSTANT * ordered[0].abs()).nan_to_num(0.0)
    return steps.maximum(_seldom_moves(sample)).clamp_min(1e-30).square()


def _seldom_moves(sample: Tensor) -> Tensor:
    """The deviation of a column that is nearly always still; 0 for the others.

    Where there are many such, as among pixels and ReLUs, their own deviations say little.
    """
    moves = (sample - _quantile(sample, 0.5)).nan_to_num(0.0).abs()
    counts = (moves > 0).sum(0)
    is_still = counts < _SELDOM * len(sample)
    sizes = moves.amax(0)[is_still & (counts > 0)]
    if len(sizes) < max(_LEAST_SELDOM, _SELDOM * len(counts) / 2):
        return torch.zeros_like(moves[0])
    return sizes.median() / FAR * is_still


def autocorrelations(rows: Tensor) -> Tensor:
    """Of each column with its next value."""
    return 1 - rows.diff(dim=0).square().nanmean(0) / (2 * deviations_of(rows).square())


def _quantile(values: Tensor, share: float) -> Tensor:
    """Of each column, without its NaN, and rounded down."""
    places = (share * ((~values.isnan()).sum(0, keepdim=True) - 1)).long().clamp_min(0)
    return values.sort(0).values.gather(0, places)[0]
