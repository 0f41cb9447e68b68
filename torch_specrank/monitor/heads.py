"""Where a model's attention heads give their outputs, before these are mixed."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..layers.activations import has_weight_matrix

_COUNTS = ("num_heads", "num_attention_heads", "n_heads", "n_head")
_MIXERS = ("o_proj", "out_proj", "c_proj", "out_lin", "o", "Wo", "proj", "dense")


def head_count(module: nn.Module) -> int:
    """The heads of an attention module that holds its own projections, and 0 for any other."""
    if isinstance(module, nn.MultiheadAttention):
        return int(module.num_heads)
    is_attention = any(word in type(module).__name__ for word in ("Attention", "Attn"))
    if not is_attention or not any(map(_is_projection, module.children())):
        return 0
    holders = module, getattr(module, "config", None)
    counts = (getattr(holder, name, None) for holder in holders for name in _COUNTS)
    return next((count for count in counts if isinstance(count, int)), 0)


def attentions_in(model: nn.Module, parts: Iterable[nn.Module]) -> dict[str, nn.Module]:
    """The attention modules in these ``parts`` of a model, or whose projections they are."""
    chosen = {module for part in parts for module in part.modules()}
    found = {
        name: module
        for name, module in model.named_modules()
        if head_count(module) and not chosen.isdisjoint(module.modules())
    }
    if not found:
        raise ValueError(
            "heads=True finds no attention module with a number of heads; name one in layers, "
            "or leave heads out."
        )
    return found


def _is_projection(module: nn.Module) -> bool:
    return has_weight_matrix(getattr(module, "base_layer", module))  # as PEFT wraps it


def watch_heads(attention: nn.Module, observe: Callable[[Any], None]) -> RemovableHandle:
    """Have each call hand ``observe`` the heads' outputs, side by side in the last dimension."""
    if isinstance(attention, nn.MultiheadAttention):
        return attention.register_forward_hook(
            lambda _, args, kwargs, __: observe(_unmixed(attention, args, kwargs)), with_kwargs=True
        )
    for name in _MIXERS:
        if isinstance(mixer := getattr(attention, name, None), nn.Module):
            return mixer.register_forward_pre_hook(lambda _, args: observe(args))
    # As in BERT, another module mixes them.
    return attention.register_forward_hook(lambda _, __, output: observe(output))


@torch.no_grad()
def _unmixed(attention: nn.MultiheadAttention, args: Any, kwargs: Any) -> Tensor:
    """torch never calls its output projection, so a twin without one runs again."""
    twin, weight = copy.copy(attention), attention.out_proj.weight
    identity = nn.Linear(len(weight), len(weight), device="meta")
    identity.weight = nn.Parameter(torch.eye(len(weight), dtype=weight.dtype, device=weight.device))
    identity.bias = nn.Parameter(weight.new_zeros(len(weight)))
    vars(twin).update(_modules={"out_proj": identity}, training=False)
    return twin.forward(*args, **kwargs)[0]
