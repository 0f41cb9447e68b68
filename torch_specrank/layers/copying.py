"""Copies of a model that hold no second copy of its weights."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

from .calibration import Model
from .dispatch import device_hook

_TABLES = (nn.Embedding, nn.EmbeddingBag)


def copy_with(model: Model, others: Mapping[int, Any]) -> Model:
    """A deep copy, in which the objects of these ids are the ``others``."""
    hooks = filter(None, map(device_hook, model.modules()))
    offloaded = {id(hook.weights_map): hook.weights_map for hook in hooks if hook.offload}
    twin = copy.deepcopy(model, {**offloaded, **others})
    # Accelerate wraps methods such as `to` in functions, which would move the original.
    for name, value in list(vars(twin).items()):
        if getattr(getattr(value, "__wrapped__", None), "__self__", None) is model:
            delattr(twin, name)
    return twin


def frozen_view(model: Model) -> Model:
    """A copy to hook and to run, whose parameters need no gradient and share the model's memory."""
    # An embedding with max_norm writes to its table, and autograd refuses inference tensors.
    written = {id(m.weight) for m in model.modules() if isinstance(m, _TABLES) and m.max_norm}
    shared = {
        id(value): nn.Parameter(value.detach(), requires_grad=False)
        for value in model.parameters()
        if type(value) is nn.Parameter and not value.is_inference() and id(value) not in written
    }
    return copy_with(model, shared).requires_grad_(False)
