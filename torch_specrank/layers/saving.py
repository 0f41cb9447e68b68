"""Loading a compressed or resized model without pickling it."""

from collections.abc import Mapping
from typing import TypeVar

from torch import Tensor, nn

from .low_rank import factored

Model = TypeVar("Model", bound=nn.Module)


def replace_layer(model: nn.Module, name: str, layer: nn.Module) -> nn.Module:
    """Put ``layer`` at ``name``, and return the model, which is ``layer`` if the name is empty."""
    if not name:
        return layer
    *path, last = name.split(".")
    parent = model
    for part in path:
        _leave_fused_path(parent)
        parent = getattr(parent, part)
    _leave_fused_path(parent)
    setattr(parent, last, layer)
    return model


def _leave_fused_path(module: nn.Module) -> None:
    """torch's fused transformer kernels read dense weights; its plain path calls the layers."""
    if isinstance(module, nn.TransformerEncoderLayer):
        module.activation_relu_or_gelu = 0
    elif isinstance(module, nn.TransformerEncoder):
        module.use_nested_tensor = False


def load_resized(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Load the state of a compressed model into a fresh copy of the original architecture.

    Dense layers that the state holds as factors are replaced, in place. Low-rank layers take the
    saved rank, as they do under ``load_state_dict``.

    Example:
        >>> saved = torch.nn.Sequential(sr.LowRankLinear(64, 32, rank=3)).state_dict()
        >>> sr.load_resized(torch.nn.Sequential(torch.nn.Linear(64, 32)), saved)[0].rank
        3
    """
    replacements = {}
    for name, layer in model.named_modules():
        prefix = f"{name}." if name else ""
        if isinstance(layer, nn.Linear | nn.Conv2d) and f"{prefix}up" in state_dict:
            up, down = state_dict[f"{prefix}up"], state_dict[f"{prefix}down"]
            if (len(up), *down.shape[1:]) != layer.weight.shape:
                raise ValueError(
                    f"The saved layer {name!r} doesn't fit; use the same architecture."
                )
            replacements[name] = factored(layer, up, down)
    for name, replacement in replacements.items():
        model = replace_layer(model, name, replacement)  # type: ignore[assignment]
    model.load_state_dict(state_dict)
    return model
