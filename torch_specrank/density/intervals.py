"""How far a density's counts and traces may be off: by its polynomial, its probes, and rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .measure import Measure

# Where doubling the degree shows no sign of convergence, so many more such moves are allowed for.
_MOST_MOVES = 8.0


class Reading(NamedTuple):
    """An estimate, and its errors. All are ``(batch, points)``."""

    value: Tensor
    #: How far the polynomial's error, with rounding, may reach down and up.
    down: Tensor
    up: Tensor
    #: The probes' half-width at 95%.
    noise: Tensor
    #: The part of ``down`` or ``up`` that no degree would mend.
    rounding: Tensor

    @property
    def interval(self) -> tuple[Tensor, Tensor]:
        return self.value - self.down - self.noise, self.value + self.up + self.noise


def probe_error(samples: Tensor, squares: Tensor | None = None) -> Tensor:
    """The 95% half-width of the mean of ``samples`` ``(batch, probes, ...)``, without that axis.

    A single probe has no spread, but its variance is at most twice the sum of the ``squares`` of
    what it adds up (Hutchinson, 1990). For a count, that sum is the count.
    """
    probes = samples.shape[1]
    if probes == 1:
        return (
            1.96 * (2 * (samples.abs().clamp_min(1) if squares is None else squares))[:, 0].sqrt()
        )
    from scipy.special import stdtrit  # slow to load, and most streams never need it

    return float(stdtrit(probes - 1, 0.975)) * samples.std(1) / math.sqrt(probes)


def count_between(measure: Measure, lows: Tensor, highs: Tensor) -> Reading:
    """The count in ``(low, high]``.

    Each end is ``(batch, 3, points)``: less its rounding error, as it is, and with that error.
    """
    start, end = (
        [each.unflatten(-1, (3, -1)) for each in measure.closest_bracket(ends.flatten(1))]
        for ends in (lows, highs)
    )
    (from_start, start_least, start_most), (from_end, end_least, end_most) = start, end
    samples = from_start[:, :, 1] - from_end[:, :, 1]
    count = samples.mean(1).clamp_min(0)
    least = (start_least[:, :, 1:].amin(2) - end_most[:, :, :2].amax(2)).mean(1).clamp_min(0)
    most = (start_most[:, :, :2].amax(2) - end_least[:, :, 1:].amin(2)).mean(1)
    shifted = sum(each[:, :, 0] - each[:, :, 2] for each in (from_start, from_end))
    noise = torch.zeros_like(count) if measure.is_exact else probe_error(samples)
    down, up = (count - least).clamp_min(0), (most - count).clamp_min(0)
    return Reading(count, down, up, noise, torch.as_tensor(shifted).mean(1).abs())


def trace_of(measure: Measure, terms: Callable[[Measure, bool], Tensor]) -> tuple[Reading, Tensor]:
    """``Σ f(value)``, and ``Σ |f(value)|``.

    ``terms`` gives ``f`` at a measure's points, which it may be asked to move by their rounding
    error. The polynomial's error is extrapolated from half the degree and a quarter, which the same
    products give: if each doubling moves the sum by ``q`` times what the last did, then
    ``q / (1 - q)`` such moves are still to come (Aitken, 1926). We allow twice that.
    """

    def summed(of: Measure, values: Tensor) -> Tensor:
        counts = of.points()[1]
        return (values * counts).where(counts != 0, 0).sum(-1, keepdim=True)

    own, half = terms(measure, False), measure.coarser()
    samples, quarter = summed(measure, own), half.coarser()
    trace, by_half, by_quarter = (
        samples.mean(1),
        *(summed(each, terms(each, False)).mean(1) for each in (half, quarter)),
    )
    last, before = (trace - by_half).abs(), (by_half - by_quarter).abs()
    moves = (2 * last / (before - last).clamp_min(1e-300)).clamp(1, _MOST_MOVES)
    rounding = (summed(measure, terms(measure, True)).mean(1) - trace).abs()
    error = (last * moves + rounding).nan_to_num(torch.inf, torch.inf)
    noise = probe_error(samples, summed(measure, own.square()).abs())
    noise = torch.zeros_like(trace) if measure.is_exact else noise
    return Reading(trace, error, error, noise, rounding), summed(measure, own.abs()).mean(1).abs()
