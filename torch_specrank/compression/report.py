"""What a compression did to each layer and to each output."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor, nn

from ..layers.activations import as_rows
from ..legacy import upgraded
from .outputs import Output, Spread
from .reference import Reference, StandIns


@dataclass(frozen=True)
class LayerReport:
    """What :func:`.compress` did to one layer.

    Attributes:
        rank: ``None`` if it stayed dense.
        parameters_before: of the dense layer.
        parameters_after: of what stands for it.
        error: relative, in the layer's own output.
        reason: why it stayed dense, if it did.
    """

    rank: int | None
    parameters_before: int
    parameters_after: int
    error: float
    reason: str


@dataclass(frozen=True)
class CompressionReport:
    """What :func:`.compress` did. Printing it gives a table.

    Attributes:
        layers: each :class:`.LayerReport`, by the layer's name.
        parameters_before: of the whole model.
        parameters_after: of the result.
        error: the largest of ``errors``.
        errors: each output's relative error, on the held-out batches.
        kl_divergence: of the predictions from the original's, in nats a token or a sample, if the
            model returns logits.
        perplexity_before: of a language model, on the held-out batches.
        perplexity_after: the same, of the result.
        notes: warnings about the calibration.
    """

    layers: dict[str, LayerReport]
    parameters_before: int
    parameters_after: int
    error: float
    errors: dict[str, float] = field(default_factory=dict)
    kl_divergence: float | None = None
    perplexity_before: float | None = None
    perplexity_after: float | None = None
    notes: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    def __str__(self) -> str:
        outputs = {f"  {name}": error for name, error in self.errors.items() if name}
        width = max(map(len, ["layer", *self.layers, *outputs]))
        lines = [f"{'layer':{width}}  rank      before       after  error"]
        for name, layer in self.layers.items():
            rank = "-" if layer.rank is None else layer.rank
            sizes = f"{layer.parameters_before:11,} {layer.parameters_after:11,}"
            lines.append(
                f"{name:{width}} {rank:>5} {sizes} {layer.error:6.1%}  {layer.reason}".rstrip()
            )
        sizes = f"{self.parameters_before:11,} {self.parameters_after:11,}"
        lines.append(f"{'model':{width}} {'':5} {sizes} {self.error:6.1%}")
        lines += [f"{name:{width + 30}} {error:6.1%}" for name, error in outputs.items()]
        if self.kl_divergence is not None:
            lines.append(f"KL divergence: {self.kl_divergence:.3g}")
        if self.perplexity_before is not None:
            lines.append(f"Perplexity: {self.perplexity_before:.1f} to {self.perplexity_after:.1f}")
        return "\n".join([*lines, *self.notes])


def layer_errors(reference: Reference, layers: StandIns) -> dict[str, float]:
    """Each factored layer's relative error on the original's inputs, in the held-out batches."""
    squared = dict.fromkeys(layers, 0.0)
    spreads: defaultdict[str, Spread] = defaultdict(Spread)

    def compare(
        name: str, index: int, dense: nn.Module, args: Any, kwargs: Any, output: Tensor
    ) -> None:
        if output.numel():
            found, expected = (
                as_rows(dense, values, tokens=reference.tokens[index]).float()
                for values in (layers[name](*args, *kwargs.values()), output)
            )
            squared[name] += float((found - expected).square().sum())
            spreads[name].add(Output(expected, None))

    for index in reference.held_out:
        with ExitStack() as hooks:
            for name in layers:
                dense, hook = reference.model.get_submodule(name), partial(compare, name, index)
                hooks.enter_context(dense.register_forward_hook(hook, with_kwargs=True))
            reference.outputs(index, {})
    energies = {name: spread.variance() * spread.entries for name, spread in spreads.items()}
    return {name: (squared[name] / (energies.get(name) or 1)) ** 0.5 for name in layers}
