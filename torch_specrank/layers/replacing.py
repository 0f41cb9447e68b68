"""Putting other layers in a model's place."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from torch import nn

from .calibration import Model
from .copying import copy_with
from .dispatch import copy_device_hook
from .low_rank import LowRank

#: What models read from their layers, besides the weight's dtype and device.
_FACTS = (
    *("in_features", "out_features", "in_channels", "out_channels", "kernel_size", "stride"),
    *("num_embeddings", "embedding_dim", "padding_idx"),
)


def replace_layer(model: nn.Module, name: str, layer: nn.Module) -> nn.Module:
    """Put ``layer`` at ``name``, and return the model, which is ``layer`` if the name is empty."""
    if not name:
        return layer
    *path, last = name.split(".")
    parent = model
    for part in path:
        _unfuse(parent)
        parent = getattr(parent, part)
    _unfuse(parent)
    setattr(parent, last, layer)
    return model


def _unfuse(module: nn.Module) -> None:
    """torch's fused transformer kernels read dense weights; its plain path calls the layers.

    transformers joins some layers' weights as it saves them, which factors don't allow.
    """
    if isinstance(module, nn.TransformerEncoderLayer):
        module.activation_relu_or_gelu = 0
    elif isinstance(module, nn.TransformerEncoder):
        module.use_nested_tensor = False
    elif hasattr(type(module), "save_pretrained"):
        vars(module)["_weight_conversions"] = []


def with_layers(model: Model, layers: Mapping[int, nn.Module]) -> Model:
    """A copy of ``model``, with ``layers`` in place of the modules of these ids."""
    twin: nn.Module = copy_with(model, layers)
    for name, module in model.named_modules(remove_duplicate=False):
        if id(module) in layers:
            twin = replace_layer(twin, name, layers[id(module)])
    return cast(Model, twin)


@contextmanager
def overriding(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    """Have ``module`` call another ``forward``. Its hooks and its attributes stay."""
    own = vars(module).get("forward")
    vars(module)["forward"] = forward
    try:
        yield
    finally:
        del vars(module)["forward"]
        if own is not None:
            vars(module)["forward"] = own


def plain_pair(layer: LowRank) -> nn.Sequential:
    """The layer as two of torch's, which answer what a model asks of the one they stand for."""
    pair = layer.to_sequential()
    pair.register_buffer("weight", layer.up.new_empty(0), persistent=False)
    vars(pair).update({name: getattr(layer, name) for name in _FACTS if hasattr(layer, name)})
    copy_device_hook(layer, pair)
    return pair


def to_sequential(model: Model) -> Model:
    """A copy of ``model`` whose low-rank layers are ``nn.Sequential`` pairs of ordinary layers.

    PEFT, quantisation and ONNX export take such a model, and it runs without this package.

    Args:
        model: left unchanged.

    Returns:
        The copy.

    Example:
        >>> sr.to_sequential(sr.LowRankLinear(64, 32, rank=3))
        Sequential(
          (0): Linear(in_features=64, out_features=3, bias=False)
          (1): Linear(in_features=3, out_features=32, bias=True)
        )
    """
    pairs = {
        id(layer): plain_pair(layer) for layer in model.modules() if isinstance(layer, LowRank)
    }
    return with_layers(model, pairs)
