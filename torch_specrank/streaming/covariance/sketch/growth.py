"""Taking a batch into a sketch that is as wide as its rank needs."""

from dataclasses import dataclass, replace

import torch
import torch.distributed as dist

from ....rules.criterion import Criterion
from ...batches import NOT_FINITE, InvalidBatchError, Piece
from ...hysteresis import Hysteresis
from ...missing import Imputer, MissingValues
from .increment import Increment, batch_increment
from .spectrum import Sketch
from .subspace import RitzPairs, absorb
from .width import UNSETTLED, fitting, least_width, width_for, width_to_judge

_FIRST_GUESS = 20  # widening means absorbing the batch again, so the first sketch is generous
_HARMLESS_OFFSET = 8.0  # squared, over the trace: too small to cost precision
# Rows that weigh this much beside the past would spoil it if their holes were badly filled, so
# they are filled again from what they show themselves.
_HEAVY_SHARE, _LEAST_REFILLED, _REFILLS = 0.3, 8, 5


@dataclass
class Growth:
    """One update's work on a sketch. It changes nothing that it is given."""

    criterion: Criterion
    fixed_rank: int | None
    capacity: int
    #: The rank before the update, which is held if it can be.
    rank: int
    seed: int
    rate: float
    group: "dist.ProcessGroup | None"
    #: The rank that must still fit, while no estimate replaces it.
    shown_rank: int = 0

    def after(
        self, old: Sketch, piece: Piece, missing_values: MissingValues | None
    ) -> tuple[Sketch, int]:
        """The sketch with ``piece`` in it, and its rank."""
        if missing_values is not None:
            filled = self.imputer(old, piece, missing_values).filled(
                piece.rows, missing_values.gains
            )
            piece = piece._replace(rows=filled)
        # Only an exact centring tells a constant column, which matters if each is looked at.
        exactly = old.scaled or self.capacity == len(old.mean)
        is_near_zero = not exactly and old.offset_share < _HARMLESS_OFFSET
        increment = batch_increment(
            piece, old.mean, old.weights, self.rate, is_near_zero, old.basis.dtype, self.group
        )
        return self.absorbed(old, increment, self.rank)

    def imputer(self, old: Sketch, piece: Piece, missing_values: MissingValues) -> Imputer:
        model, rank = old, self.rank
        is_heavy = piece.all_rows >= max(_HEAVY_SHARE * old.weights.total, _LEAST_REFILLED)
        for _ in range(_REFILLS if is_heavy else 0):
            filled = Imputer.of_sketch(model, rank).filled(piece.rows, missing_values.gains)
            model, rank = self.after(old, piece._replace(rows=filled), None)
        return Imputer.of_sketch(model, rank)

    def absorbed(self, old: Sketch, increment: Increment, expected_rank: int) -> tuple[Sketch, int]:
        guess = expected_rank if old.weights.rows else max(expected_rank, _FIRST_GUESS)
        least = max(least_width(self.criterion, increment.weights.rows), self.shown_rank)
        width = self._fitting(max(width_for(self.fixed_rank or guess), least, len(old.values)), old)
        ritz = absorb(old, increment, width, self.seed + old.weights.rows)
        rank, needed = self._judged(ritz, least)
        # A sketch too narrow for the rank would lose part of this batch for good.
        if needed > width + 2 or not ritz.is_settled:
            spanned = width_for(len(old.values) + increment.all_rows)
            width = max(width, min(needed, spanned))
            ritz = absorb(old, increment, width, self.seed + old.weights.rows, ritz.sketch.basis)
            rank, needed = self._judged(ritz, least)
        sketch = ritz.finished(needed if width > needed + 8 else width)
        return replace(sketch, offset_share=_offset_share(ritz.on_host)), rank

    def _fitting(self, width: int, sketch: Sketch) -> int:
        return fitting(width, self.capacity, len(sketch.mean))

    def _judged(self, ritz: RitzPairs, least: int) -> tuple[int, int]:
        """The rank, and how wide the sketch should be."""
        sketch = ritz.on_host
        if not sketch.variances.sum() < torch.finfo(sketch.basis.dtype).max:
            raise InvalidBatchError(NOT_FINITE)
        if self.fixed_rank is not None:
            return self.fixed_rank, self._fitting(width_for(self.fixed_rank), sketch)
        evidence = Hysteresis.of_sketch(self.criterion, sketch)
        rank = evidence.held_rank(self.rank)
        needed = max(width_for(rank), width_to_judge(evidence.spectrum, self.criterion), least)
        if rank > len(sketch.values) - UNSETTLED:  # no telling how much further it goes
            needed = self.capacity
        return rank, self._fitting(needed, sketch)


def _offset_share(sketch: Sketch) -> float:
    return float(sketch.mean @ sketch.mean / sketch.trace)
