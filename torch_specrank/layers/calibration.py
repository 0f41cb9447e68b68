"""Sample batches, and running a model on them."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .eager import eagerly, unfused_attention

Item = TypeVar("Item")
Model = TypeVar("Model", bound=nn.Module)
Forward = Callable[[nn.Module, Any], Any]
_ROWS_A_BATCH = 64
_QUIET_SECONDS = 3


def default_forward(model: nn.Module, batch: Any) -> Any:
    """Call the model on a tensor, on keyword arguments, or on the first of ``(input, label)``."""
    device = next(model.parameters(), torch.empty(0)).device

    def moved(value: Any) -> Any:
        # An offloaded weight is on the meta device, and its hook moves the inputs.
        return value.to(device) if isinstance(value, Tensor) and device.type != "meta" else value

    if isinstance(batch, Mapping):
        return model(**{name: moved(value) for name, value in batch.items()})
    first = batch[0] if isinstance(batch, Sequence) else batch
    return default_forward(model, first) if isinstance(first, Mapping) else model(moved(first))


def named_tensors(value: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    """The tensors in nested containers and dataclasses, each with its path."""
    items: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, Mapping):
        items = value.items()
    elif isinstance(value, list | tuple):
        items = zip(getattr(value, "_fields", range(len(value))), value, strict=True)
    elif is_dataclass(value):
        items = ((field.name, getattr(value, field.name)) for field in fields(value))
    for key, item in items:
        yield from named_tensors(item, f"{name}.{key}" if name else str(key))


def mapped(value: Any, change: Callable[[str, Tensor], Tensor], name: str = "") -> Any:
    """``value`` with ``change(key, tensor)`` for each tensor in its lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return change(name, value)
    if isinstance(value, MutableMapping):
        changed = copy.copy(value)
        changed.update({key: mapped(item, change, str(key)) for key, item in value.items()})
        return changed
    if type(value) in (list, tuple):
        return type(value)(mapped(item, change, name) for item in value)
    return value


def collected(batches: Iterable[Any]) -> list[Any]:
    """The batches that aren't empty. One tensor of all samples is cut up."""
    if isinstance(batches, Mapping):
        raise TypeError("batches is a single dictionary; pass a list of them, such as [batch].")
    if isinstance(batches, Tensor):
        batches = batches.split(max(1, min(_ROWS_A_BATCH, len(batches) // 4)))
    kept = [
        # Autograd refuses tensors that were made in inference mode.
        mapped(batch, lambda _, tensor: tensor.clone() if tensor.is_inference() else tensor)
        for batch in batches
        if all(tensor.numel() for _, tensor in named_tensors(batch))
    ]
    if not kept:
        raise ValueError("There are no batches; ranks are chosen from sample inputs.")
    return kept


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode, with every layer called."""
    modes = [(module, module.training) for module in model.modules()]
    had_cudnn = torch.backends.cudnn.enabled
    # Its recurrent kernels have no backward pass in eval mode.
    torch.backends.cudnn.enabled = had_cudnn and not any(
        isinstance(m, nn.RNNBase) for m, _ in modes
    )
    model.eval()
    try:
        with eagerly(), unfused_attention():
            yield
    finally:
        torch.backends.cudnn.enabled = had_cudnn
        for module, training in modes:
            module.training = training


def shown(items: Iterable[Item], task: str, progress: bool) -> Iterable[Item]:
    """``items`` under a progress bar, once they have taken a while."""
    bar: Iterable[Item] = tqdm(
        items, task, disable=not progress, delay=_QUIET_SECONDS, mininterval=1, leave=False
    )
    return bar
