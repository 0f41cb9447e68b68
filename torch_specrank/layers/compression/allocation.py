"""Spending a number of parameters on ranks, where they remove the most error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Curve:
    """One layer's choices: each rank from 0, and after them the dense weight."""

    errors: Sequence[float]
    rank_cost: int
    dense_cost: int

    def cost(self, choice: int) -> int:
        return choice * self.rank_cost if choice < len(self.errors) else self.dense_cost

    def gain(self, start: int, end: int) -> float:
        """The error that each further parameter removes."""
        errors = [self.errors[at] if at < len(self.errors) else 0.0 for at in (start, end)]
        return (errors[0] - errors[1]) / (self.cost(end) - self.cost(start))

    def hull(self) -> list[int]:
        """The choices between which the gain only falls."""
        kept = [0]
        for choice in range(1, len(self.errors) + 1):
            while len(kept) > 1 and self.gain(*kept[-2:]) < self.gain(kept[-1], choice):
                kept.pop()
            kept.append(choice)
        return kept


class Allocation:
    def __init__(self, curves: Mapping[str, Curve]) -> None:
        self._curves = curves
        steps = [
            (-curve.gain(start, end), end, name)
            for name, curve in curves.items()
            for start, end in pairwise(curve.hull())
        ]
        self._steps = [(name, end) for _, end, name in sorted(steps)]
        self.dense_cost = sum(curve.dense_cost for curve in curves.values())
        self.least_step = min((curve.rank_cost for curve in curves.values()), default=1)

    def ranks(self, budget: int) -> dict[str, int]:
        """The ranks of the layers to factor, for at most ``budget`` weights in all layers."""
        choices = dict.fromkeys(self._curves, 0)
        for name, end in self._steps:
            curve = self._curves[name]
            budget += curve.cost(choices[name])
            if curve.cost(end) > budget:
                end = min(budget // curve.rank_cost, len(curve.errors) - 1)
            choices[name] = end
            budget -= curve.cost(end)
        return {
            name: rank for name, rank in choices.items() if rank < len(self._curves[name].errors)
        }

    def even_ranks(self, budget: int) -> dict[str, int]:
        """The same share of every layer."""
        return {
            name: min(
                budget * curve.dense_cost // self.dense_cost // curve.rank_cost,
                len(curve.errors) - 1,
            )
            for name, curve in self._curves.items()
        }
