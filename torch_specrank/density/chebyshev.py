"""A spectrum known by its Chebyshev moments."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import torch
from torch import Tensor

from .measure import Measure
from .quadrature import GaussMeasure, Jacobi

Damping = Literal["jackson", "sigma"] | None
DAMPINGS = ("jackson", "sigma", None)
_ADDED_MASS = 1e-4  # of all values; more than float32 moments err by


def damping_factors(damping: Damping, degree: int, device: torch.device) -> Tensor:
    k = torch.arange(degree + 1, dtype=torch.float64, device=device)
    if damping == "jackson":
        angle = math.pi / (degree + 2)
        lead = torch.sin((k + 1) * angle) / ((degree + 2) * math.sin(angle))
        return lead + (1 - (k + 1) / (degree + 2)) * torch.cos(k * angle)
    return torch.sinc(k / (degree + 1)) if damping == "sigma" else torch.ones_like(k)


@dataclass
class Interval:
    """Maps ``center +- radius``, both ``(batch, 1)``, to angles from pi down to 0."""

    center: Tensor
    radius: Tensor

    @staticmethod
    def around(lowest: Tensor, top: Tensor) -> "Interval":
        reach = lowest.abs().maximum(top.abs())
        least = torch.where(reach > 0, 0.01 * reach, 1.0)
        return Interval((top + lowest) / 2, ((top - lowest) / 2).maximum(least))

    def angle(self, points: Tensor) -> Tensor:
        return ((points - self.center) / self.radius).clamp(-1, 1).acos()

    def point(self, angles: Tensor) -> Tensor:
        return self.center + self.radius * angles.cos()


class ChebyshevMeasure(Measure):
    """Moments ``v^H T_k(B) v`` of shape ``(batch, probes, degree + 1)``.

    They don't show where the spectrum ends, so a ``sketch`` by Lanczos does.
    """

    _sketch: Measure | None = None  # earlier releases saved only its extremes

    def __init__(
        self, moments: Tensor, interval: Interval, sketch: Measure, damping: Damping
    ) -> None:
        self.size, self.moments, self.interval = sketch.size, moments, interval
        self.degree = moments.shape[-1] - 1
        self._sketch, self._extremes = sketch, (sketch.lowest, sketch.top)
        self._orders = torch.arange(self.degree + 1, dtype=torch.float64, device=moments.device)
        self._damping = damping_factors(damping, self.degree, moments.device)
        self.jackson = damping_factors("jackson", self.degree, moments.device)

    @staticmethod
    def of(measure: Measure, degree: int) -> "ChebyshevMeasure":
        """The expansion of any measure, averaged over its probes."""
        if isinstance(measure, ChebyshevMeasure):
            return measure
        nodes, counts = measure.points()
        interval = Interval.around(measure.lowest, measure.top)
        degree = min(degree, measure.resolving_degree)
        orders = torch.arange(degree + 1, dtype=torch.float64, device=nodes.device)
        waves = (interval.angle(nodes.flatten(1))[..., None] * orders).cos()
        moments = counts.flatten(1)[:, None] @ waves / counts.shape[1]
        return ChebyshevMeasure(moments, interval, measure, "jackson")

    def coarser(self) -> "ChebyshevMeasure":
        sketch = self if self._sketch is None else self._sketch.coarser()
        moments = self.moments[..., : (self.degree + 1) // 2 + 1]
        return ChebyshevMeasure(moments, self.interval, sketch, "jackson")

    @property
    def lowest(self) -> Tensor:
        return self._extremes[0]

    @property
    def top(self) -> Tensor:
        return self._extremes[1]

    def _up_to_angle(self, angles: Tensor, factors: Tensor) -> Tensor:
        angles = angles.clamp(0, math.pi)[:, None]
        orders = self._orders[1:, None]
        steps = torch.cat([angles, 2 * (orders * angles).sin() / orders], 1) / math.pi
        return (self.moments * factors) @ steps

    def per_angle(self, angles: Tensor, factors: Tensor) -> Tensor:
        """Eigenvalues for each unit of angle, ``(batch, probes, angles)``."""
        waves = (self._orders[:, None] * angles[..., None, :]).cos()
        return (self.moments * factors * (1 + (self._orders > 0))) @ waves / math.pi

    def above(self, thresholds: Tensor) -> Tensor:
        return self._up_to_angle(self.interval.angle(thresholds), self._damping)

    def bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angles = self.interval.angle(thresholds)
        blur = math.pi / (self.degree + 2)
        outer, count, inner = (
            self._up_to_angle(angles + shift, self.jackson) for shift in (-blur, 0, blur)
        )
        # Within one blur a point mass makes a third of its step, and errs by up to a half.
        inside = ((angles > 0) & (angles < math.pi))[:, None]
        low, high = count - 2 * (count - outer) * inside, count + 2 * (inner - count) * inside
        # A large cluster leaks far through Jackson's kernel, but not through Kaiser's.
        shape = (math.log(self.size) + 2) * (1 - (self._orders / (self.degree + 1)) ** 2).sqrt()
        kaiser = self._up_to_angle(angles, torch.special.i0(shape) / torch.special.i0(shape[0]))
        others = torch.stack([kaiser, self.above(thresholds)])
        return others[1], low.minimum(others.amin(0)), high.maximum(others.amax(0))

    def closest_bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The moments also give a Gauss rule, whose bounds are several times as close."""
        count, low, high = self.bracket(thresholds)
        if self.degree < 4:
            return count, low, high
        rule, holds = self._gauss_rule
        _, least, most = rule.bracket(thresholds)
        least = least - _ADDED_MASS * self.size
        return count, low.maximum(least).where(holds, low), high.minimum(most).where(holds, high)

    @cached_property
    def _gauss_rule(self) -> tuple[GaussMeasure, Tensor]:
        """Of the mean moments, and for which members ``(batch, 1, 1)`` there is one.

        With ``G = ∫ T_i T_j = L Lᵀ``, the Jacobi matrix is ``L⁻¹ (∫ x T_i T_j) L⁻ᵀ`` (Golub and
        Welsch, 1969). A little mass is added everywhere, or rounding would leave ``G`` indefinite.
        """
        moments = self.moments.mean(1) + _ADDED_MASS * self.size * (self._orders == 0)
        orders = torch.arange(self.degree // 2 + 1, device=moments.device)
        gram = (
            moments[:, orders[:, None] + orders] + moments[:, (orders[:, None] - orders).abs()]
        ) / 2
        shifted = (
            gram[:, 1:] + gram[:, (orders[:-1] - 1).abs()]
        ) / 2  # x T_i = (T_i+1 + T_i-1) / 2
        factor, failures = torch.linalg.cholesky_ex(gram)
        solve = partial(torch.linalg.solve_triangular, upper=False)
        jacobi = solve(factor, solve(factor[:, :-1, :-1], shifted).mT).nan_to_num(0.0, 0.0, 0.0)
        alpha, beta = (self.interval.radius * jacobi.diagonal(at, -2, -1) for at in (0, -1))
        recurrence = Jacobi((self.interval.center + alpha)[:, None], beta[:, None], moments[:, :1])
        return GaussMeasure(self.size, recurrence), (failures == 0)[:, None, None]

    def angles(self, count: int) -> Tensor:
        """Evenly spaced angles whose points ascend."""
        steps = torch.arange(count, dtype=torch.float64, device=self.moments.device)
        return math.pi * (1 - (steps + 0.5) / count)

    def points(self, smooth: bool = False) -> tuple[Tensor, Tensor]:
        angles = self.angles(4 * (self.degree + 1))
        factors = self.jackson if smooth else torch.ones_like(self.jackson)
        counts = self.per_angle(angles, factors) * math.pi / len(angles)
        nodes = self.interval.point(angles)[:, None].expand_as(counts)
        return nodes, counts.clamp_min(0) if smooth else counts

    def pdf(self, points: Tensor) -> Tensor:
        angles = self.interval.angle(points)
        density = self.per_angle(angles, self._damping).mean(1) / self.size
        inside = (angles > 0) & (angles < math.pi)
        # Without damping the ripples reach the ends, where the sine would blow them up.
        sines = angles.sin().maximum(self._damping[-1] / self.degree)
        return torch.where(inside, density / (sines * self.interval.radius), 0.0)
