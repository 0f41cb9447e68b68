"""The kinds of dense layer that can be factored, each seen as a matrix."""

from typing import Any, TypeAlias

from torch import Tensor, nn

#: One of ``KINDS``, or GPT-2's ``Conv1D``, whose package we don't import.
Dense: TypeAlias = Any
DENSE_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
KINDS = (nn.Linear, *DENSE_CONVOLUTIONS, nn.Embedding)


def is_gpt2_linear(layer: nn.Module) -> bool:
    """Whether it is the ``Conv1D`` of transformers: a linear layer with a transposed weight."""
    return type(layer).__name__ == "Conv1D" and hasattr(layer, "nf")


def is_dense(layer: nn.Module) -> bool:
    return isinstance(layer, KINDS) or is_gpt2_linear(layer)


def weight_matrix(layer: Dense) -> Tensor:
    """``(outputs, fan_in)``. An embedding's inputs are one-hot."""
    weight: Tensor = layer.weight.detach()
    is_transposed = isinstance(layer, nn.Embedding) or is_gpt2_linear(layer)
    return weight.T if is_transposed else weight.flatten(1)


def largest_useful_rank(layer: Dense) -> int:
    """The largest rank at which the factors are smaller than the weight."""
    outputs, fan_in = weight_matrix(layer).shape
    return (outputs * fan_in - 1) // (outputs + fan_in)


def parameter_count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())
