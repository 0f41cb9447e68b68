"""Taking rows into a sketch that is as wide as its rank needs."""

from dataclasses import dataclass
from typing import NamedTuple

from ...hysteresis import next_rank
from ...options import Options
from ..summary import UNSETTLED, Hindsight, Summary
from ..width import fitting, least_width, width_for, width_to_judge
from .eigenpairs import Sketch
from .increment import Increment
from .subspace import absorb

_FIRST_GUESS = 20  # widening means absorbing the batch again, so the first sketch is generous


class Judged(NamedTuple):
    sketch: Sketch
    summary: Summary
    rank: int


@dataclass
class Growth:
    """One stream's step. It changes nothing that it is given."""

    options: Options
    capacity: int
    #: The rank that the module shows. It is held if it can be, and must still fit.
    rank: int
    hindsight: Hindsight

    def absorbed(self, old: Sketch, increment: Increment, expected_rank: int) -> Judged:
        options = self.options
        guess = expected_rank if old.weights.rows else max(expected_rank, _FIRST_GUESS)
        least = max(least_width(options.criterion, increment.weights.rows), self.rank)
        width = self._fitting(max(width_for(options.fixed_rank or guess), least, len(old.values)))
        seed = options.seed + old.weights.rows
        ritz = absorb(old, increment, width, seed, self.hindsight)
        rank, needed = self._judged(ritz.summary, least)
        # A sketch too narrow for the rank would lose part of this batch for good.
        if needed > width + 2 or not ritz.is_settled:
            spanned = width_for(len(old.values) + increment.all_rows)
            width = max(width, min(needed, spanned))
            ritz = absorb(old, increment, width, seed, self.hindsight, ritz.sketch.basis)
            rank, needed = self._judged(ritz.summary, least)
        return Judged(ritz.finished(needed if width > needed + 8 else width), ritz.summary, rank)

    def _fitting(self, width: int) -> int:
        return fitting(width, self.capacity, self.options.num_features)

    def _judged(self, summary: Summary, least: int) -> tuple[int, int]:
        """The rank, and how wide the sketch should be."""
        rank, spectrum = next_rank(self.options, summary, self.rank), summary.spectrum
        if self.options.fixed_rank is not None:
            return rank, self._fitting(width_for(rank))
        needed = max(width_for(rank), width_to_judge(spectrum, self.options.criterion), least)
        if rank > len(spectrum.values) - UNSETTLED:  # no telling how much further it goes
            needed = self.capacity
        return rank, self._fitting(needed)
