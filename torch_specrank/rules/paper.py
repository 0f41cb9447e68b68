"""The paper's four ways to read a threshold off the spectral density."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..density.chebyshev import ChebyshevMeasure
from ..density.measure import Measure
from ..density.quadrature import Jacobi
from ..operators.deterministic import running_sum

PaperRule = Literal["valley", "midpoint", "slope", "weights"]

# The degree and the tolerance are the paper's.
_DEGREE = 50
_SLOPE_TOLERANCE = 0.01
_GRID = 512


def paper_threshold(measure: Measure, rule: str, informative: int) -> Tensor:
    """The threshold ``(batch, 1)`` by ``rule``; the top of the spectrum where it finds none."""
    if rule == "weights":
        return _weights_turn(measure, informative)
    series = ChebyshevMeasure.of(measure, _DEGREE)
    angles = series.angles(_GRID)
    # Averaging over one period of the kernel's ripples leaves no false minima.
    orders = torch.arange(series.degree + 1, device=angles.device)
    factors = series.jackson * torch.sinc(orders / (series.degree + 2))
    per_angle = series.per_angle(angles, factors).mean(1) / measure.size
    slope = (per_angle / angles.sin()).diff(dim=-1) / angles.cos().diff()
    per_angle = per_angle[:, :-1]

    if informative < measure.size:
        # The peak of the zeros that missing samples leave is not the noise peak.
        remaining = (1 - running_sum(per_angle) * math.pi / _GRID) * measure.size
        per_angle = per_angle * (remaining <= 0.9 * informative)
    tall = per_angle >= 0.1 * per_angle.amax(-1, keepdim=True)
    falling = _first(tall & (slope < -_SLOPE_TOLERANCE), 0)
    index = _first(slope >= (0 if rule == "valley" else -_SLOPE_TOLERANCE), falling)
    points = series.interval.point(angles)
    threshold = points.gather(-1, index)
    if rule == "midpoint":
        rising = _first(slope > _SLOPE_TOLERANCE, index)
        threshold = (threshold + points.gather(-1, rising)) / 2
    return torch.where(index < _GRID - 1, threshold, measure.top).minimum(measure.top)


def _first(condition: Tensor, start: Tensor | int) -> Tensor:
    """The first index from ``start`` where ``condition`` holds, else one past the end."""
    position = torch.arange(condition.shape[-1], device=condition.device)
    index = torch.where(condition & (position >= start), position, len(position))
    return index.amin(-1, keepdim=True)


def _weights_turn(measure: Measure, informative: int) -> Tensor:
    """Where the Gauss weights first turn upward after the noise peak."""
    # One probe's weights are too noisy to have a first turn, so all are pooled into one rule.
    nodes, counts = measure.points(smooth=True)
    steps = min(_DEGREE, (measure.degree + 1) // 2)
    nodes, counts = Jacobi.of_points(
        nodes.flatten(1)[:, None], counts.flatten(1)[:, None], steps
    ).rule
    if nodes.shape[-1] < 3:
        return nodes.mean((1, 2))[:, None]
    shares = counts / counts.sum(-1, keepdim=True)
    past_noise = running_sum(shares) >= 1 - 0.5 * informative / measure.size
    rises = shares.diff(dim=-1) > 0
    falling = _first(past_noise[..., :-1] & ~rises, 0)
    turn = _first(rises & (shares < 0.1 * shares.amax(-1, keepdim=True))[..., :-1], falling)
    # The lightest node ends the noise or starts the signal; the wider side of it is the gap.
    last = nodes.shape[-1] - 1
    before, at, after = (nodes.gather(-1, (turn + shift).clamp(0, last)) for shift in (-1, 0, 1))
    threshold = torch.where(after - at >= at - before, after + at, at + before) / 2
    return threshold[..., 0]
