"""Each layer's outputs, with the gradient that says how far they matter to the model's."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import count

import torch
from torch import Tensor, nn

from ..layers.activations import features_last
from ..layers.dense import Dense
from ..layers.padding import Tokens
from ..operators.precision import compute_dtype, without_autocast
from .reference import Reference

#: Gradients are this many times their true size, so that half precision can hold them.
GRADIENT_SCALE = 64.0
_ROUNDING = 1e-6  # of the longest gradient; kernels differ in whether they give a true zero


@dataclass
class LayerRows:
    """The rows of one call of a layer that matter."""

    outputs: Tensor
    #: ``None`` if none came back, as through an ``argmax``.
    gradients: Tensor | None
    #: The sample that each row belongs to, and their number.
    owners: Tensor
    samples: int


def _rows(layer: Dense, output: Tensor, gradient: Tensor | None, tokens: Tokens) -> LayerRows:
    dtype = compute_dtype(output.dtype)
    output = torch.atleast_2d(features_last(layer, output))
    places, width = output.shape[:-1], output.shape[-1]
    real = tokens.mask(places)
    kept = output.new_ones(places, dtype=torch.bool) if real is None else real.to(output.device)
    if gradient is not None:
        gradient = torch.atleast_2d(features_last(layer, gradient))
        # This leaves out padding too, whatever the model calls its mask.
        sizes = torch.linalg.vector_norm(gradient, dim=-1, dtype=dtype).where(kept, 0)
        if 0 < float(sizes.sum()) < torch.inf:
            kept = sizes > _ROUNDING * sizes.max()
        else:
            gradient = None
    index = kept.flatten().nonzero()[:, 0]

    def taken(values: Tensor) -> Tensor:
        values = values.reshape(-1, width)
        return (values if len(index) == len(values) else values[index]).to(dtype)

    gradients = None if gradient is None else taken(gradient)
    return LayerRows(taken(output), gradients, index // places[1:].numel(), places[0])


def probe(
    reference: Reference,
    with_gradients: bool,
    layers: Mapping[str, Dense],
    index: int,
    take: Callable[[str, LayerRows], None],
    draw: int = 0,
) -> None:
    """Run a batch forward and back, and hand each call of a layer to ``take``.

    The gradient is that of the outputs times random signs, so its second moment is the
    Gauss-Newton matrix of their summed relative errors. For logits that is Fisher's information.
    Each ``draw`` has other signs.
    """
    waiting: dict[int, tuple[str, Tensor]] = {}
    calls, anchors, is_backward = count(), [], False

    def finish(call: int, gradient: Tensor | None) -> None:
        name, output = waiting.pop(call)
        with without_autocast(output.device):
            take(name, _rows(layers[name], output, gradient, reference.tokens[index]))

    def watch(name: str, layer: nn.Module, _: object, output: Tensor) -> Tensor:
        if not output.numel():
            return output
        if is_backward:  # a block runs again, and must save what it saved at first
            return output + output.new_zeros(()).requires_grad_()
        call = next(calls)
        waiting[call] = name, output.detach()
        # The sum needs a gradient though the weights don't, and in-place layers may have it.
        anchors.append(output.new_zeros(()).requires_grad_())
        output = output + anchors[-1]
        if output.requires_grad:
            output.register_hook(partial(finish, call))
        return output

    with torch.set_grad_enabled(with_gradients), ExitStack() as hooks:
        for name, layer in layers.items():
            hooks.enter_context(layer.register_forward_hook(partial(watch, name)))
        outputs = reference.outputs(index, {})
        ends, gradients, is_backward = [], [], True
        for place, (name, output) in enumerate(outputs.items()):
            if output.values.requires_grad and anchors:
                seed = (draw * len(reference.batches) + index) * len(outputs) + place
                rows, gradient = output.random_gradient(seed)
                ends.append(rows)
                gradients.append(gradient.mul_(GRADIENT_SCALE * reference.weights[name] ** 0.5))
        if ends:
            torch.autograd.grad(ends, anchors, gradients, allow_unused=True)
    for call in list(waiting):
        finish(call, None)
