"""The entry point of compression."""

import gc
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import torch
from torch import nn

from ..arguments import checked_count
from ..layers.calibration import Forward, Model, collected, default_forward, evaluating
from ..layers.copying import frozen_view
from ..layers.dense import is_dense, parameter_count, weight_matrix
from ..layers.dispatch import check_unsharded
from ..layers.replacing import replace_layer, with_layers
from . import recovery
from .factoring import NestedFactors
from .measuring import measured
from .memory import FOR_OUTPUTS, MemoryPlan, Shelf, default_memory
from .obstacles import named_layers, obstacles, own_parameters
from .predictions import predictions, short_sequences
from .reference import Reference, StandIns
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
    logits: bool | None = ...,
    inplace: bool = ...,
    max_memory: float | None = ...,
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
    logits: bool | None = ...,
    inplace: bool = ...,
    max_memory: float | None = ...,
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
    logits: bool | None = None,
    inplace: bool = False,
    max_memory: float | None = None,
) -> nn.Module | tuple[nn.Module, CompressionReport]:
    """A smaller copy of ``model``, whose linear, convolutional and embedding layers are factored.

    Each layer keeps the directions of its output that matter most to the model's. Ranks are
    chosen for the fewest parameters within ``tolerance``, or for the least error at ``size``.

    Args:
        model: left unchanged, unless ``inplace``.
        batches: typical inputs: tensors, ``(input, label)`` pairs, dicts of keyword arguments, or
            one tensor of all samples. Every fourth batch is held out, to measure the error.
        tolerance: the error allowed in each output, as a share of its deviation between samples,
            with padding left out. It is 0.05 unless ``size`` is given.
        size: the share of the chosen layers' parameters to keep.
        recover: steps of distillation from ``model``, one batch each. It needs no labels.
        layers: names of the layers to choose, or of modules that hold them, whole or as in PEFT's
            ``target_modules``; by default all that can be factored.
        forward: ``forward(model, batch)`` runs a batch of any other form, or picks the outputs.
        report: also return each layer's rank, parameters and error; printing it gives a table.
        progress: show a bar for any stage that takes more than a few seconds.
        logits: whether the outputs are logits, of which only the probabilities count. By default
            those of language models and of transformers' classifiers are.
        inplace: replace the layers in ``model`` itself, one by one, once all ranks are chosen.
        max_memory: about how many bytes to hold beside the model, besides one batch's outputs.
            Less takes more passes. By default it is 1.7 times the model's bytes; in place, 0.6
            times and at most 4 GiB.

    Returns:
        The smaller model; with ``report``, that and a :class:`.CompressionReport`.

    Raises:
        ValueError: if an argument is out of range, both ``tolerance`` and ``size`` are given, a
            name in ``layers`` matches nothing, or the model is sharded.
        OSError: if factors that exceed ``max_memory`` find no room on disk.

    References:
        The error of a layer is weighed by second moments of its outputs and of their gradients, as
        in K-FAC (Martens and Grosse, 2015). No rank is estimated.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(100, 200), torch.nn.Linear(200, 50))
        >>> inputs = torch.randn(1000, 4) @ torch.randn(4, 100)
        >>> [layer.rank for layer in sr.compress(model, inputs)]
        [4, 4]
    """
    _check_aim(tolerance, size)
    check_unsharded(model, "compress")
    recover = checked_count("recover", recover, 0)
    if max_memory is not None and not (isinstance(max_memory, int | float) and max_memory > 0):
        raise ValueError(f"max_memory is a number of bytes, such as 4e9, but is {max_memory!r}.")
    if inplace and is_dense(model):
        raise ValueError("A single layer can't be replaced in place; leave inplace out.")
    chosen = None if layers is None else named_layers(model, layers)
    max_memory = max_memory or default_memory(model, inplace)
    # Much of the work is in hooks on gradients, where only this thread would notice an interrupt.
    with (
        torch.inference_mode(False),
        torch.autograd.set_multithreading_enabled(False),
        torch.no_grad(),
        Shelf() as shelf,
    ):
        with evaluating(view := frozen_view(model)):
            room, batches = FOR_OUTPUTS * max_memory, collected(batches)
            reference = Reference(view, batches, forward, logits, room, progress)
            for note in short_sequences(reference):
                warnings.warn(note, stacklevel=2)
            aim = _Aim(tolerance, size, chosen, recover, report)
            ranks, account = _shelved(reference, aim, max_memory, shelf)
        del view, reference
        smaller = _replaced(model, ranks, shelf) if inplace else _copied(model, ranks, shelf)
    return smaller if account is None else (smaller, account)


class _Aim(NamedTuple):
    tolerance: float | None
    size: float | None
    chosen: set[str] | None
    recover: int
    report: bool


def _shelved(
    reference: Reference, aim: _Aim, max_memory: float, shelf: Shelf
) -> tuple[dict[str, int], CompressionReport | None]:
    """Choose the ranks, and leave their layers' factors on the ``shelf``."""
    model, run = reference.model, partial(reference.outputs, 0, {})
    reasons = obstacles(model, run)
    if aim.chosen is not None:
        reasons |= dict.fromkeys(reasons.keys() - aim.chosen, "not among layers=")
    free = {name: model.get_submodule(name) for name in reasons if not reasons[name]}
    if aim.size is not None and aim.chosen is None and free:
        _warn_of_what_stays(model, reasons, aim.size)
    plan = MemoryPlan(model, free, max_memory, run)
    search = RankSearch(reference, measured(reference, plan, shelf), shelf)
    if aim.size is None:
        ranks = search.ranks_within(_TOLERANCE if aim.tolerance is None else aim.tolerance)
    else:
        ranks = search.ranks_for_size(_weights_for(aim.size, model, search, aim.chosen))
    for name in search.layers.keys() - ranks:
        shelf.discard(name)
    if aim.recover and ranks:
        trained = {name: shelf.take(name, free[name], rank) for name, rank in ranks.items()}
        recovery.recover(reference, trained, aim.recover)
        for name, layer in trained.items():
            shelf.put(name, NestedFactors.of(layer), on_disk=False)
    if not aim.report:
        return ranks, None
    reasons |= {name: _why_dense(search, name, aim.size) for name in free.keys() - ranks}
    return ranks, _account(reference, search.stand_ins(ranks), ranks, reasons)


def _copied(model: Model, ranks: Mapping[str, int], shelf: Shelf) -> Model:
    dense = {name: model.get_submodule(name) for name in ranks}
    return with_layers(model, {id(dense[n]): shelf.take(n, dense[n], ranks[n]) for n in ranks})


def _replaced(model: Model, ranks: Mapping[str, int], shelf: Shelf) -> Model:
    """Each dense weight is freed as its factors come, and the model works after each."""
    gc.collect()  # the view of the model shares its weights, and may be in a cycle
    for name, rank in ranks.items():
        replace_layer(model, name, shelf.take(name, model.get_submodule(name), rank))
    return model


def _check_aim(tolerance: float | None, size: float | None) -> None:
    if tolerance is not None and size is not None:
        raise ValueError("tolerance and size contradict each other; give one.")
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance is a share of the output, such as 0.05, but is {tolerance}.")
    if size is not None and not 0 < size <= 1:
        raise ValueError(f"size is the share of parameters to keep, such as 0.5, but is {size}.")


def _own_count(layer: nn.Module) -> int:
    return sum(value.numel() for value in own_parameters(layer))


def _warn_of_what_stays(model: nn.Module, reasons: Mapping[str, str], size: float) -> None:
    """``size`` is a share of the layers that can be factored, which may be little of the model."""
    free = sum(_own_count(model.get_submodule(name)) for name in reasons if not reasons[name])
    counts = Counter[str]()
    for name, reason in reasons.items():
        counts[reason] += _own_count(model.get_submodule(name)) * bool(reason)
    if counts.total() and (share := free / parameter_count(model)) < 0.5:
        warnings.warn(
            f"size={size} applies to the layers that can be factored, which hold only {share:.0%} "
            f"of the parameters, so {1 - share * (1 - size):.0%} will remain. Most of the rest "
            f"stay dense for this reason: {counts.most_common(1)[0][0]}. Name the layers that you "
            "mean in layers= to accept that.",
            stacklevel=4,
        )


def _weights_for(size: float, model: nn.Module, search: RankSearch, chosen: set[str] | None) -> int:
    """What ``size`` leaves for the weights that can be factored."""
    layers = map(model.get_submodule, search.layers if chosen is None else chosen)
    total = sum(value.numel() for value in {v for layer in layers for v in own_parameters(layer)})
    fixed = total - sum(part.shape.numel() for part in search.layers.values())
    if size < 1 and not search.layers:
        raise ValueError("No chosen layer can be factored; without size, report=True says why.")
    if size * total < fixed:
        raise ValueError(
            f"size={size} is out of reach: biases and weights that can't be factored are "
            f"{fixed / total:.2%} of the chosen layers. Ask for more, or choose other layers."
        )
    return int(size * total) - fixed


def _why_dense(search: RankSearch, name: str, size: float | None) -> str:
    if name not in search.layers:
        return "the batches never reach it"
    if size is not None:
        return "the budget is best spent keeping it whole"
    rows, errors, *_ = search.layers[name]
    if not search.trusted_rank(name):
        return f"{rows} rows are too few to judge it"
    if search.trusted_rank(name) < len(errors) - 1:
        return (
            f"the tolerance needs more than rank {search.trusted_rank(name)}, the most that "
            f"{rows} rows vouch for"
        )
    return "the tolerance needs it whole"


def _account(
    reference: Reference, factored: StandIns, ranks: Mapping[str, int], reasons: Mapping[str, str]
) -> CompressionReport:
    own_errors, layers = layer_errors(reference, factored), {}
    for name, reason in reasons.items():
        before = after = _own_count(layer := reference.model.get_submodule(name))
        if name in ranks:
            shape = weight_matrix(layer).shape
            after += ranks[name] * sum(shape) - shape.numel()
        layers[name] = LayerReport(
            ranks.get(name), before, after, own_errors.get(name, 0.0), reason
        )
    errors, before = reference.worst_errors(factored), parameter_count(reference.model)
    saved = sum(layer.parameters_before - layer.parameters_after for layer in layers.values())
    predicted, notes = predictions(reference, factored), tuple(short_sequences(reference))
    return CompressionReport(
        layers, before, before - saved, max(errors.values()), errors, *predicted, notes
    )
