"""Choosing the ranks, for a size or for a tolerance."""

import copy
import math
import warnings
from collections.abc import Mapping
from functools import partial
from itertools import chain

from torch import nn

from ..layers.calibration import shown
from ..layers.dense import Dense, largest_useful_rank, weight_matrix
from ..layers.replacing import replace_layer
from ..operators.precision import full_precision
from .allocation import Allocation, Curve
from .factoring import Factoring, LayerCovariances
from .probing import probe
from .reference import Reference

_ROWS_A_RANK = 4  # few rows lie in a small subspace whatever the layer does
# Large errors saturate, and the gradients then overstate how far the layers differ. These
# powers of a layer's total divide its errors.
_LEVELLINGS = (0.0, 0.3, 0.6)
_RESOLUTION = 0.005  # of the size, at which the search for a tolerance stops


def _measured(
    reference: Reference, layers: Mapping[str, Dense], with_gradients: bool
) -> dict[str, Factoring]:
    """The factoring of each layer that the batches reach."""
    run, progress = partial(probe, reference, with_gradients), reference.progress
    moments = {name: LayerCovariances(layer) for name, layer in layers.items()}
    for index in shown(reference.seen, "Measuring the layers", progress):
        run(layers, index, lambda name, rows: moments[name].add(rows))
    reached = {name: layer for name, layer in layers.items() if moments[name].rows}
    found = {}
    for name in shown(reached, "Factoring", progress):
        with full_precision(reached[name].weight.device):
            found[name] = Factoring(moments.pop(name))
    for index in shown(reference.held_out, "Testing the factors", progress):
        run(reached, index, lambda name, rows: found[name].test(rows))
    return found


class RankSearch:
    """Measures the layers once, and then builds the model at any ranks."""

    def __init__(self, reference: Reference, layers: Mapping[str, Dense]) -> None:
        self._reference = reference
        try:
            self.factorings = _measured(reference, layers, with_gradients=True)
        except RuntimeError as error:
            message = f"Layers are judged by their outputs alone, since autograd failed: {error}"
        else:
            return
        self.factorings = _measured(reference, layers, with_gradients=False)
        warnings.warn(message, stacklevel=3)

    def build(self, ranks: Mapping[str, int]) -> nn.Module:
        """A model with these layers factored. It shares the others' tensors with the reference."""
        original = self._reference.model
        shared = {id(value): value for value in chain(original.parameters(), original.buffers())}
        model = copy.deepcopy(original, shared)
        for name, rank in ranks.items():
            model = replace_layer(model, name, self.factorings[name].at(rank))
        return model

    def trusted_rank(self, name: str) -> int:
        """The largest rank that the rows seen can vouch for."""
        return self.factorings[name].rows // _ROWS_A_RANK

    def _allocation(self, for_tolerance: bool, levelling: float = 0.0) -> Allocation:
        curves = {}
        for name, factoring in self.factorings.items():
            if for_tolerance and not self.trusted_rank(name):
                continue
            most = largest_useful_rank(factoring.layer)
            most = min(most, self.trusted_rank(name)) if for_tolerance else most
            errors = factoring.errors(len(self._reference.seen), len(self._reference.held_out))
            errors = [error / (errors[0] or 1) ** levelling for error in errors]
            shape = weight_matrix(factoring.layer).shape
            curves[name] = Curve(errors[: most + 1], sum(shape), shape.numel())
        return Allocation(curves, aligned=not for_tolerance)

    def ranks_for_size(self, weights: int) -> dict[str, int]:
        """Of a few ways to spend ``weights``, the one with the least measured error."""
        allocations = [self._allocation(False, levelling) for levelling in _LEVELLINGS]
        if weights >= allocations[0].dense_cost:
            return {}
        tried = [allocation.ranks(weights) for allocation in allocations]
        tried.append(allocations[0].even_ranks(weights))

        def error(ranks: dict[str, int]) -> float:
            return max(self._reference.errors(self.build(ranks), self._reference.held_out).values())

        distinct = list({str(ranks): ranks for ranks in tried}.values())
        return min(shown(distinct, "Choosing ranks", self._reference.progress), key=error)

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
                model = self.build(ranks)
                verdicts[str(ranks)] = all(
                    max(reference.errors(model, part).values()) <= tolerance
                    for part in (reference.held_out, reference.seen)
                )
            low, high = (low, middle) if verdicts[str(ranks)] else (middle, high)
        return allocation.ranks(high)
