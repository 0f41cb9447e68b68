"""A layer's activations as rows of features."""

import torch
from torch import Tensor, nn

from .low_rank import LowRankConv2d, LowRankLinear

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, LowRankConv2d)
LAYERS = (nn.Linear, LowRankLinear, *CONVOLUTIONS)


def as_rows(
    layer: nn.Module, activations: Tensor, limit: int | None = None, seed: int = 0
) -> Tensor:
    """One row for each sample, token or pixel; at most ``limit`` of them, drawn at random."""
    if activations.is_nested:
        activations = torch.cat(activations.unbind())
    if isinstance(layer, CONVOLUTIONS):
        activations = activations.movedim(-1 - len(layer.kernel_size), -1)
    places = activations.shape[:-1]
    if limit is None or places.numel() <= limit:
        return activations.reshape(-1, activations.shape[-1])
    # Indexing in place spares a copy of all the activations.
    generator = torch.Generator(activations.device).manual_seed(seed)
    options = {"generator": generator, "device": activations.device}
    return activations[tuple(torch.randint(extent, (limit,), **options) for extent in places)]  # type: ignore[call-overload]
