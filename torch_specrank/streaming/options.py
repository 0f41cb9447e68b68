"""The arguments of a stream, as the steps on a batch's way read them from its module."""

import math

from ..rank.strategy import Method
from ..rules.criterion import Criterion

#: The methods that work by products with the covariance, and so need all of it.
ITERATIVE = ("kpm", "lanczos", "block")


class Options:
    num_features: int
    max_rank: int
    fixed_rank: int | None = None
    half_life: float | None
    criterion: Criterion
    method: Method
    every: int | None
    distributed: bool
    scale: bool
    allow_nan: bool
    skip_invalid: bool
    seed: int
    #: Whether anything but the rank is read.
    needs_components: bool
    # With defaults, which older pickles lack.
    robust = autocorrelated = detect_changes = False

    @property
    def goes_in_steps(self) -> bool:
        return self.robust or self.autocorrelated or self.detect_changes


def decay_rate(options: Options) -> float:
    """A row weighs ``exp(-rate * newer rows)``."""
    return math.log(2) / options.half_life if options.half_life else 0.0
