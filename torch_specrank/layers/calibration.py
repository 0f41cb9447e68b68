"""Running a model on sample batches, to see which layers can be factored and how."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..streaming.pca import StreamingPCA
from .activations import as_rows

Dense = nn.Linear | nn.Conv2d
Forward = Callable[[nn.Module, Any], Any]
_ROWS_A_CALL = 8192
_ROWS_AN_UPDATE = 4096
_METADATA = {"__get__", "size", "dim", "numel", "is_floating_point"}


def default_forward(model: nn.Module, batch: Any) -> Any:
    """Call the model on a tensor, on keyword arguments, or on the first of ``(input, label)``."""
    device = next(model.parameters()).device

    def moved(value: Any) -> Any:
        return value.to(device) if isinstance(value, Tensor) else value

    if isinstance(batch, Mapping):
        return model(**{name: moved(value) for name, value in batch.items()})
    return model(moved(batch[0] if isinstance(batch, Sequence) else batch))


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)


class _WeightReaders(TorchFunctionMode):
    """Notes the layers whose weight is used outside their own forward."""

    def __init__(self, layers: Mapping[str, Dense]) -> None:
        super().__init__()
        self.owners = {id(layer.weight): name for name, layer in layers.items()}
        self.running: set[str] = set()
        self.read: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # Asking for the shape or the dtype is harmless.
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in _METADATA:
            used = {self.owners.get(id(tensor)) for tensor in tensors_in((args, kwargs))}
            self.read |= {name for name in used - self.running if name is not None}
        return result


def obstacles(model: nn.Module, batch: Any, forward: Forward) -> dict[str, str]:
    """Each dense layer's reason to be left alone, or ``""``."""
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, Dense)}
    owners = Counter(id(value) for _, value in model.named_parameters(remove_duplicate=False))
    readers = _WeightReaders(layers)
    with ExitStack() as hooks:
        for name, layer in layers.items():
            enter, leave = (
                partial(readers.running.add, name),
                partial(readers.running.discard, name),
            )
            hooks.enter_context(layer.register_forward_pre_hook(lambda *_, run=enter: run()))
            hooks.enter_context(layer.register_forward_hook(lambda *_, run=leave: run()))
        with readers:
            forward(model, batch)

    def obstacle(name: str, layer: Dense) -> str:
        if any(owners[id(value)] > 1 for value in layer.parameters()):
            return "tied weights"
        if name in readers.read:
            return "its weight is read directly"
        if (
            type(layer) not in (nn.Linear, nn.Conv2d)
            or layer._forward_hooks
            or layer._forward_pre_hooks
        ):
            return "a subclass, or it has hooks"
        if getattr(layer, "groups", 1) > 1:
            return "a grouped convolution"
        return "" if largest_useful_rank(layer) else "factoring saves nothing"

    return {name: obstacle(name, layer) for name, layer in layers.items()}


def largest_useful_rank(layer: Dense) -> int:
    """The largest rank at which the factors are smaller than the weight."""
    outputs, fan_in = layer.weight.flatten(1).shape
    return (outputs * fan_in - 1) // (outputs + fan_in)


@dataclass
class Subspace:
    """The principal components of a layer's outputs."""

    components: Tensor
    mean: Tensor
    #: The share of the outputs' variance that each rank, from 0, leaves out.
    lost: list[float]


class _Recorder:
    """Gathers rows into large updates, since a wide sketch is costly to update."""

    def __init__(self, layer: Dense) -> None:
        weight = layer.weight
        self.pca = StreamingPCA(
            len(weight), rank=largest_useful_rank(layer), max_rank=1, device=weight.device
        )
        self.waiting: list[Tensor] = []
        self.calls, self.uncentered = 0, layer.bias is None

    def __call__(self, layer: nn.Module, _: object, output: Tensor) -> None:
        self.calls += 1
        rows = as_rows(layer, output, _ROWS_A_CALL, seed=self.calls)
        self.waiting.append(rows.to(torch.float32, copy=True))  # a later layer may work in place
        if sum(map(len, self.waiting)) >= _ROWS_AN_UPDATE:
            self.flush()

    def flush(self) -> None:
        if self.waiting:
            rows, self.waiting = torch.cat(self.waiting), []
            self.pca.update(rows)
            # Without a bias to take the mean, the factors must: mirrored rows have none.
            if self.uncentered:
                self.pca.update(-rows)


def output_subspaces(
    model: nn.Module, layers: Mapping[str, Dense], batches: Sequence[Any], forward: Forward
) -> dict[str, Subspace]:
    """The subspace of each of ``layers`` that the batches reach."""
    recorders = {name: _Recorder(layer) for name, layer in layers.items()}
    with ExitStack() as hooks:
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_hook(recorders[name]))
        for batch in batches:
            forward(model, batch)
    subspaces = {}
    for name, recorder in recorders.items():
        recorder.flush()
        if recorder.pca.samples_seen:
            held = recorder.pca.explained_variance_ratio.double().cumsum(0).tolist()
            # Few rows lie in a small subspace whatever the layer does.
            held = held[: int(recorder.pca.samples_seen) // (8 if recorder.uncentered else 4)]
            lost = [max(1 - share, 0.0) for share in (0.0, *held)]
            subspaces[name] = Subspace(recorder.pca.components, recorder.pca.mean, lost)
    return subspaces
