"""Choosing the ranks, for a size or for a tolerance."""

import math
from collections.abc import Mapping
from functools import partial

from torch import Tensor

from ..layers.calibration import shown
from .allocation import Allocation, Curve
from .measuring import Measured
from .memory import Shelf
from .reference import Reference, StandIns

_ROWS_A_RANK = 4  # few rows lie in a small subspace whatever the layer does
# Large errors saturate, and the gradients then overstate how far the layers differ. These
# powers of a layer's total divide its errors.
_LEVELLINGS = (0.0, 0.3, 0.6)
_RESOLUTION = 0.005  # of the size, at which the search for a tolerance stops


class RankSearch:
    """Tries the model at any ranks, from the layers' measured errors and their factors."""

    def __init__(self, reference: Reference, layers: Mapping[str, Measured], shelf: Shelf) -> None:
        self._reference, self.layers, self._shelf = reference, layers, shelf

    def stand_ins(self, ranks: Mapping[str, int]) -> StandIns:
        """Each is built when it is called, so that no second model is held."""

        def call(name: str, x: Tensor) -> Tensor:
            dense = self._reference.model.get_submodule(name)
            output: Tensor = self._shelf.layer(name, dense, ranks[name])(x)
            return output

        return {name: partial(call, name) for name in ranks}

    def trusted_rank(self, name: str) -> int:
        """The largest rank that the rows seen can vouch for."""
        return self.layers[name].rows // _ROWS_A_RANK

    def _allocation(self, for_tolerance: bool, levelling: float = 0.0) -> Allocation:
        curves = {}
        for name, (_, errors, shape, _) in self.layers.items():
            if for_tolerance and not self.trusted_rank(name):
                continue
            errors = errors[: self.trusted_rank(name) + 1] if for_tolerance else errors
            errors = [error / (errors[0] or 1) ** levelling for error in errors]
            curves[name] = Curve(errors, sum(shape), shape.numel())
        return Allocation(curves, aligned=not for_tolerance)

    def _steadied(self) -> Allocation:
        """Errors on a few held-out samples are noisy, and those on the others too hopeful."""
        curves = {}
        for name, (_, errors, shape, fitted) in self.layers.items():
            means = [math.sqrt(a * b) for a, b in zip(errors, fitted, strict=True)]
            curves[name] = Curve(means, sum(shape), shape.numel())
        return Allocation(curves, aligned=True)

    def ranks_for_size(self, weights: int) -> dict[str, int]:
        """Of a few ways to spend ``weights``, the one with the least measured error."""
        reference = self._reference
        allocations = [self._allocation(False, levelling) for levelling in _LEVELLINGS]
        if weights >= allocations[0].dense_cost:
            return {}
        tried = [allocation.ranks(weights) for allocation in (*allocations, self._steadied())]
        tried.append(allocations[0].even_ranks(weights))
        # A classifier's error lies in its few doubtful samples, and the held-out have too few.
        is_classifier = reference.logits and not reference.longest
        batches = range(len(reference.batches)) if is_classifier else reference.held_out

        def error(ranks: dict[str, int]) -> float:
            return max(reference.errors(self.stand_ins(ranks), batches).values())

        distinct = list({str(ranks): ranks for ranks in tried}.values())
        return min(shown(distinct, "Choosing ranks", reference.progress), key=error)

    def ranks_within(self, tolerance: float) -> dict[str, int]:
        """Bisect for the least size at which every output's measured error is within it."""
        allocation, reference = self._allocation(for_tolerance=True), self._reference
        verdicts: dict[str, bool] = {}
        low, high = -1, allocation.dense_cost
        for _ in shown(range(math.ceil(math.log2(high + 2))), "Choosing ranks", reference.progress):
            if high - low <= max(1, allocation.least_step / 2, _RESOLUTION * high):
                break
            middle = (low + high) // 2
            ranks = allocation.ranks(middle)
            if str(ranks) not in verdicts:
                layers = self.stand_ins(ranks)
                verdicts[str(ranks)] = all(
                    max(reference.errors(layers, part).values()) <= tolerance
                    for part in (reference.held_out, reference.seen)
                )
            low, high = (low, middle) if verdicts[str(ranks)] else (middle, high)
        return allocation.ranks(high)
