"""Factoring a trained model, each layer at the rank that its activations ask for."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, overload

import torch
from torch import Tensor, nn

from .calibration import (
    Forward,
    default_forward,
    tensors_in,
)
from .rank_search import RankSearch, parameter_count

Model = TypeVar("Model", bound=nn.Module)
_TOLERANCE = 0.05
_ROWS_A_BATCH = 256


@dataclass(frozen=True)
class LayerReport:
    """``error`` is relative, in the layer's own output; ``rank`` is ``None`` if it stayed dense."""

    rank: int | None
    parameters_before: int
    parameters_after: int
    error: float
    reason: str


@dataclass(frozen=True)
class CompressionReport:
    """What :func:`compress` did. ``error`` is relative, in the model's output."""

    layers: dict[str, LayerReport]
    parameters_before: int
    parameters_after: int
    error: float

    def __str__(self) -> str:
        width = max(map(len, ["layer", *self.layers]))
        lines = [f"{'layer':{width}}  rank     before      after  error"]
        for name, layer in self.layers.items():
            rank = "-" if layer.rank is None else layer.rank
            sizes = f"{layer.parameters_before:10,} {layer.parameters_after:10,}"
            lines.append(
                f"{name:{width}} {rank:>5} {sizes} {layer.error:6.1%}  {layer.reason}".rstrip()
            )
        sizes = f"{self.parameters_before:10,} {self.parameters_after:10,}"
        return "\n".join([*lines, f"{'model':{width}} {'':5} {sizes} {self.error:6.1%}"])


@overload
def compress(
    model: Model,
    batches: Iterable[Any],
    *,
    tolerance: float = ...,
    forward: Forward = ...,
    report: Literal[False] = ...,
) -> Model: ...
@overload
def compress(
    model: Model,
    batches: Iterable[Any],
    *,
    tolerance: float = ...,
    forward: Forward = ...,
    report: Literal[True],
) -> tuple[Model, CompressionReport]: ...
def compress(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    tolerance: float = _TOLERANCE,
    forward: Forward = default_forward,
    report: bool = False,
) -> nn.Module | tuple[nn.Module, CompressionReport]:
    """A smaller copy of ``model``, whose ``Linear`` and ``Conv2d`` layers are factored.

    Each layer's output is projected on its principal components. Ranks are chosen to save the
    most parameters while the model's output stays within ``tolerance``.

    Args:
        model: left unchanged.
        batches: typical inputs: tensors, ``(input, label)`` pairs, dicts of keyword arguments, or
            one tensor of all samples. Every fourth batch is held out, to measure the error.
        tolerance: the error allowed in the output, as a share of its deviation between samples.
        forward: ``forward(model, batch)`` runs a batch of any other form.
        report: also return each layer's rank, parameters and error; printing it gives a table.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(100, 200), torch.nn.Linear(200, 50))
        >>> inputs = torch.randn(1000, 4) @ torch.randn(4, 100)
        >>> [layer.rank for layer in sr.compress(model, inputs)]
        [4, 4]
    """
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance is a share of the output, such as 0.05, but is {tolerance}.")
    if isinstance(batches, Tensor):
        batches = batches.split(max(1, min(_ROWS_A_BATCH, len(batches) // 4)))
    batches = [batch for batch in batches if all(t.numel() for t in tensors_in(batch))]
    if not batches:
        raise ValueError("There are no batches; compress needs sample inputs to choose ranks.")
    modes = {name: module.training for name, module in model.named_modules()}
    with torch.no_grad():
        search = RankSearch(copy.deepcopy(model).eval(), batches, forward)
        ranks = search.ranks_within(tolerance)
        error = search.error(ranks, everything=True)
    smaller = search.model
    for name, module in smaller.named_modules():
        module.training = modes[name]
    if not report:
        return smaller
    layers = {name: _describe(search, name, ranks.get(name)) for name in search.obstacles}
    return smaller, CompressionReport(
        layers, parameter_count(model), parameter_count(smaller), error
    )


def _describe(search: RankSearch, name: str, rank: int | None) -> LayerReport:
    before = parameter_count(search.dense[name])
    if rank is not None:
        after = parameter_count(search.model.get_submodule(name))
        return LayerReport(rank, before, after, search.subspaces[name].lost[rank] ** 0.5, "")
    reason = "factoring saves nothing" if name in search.subspaces else "the batches never reach it"
    return LayerReport(None, before, before, 0.0, search.obstacles[name] or reason)
