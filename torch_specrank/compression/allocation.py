"""Spending a number of parameters on ranks, where they remove the most error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

# Products run faster at multiples of this rank. Narrow layers and low ranks can't
# afford such coarse steps.
_ALIGNMENT = 16
_LEAST_ALIGNED, _LEAST_CHOICES = 32, 128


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

    def floor(self, choice: int, aligned: bool) -> int:
        is_coarse = aligned and _LEAST_ALIGNED < choice < len(self.errors) >= _LEAST_CHOICES
        return choice - choice % _ALIGNMENT if is_coarse else choice

    def hull(self, aligned: bool) -> list[int]:
        """The choices between which the gain only falls."""
        kept = [0]
        for choice in sorted({self.floor(at + 1, aligned) for at in range(len(self.errors))}):
            while len(kept) > 1 and self.gain(*kept[-2:]) < self.gain(kept[-1], choice):
                kept.pop()
            kept.append(choice)
        return kept


class Allocation:
    """If ``aligned``, ranks go in steps that multiply fast, and only what is left over doesn't."""

    def __init__(self, curves: Mapping[str, Curve], aligned: bool) -> None:
        self._curves = curves
        steps = [
            (not coarse, -curve.gain(start, end), end, name)
            for coarse in {aligned, False}
            for name, curve in curves.items()
            for start, end in pairwise(curve.hull(coarse))
        ]
        self._steps = [(name, end, not fine) for fine, _, end, name in sorted(steps)]
        self.dense_cost = sum(curve.dense_cost for curve in curves.values())
        self.least_step = min((curve.rank_cost for curve in curves.values()), default=1)

    def ranks(self, budget: int) -> dict[str, int]:
        """The ranks of the layers to factor, for at most ``budget`` weights in all layers."""
        choices = dict.fromkeys(self._curves, 0)
        for name, end, coarse in self._steps:
            if end <= choices[name]:
                continue
            curve = self._curves[name]
            budget += curve.cost(choices[name])
            if curve.cost(end) > budget:
                end = curve.floor(min(budget // curve.rank_cost, len(curve.errors) - 1), coarse)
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
