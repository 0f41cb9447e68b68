"""A layer's activations as rows of features."""

import torch
from torch import Tensor, nn

from .dense import DENSE_CONVOLUTIONS, is_gpt2_linear
from .low_rank import LowRankConv, LowRankLinear
from .padding import OpenCalls, Tokens

CONVOLUTIONS = (*DENSE_CONVOLUTIONS, LowRankConv)
LAYERS = (nn.Linear, LowRankLinear, *CONVOLUTIONS)
_SHUFFLED = 16  # times the limit; among more places, a draw hardly ever repeats one


def has_weight_matrix(layer: nn.Module) -> bool:
    return isinstance(layer, LAYERS) or is_gpt2_linear(layer)


def features_last(layer: nn.Module, activations: Tensor) -> Tensor:
    if isinstance(layer, CONVOLUTIONS):
        return activations.movedim(-1 - len(layer.kernel_size), -1)
    return activations


def as_rows(
    layer: nn.Module,
    activations: Tensor,
    limit: int | None = None,
    seed: int = 0,
    tokens: Tokens | OpenCalls | None = None,
) -> Tensor:
    """One row for each sample, pixel or real token; at most ``limit`` of them, drawn at random."""
    if activations.is_nested:
        activations = torch.cat(activations.unbind())
    activations = features_last(layer, activations)
    places, kept = activations.shape[:-1], tokens.among(activations) if tokens else None
    count = places.numel() if kept is None else len(kept)
    if limit is not None and count > limit:
        device = activations.device
        generator = torch.Generator(device).manual_seed(seed)
        if count <= _SHUFFLED * limit:
            drawn = torch.randperm(count, generator=generator, device=device)[:limit]
        else:
            drawn = torch.randint(count, (limit,), generator=generator, device=device)
        kept = drawn if kept is None else kept[drawn]
    if kept is None:
        return activations.reshape(-1, activations.shape[-1])
    if activations.is_contiguous():
        return activations.view(-1, activations.shape[-1]).index_select(0, kept)
    # Indexing in place spares a copy of all the activations.
    within = places[1:].numel()
    return activations.reshape(places[0], within, -1)[kept // within, kept % within]
