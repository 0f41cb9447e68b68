"""A layer's activations as rows of features."""

import torch
from torch import Tensor, nn

from .low_rank import LowRankConv2d, LowRankLinear
from .padding import Tokens

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, LowRankConv2d)
LAYERS = (nn.Linear, LowRankLinear, *CONVOLUTIONS)
_SHUFFLED = 16  # times the limit; among more places, a draw hardly ever repeats one


def has_weight_matrix(layer: nn.Module) -> bool:
    # GPT-2's Conv1D is a linear layer of the transformers package, which we don't import.
    return isinstance(layer, LAYERS) or (type(layer).__name__ == "Conv1D" and hasattr(layer, "nf"))


def as_rows(
    layer: nn.Module,
    activations: Tensor,
    limit: int | None = None,
    seed: int = 0,
    tokens: Tokens | None = None,
) -> Tensor:
    """One row for each sample, pixel or real token; at most ``limit`` of them, drawn at random."""
    if activations.is_nested:
        activations = torch.cat(activations.unbind())
    if isinstance(layer, CONVOLUTIONS):
        activations = activations.movedim(-1 - len(layer.kernel_size), -1)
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
    # Indexing in place spares a copy of all the activations.
    within = places[1:].numel()
    return activations.reshape(places[0], within, -1)[kept // within, kept % within]
