"""Taking the strongest eigenpairs out before probing the rest, as Hutch++ does for a trace."""

from functools import cached_property

import torch
from torch import Tensor

from .measure import Measure
from .quadrature import GaussMeasure


class DeflatedMeasure(Measure):
    """Leading eigenvalues that are ``known`` outright, and a measure of all the others."""

    def __init__(self, known: GaussMeasure, rest: Measure) -> None:
        self.known, self.rest = known, rest
        self.size, self.degree = rest.size, rest.degree

    @property
    def lowest(self) -> Tensor:
        return self.rest.lowest

    @cached_property
    def top(self) -> Tensor:
        return self.rest.top.maximum(self.known.top)

    def bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        known, (count, low, high) = self.known.above(thresholds), self.rest.bracket(thresholds)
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
