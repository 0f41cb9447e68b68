"""What rows weigh: by their age, and by the weights that they are given."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Weights(NamedTuple):
    """The sum of the rows' weights, the sum of their squares, and the number of rows."""

    total: float
    squares: float
    rows: int

    @property
    def unbiasing(self) -> float:
        """``W² / (W² - Σw²)``, the factor from a weighted mean of squares to a sample variance."""
        freedom = self.total**2 - self.squares
        return self.total**2 / freedom if freedom > 0 else 1.0


def geometric_sum(rate: float, terms: int) -> float:
    """``1 + e^-rate + e^-2 rate + ...``: what that many rows in a row weigh together."""
    return math.expm1(-rate * terms) / math.expm1(-rate) if rate else float(terms)


def row_count(sample_weight: Tensor) -> int:
    """Integers count repeats of a row. Floats weigh it, and it counts once."""
    return len(sample_weight) if sample_weight.is_floating_point() else int(sample_weight.sum())


def aged(sample_weight: Tensor, rate: float) -> tuple[Tensor, Weights]:
    """The weights ``(rows,)`` as of the batch's last row, and their sums."""
    is_repeats = not sample_weight.is_floating_point()
    repeats = sample_weight if is_repeats else torch.ones_like(sample_weight, dtype=torch.int64)
    newer = (repeats.sum() - repeats.cumsum(0)).double()

    def summed_over_repeats(power: int) -> Tensor:
        own = repeats.double() if is_repeats else sample_weight.double() ** power
        if rate and is_repeats:
            own = torch.expm1(-power * rate * own) / math.expm1(-power * rate)
        return own * torch.exp(-power * rate * newer)

    weights, squares = summed_over_repeats(1), summed_over_repeats(2)
    return weights, Weights(float(weights.sum()), float(squares.sum()), row_count(sample_weight))
