"""The layers' factors and the error of each rank, from passes over the batches."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch

from ..layers.calibration import shown
from ..layers.dense import Dense, largest_useful_rank, weight_matrix
from ..operators.precision import full_precision
from .factoring import Factoring, LayerCovariances
from .memory import MemoryPlan, Shelf, recomputing
from .probing import probe
from .reference import Reference

_MOST_DRAWS = 3


class Measured(NamedTuple):
    rows: int
    errors: list[float]  # for each rank from 0 that saves parameters
    shape: torch.Size  # of the weight, as a matrix
    fitted_errors: list[float]  # the same, on the rows that the factors were fitted to


def measured(reference: Reference, plan: MemoryPlan, shelf: Shelf) -> dict[str, Measured]:
    """Of each layer that the batches reach. Its factors go on the ``shelf``."""
    every_group = partial(_every_group, reference, plan, shelf)
    if plan.recomputes:
        # A block with a state of its own can't be run twice.
        with suppress(Exception), recomputing(reference.model):
            return every_group(with_gradients=True)
    try:
        return every_group(with_gradients=True)
    except RuntimeError as error:
        message = f"Layers are judged by their outputs alone, since autograd failed: {error}"
    found = every_group(with_gradients=False)
    warnings.warn(message, stacklevel=4)
    return found


def _every_group(
    reference: Reference, plan: MemoryPlan, shelf: Shelf, with_gradients: bool
) -> dict[str, Measured]:
    found, seen = {}, len(reference.seen)
    for number, group in enumerate(plan.groups, 1):
        label = f" ({number} of {len(plan.groups)})" * (len(plan.groups) > 1)
        factorings = _factorings(reference, group, with_gradients, label)
        for name in list(factorings):
            most, shape = largest_useful_rank(group[name]), weight_matrix(group[name]).shape
            errors, fitted = (
                factorings[name].errors(seen, tested)[: most + 1]
                for tested in (len(reference.held_out), 0)
            )
            found[name] = Measured(factorings[name].rows, errors, shape, fitted)
            with full_precision(group[name].weight.device):
                shelf.put(name, factorings.pop(name).nested(most), plan.on_disk)
    return found


def _factorings(
    reference: Reference, layers: Mapping[str, Dense], with_gradients: bool, label: str
) -> dict[str, Factoring]:
    run, progress = partial(probe, reference, with_gradients), reference.progress
    moments = {name: LayerCovariances(layer) for name, layer in layers.items()}
    wanting = layers
    for draw in range(min(_MOST_DRAWS, reference.degrees_of_freedom)):
        for index in shown(reference.seen, f"Measuring the layers{label}", progress):
            run(wanting, index, lambda name, rows: moments[name].add(rows), draw)
        for name in wanting:
            moments[name].draws += 1
        if not (wanting := {n: layers[n] for n in wanting if moments[n].lacks_gradients()}):
            break
    reached = {name: layer for name, layer in layers.items() if moments[name].rows}
    found = {}
    for name in shown(reached, f"Factoring{label}", progress):
        with full_precision(reached[name].weight.device):
            found[name] = Factoring(moments.pop(name))
    for index in shown(reference.held_out, f"Testing the factors{label}", progress):
        run(reached, index, lambda name, rows: found[name].test(rows))
    return found
