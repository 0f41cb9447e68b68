"""The entry point of compression."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, overload

import torch
from torch import nn

from ..arguments import checked_count
from ..layers.calibration import (
    Forward,
    Model,
    collected,
    default_forward,
    evaluating,
)
from ..layers.dense import largest_useful_rank, parameter_count
from ..layers.low_rank import LowRank
from . import recovery
from .obstacles import named_layers, obstacles, own_parameters
from .reference import Reference
from .report import CompressionReport, LayerReport, layer_errors
from .search import RankSearch

_TOLERANCE = 0.05


@overload
def compress(
    model: Model,
    batches: Iterable[Any],
    *,
    tolerance: float | None = ...,
    size: float | None = ...,
    recover: int = ...,
    layers: Iterable[str] | None = ...,
    forward: Forward = ...,
    report: Literal[False] = ...,
    progress: bool = ...,
) -> Model: ...
@overload
def compress(
    model: Model,
    batches: Iterable[Any],
    *,
    tolerance: float | None = ...,
    size: float | None = ...,
    recover: int = ...,
    layers: Iterable[str] | None = ...,
    forward: Forward = ...,
    report: Literal[True],
    progress: bool = ...,
) -> tuple[Model, CompressionReport]: ...
def compress(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    tolerance: float | None = None,
    size: float | None = None,
    recover: int = 0,
    layers: Iterable[str] | None = None,
    forward: Forward = default_forward,
    report: bool = False,
    progress: bool = True,
) -> nn.Module | tuple[nn.Module, CompressionReport]:
    """A smaller copy of ``model``, whose linear, convolutional and embedding layers are factored.

    Each layer keeps the directions of its output that matter most to the model's. Ranks are
    chosen for the fewest parameters within ``tolerance``, or for the least error at ``size``.

    Args:
        model: left unchanged.
        batches: typical inputs: tensors, ``(input, label)`` pairs, dicts of keyword arguments, or
            one tensor of all samples. Every fourth batch is held out, to measure the error.
        tolerance: the error allowed in each output, as a share of its deviation between samples,
            with padding left out. It is 0.05 unless ``size`` is given.
        size: the share of the chosen layers' parameters to keep.
        recover: steps of distillation from ``model``, one batch each. It needs no labels.
        layers: names of the layers to choose, or of modules that hold them; by default all that
            can be factored.
        forward: ``forward(model, batch)`` runs a batch of any other form, or picks the outputs.
        report: also return each layer's rank, parameters and error; printing it gives a table.
        progress: show a bar for any stage that takes more than a few seconds.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(100, 200), torch.nn.Linear(200, 50))
        >>> inputs = torch.randn(1000, 4) @ torch.randn(4, 100)
        >>> [layer.rank for layer in sr.compress(model, inputs)]
        [4, 4]
    """
    _check_aim(tolerance, size)
    recover = checked_count("recover", recover, 0)
    chosen = None if layers is None else named_layers(model, layers)
    with torch.inference_mode(False), torch.no_grad():
        batches = collected(batches)
        original = copy.deepcopy(model).requires_grad_(False)
        with evaluating(original):
            reasons = obstacles(original, lambda: forward(original, batches[0]))
            if chosen is not None:
                reasons |= dict.fromkeys(reasons.keys() - chosen, "not among layers=")
            free = {name: original.get_submodule(name) for name in reasons if not reasons[name]}
            reference = Reference(original, batches, forward, progress)
            search = RankSearch(reference, free)
            if size is None:
                ranks = search.ranks_within(_TOLERANCE if tolerance is None else tolerance)
            else:
                ranks = search.ranks_for_size(_weights_for(size, original, search, chosen))
            smaller = search.build(ranks)
            factored: dict[str, Any] = {name: smaller.get_submodule(name) for name in ranks}
            if recover and factored:
                recovery.recover(reference, smaller, factored, recover)
            if report:
                reasons |= {name: _why_dense(search, name, size) for name in free.keys() - ranks}
                account = _account(reference, smaller, factored, reasons)
        _copy_modes(model, smaller)
    return (smaller, account) if report else smaller


def _check_aim(tolerance: float | None, size: float | None) -> None:
    if tolerance is not None and size is not None:
        raise ValueError("tolerance and size contradict each other; give one.")
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance is a share of the output, such as 0.05, but is {tolerance}.")
    if size is not None and not 0 < size <= 1:
        raise ValueError(f"size is the share of parameters to keep, such as 0.5, but is {size}.")


def _own_count(layer: nn.Module) -> int:
    return sum(value.numel() for value in own_parameters(layer))


def _weights_for(size: float, model: nn.Module, search: RankSearch, chosen: set[str] | None) -> int:
    """What ``size`` leaves for the weights that can be factored."""
    layers = map(model.get_submodule, search.factorings if chosen is None else chosen)
    total = sum(value.numel() for value in {v for layer in layers for v in own_parameters(layer)})
    fixed = total - sum(part.layer.weight.numel() for part in search.factorings.values())
    if size < 1 and not search.factorings:
        raise ValueError("No chosen layer can be factored; without size, report=True says why.")
    if size * total < fixed:
        raise ValueError(
            f"size={size} is out of reach: biases and weights that can't be factored are "
            f"{fixed / total:.2%} of the chosen layers. Ask for more, or choose other layers."
        )
    return int(size * total) - fixed


def _why_dense(search: RankSearch, name: str, size: float | None) -> str:
    if name not in search.factorings:
        return "the batches never reach it"
    if size is not None:
        return "the budget is best spent keeping it whole"
    factoring = search.factorings[name]
    if not search.trusted_rank(name):
        return f"{factoring.rows} rows are too few to judge it"
    if search.trusted_rank(name) < largest_useful_rank(factoring.layer):
        return (
            f"the tolerance needs more than rank {search.trusted_rank(name)}, the most that "
            f"{factoring.rows} rows vouch for"
        )
    return "the tolerance needs it whole"


def _account(
    reference: Reference,
    smaller: nn.Module,
    factored: Mapping[str, LowRank],
    reasons: Mapping[str, str],
) -> CompressionReport:
    own_errors, layers = layer_errors(reference, factored), {}
    for name, reason in reasons.items():
        before, after = (_own_count(m.get_submodule(name)) for m in (reference.model, smaller))
        rank = factored[name].rank if name in factored else None
        layers[name] = LayerReport(rank, before, after, own_errors.get(name, 0.0), reason)
    errors = reference.worst_errors(smaller)
    sizes = parameter_count(reference.model), parameter_count(smaller)
    return CompressionReport(layers, *sizes, max(errors.values()), errors)


def _copy_modes(model: nn.Module, smaller: nn.Module) -> None:
    """Train and freeze what ``model`` does."""
    for name, module in smaller.named_modules():
        source = model.get_submodule(name)
        module.training = source.training
        flags = {key: value.requires_grad for key, value in source.named_parameters(recurse=False)}
        for key, value in module.named_parameters(recurse=False):
            value.requires_grad_(flags[key if key in flags else "weight"])
