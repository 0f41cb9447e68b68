"""The original model on the batches: what a smaller one is compared with."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.calibration import Forward, shown
from ..layers.padding import Tokens, tokens_of
from .outputs import Output, Spread, is_one_sample, outputs_of

_HELD_OUT = 4  # one batch in this many
_MOST_BYTES = 2**30  # of outputs that are kept; the others are computed again


class Reference:
    """Runs the batches by their index, and measures errors against the original's outputs."""

    def __init__(
        self, model: nn.Module, batches: Sequence[Any], forward: Forward, progress: bool
    ) -> None:
        self.model, self.progress = model, progress
        self.batches, self._forward = batches, forward
        indices = range(len(batches))
        self.held_out = list(indices[::-_HELD_OUT])
        #: The batches that the factors are fitted to.
        self.seen = sorted(set(indices) - set(self.held_out)) or self.held_out
        self.tokens: list[Tokens] = []
        self._kept: dict[int, dict[str, Tensor]] = {}
        spreads: defaultdict[str, Spread] = defaultdict(Spread)
        room = _MOST_BYTES
        for index in shown(indices, "Running the original", progress):
            with tokens_of(model, batches[index]) as tokens:
                outputs = outputs_of(forward(model, batches[index]), tokens)
            self.tokens.append(tokens)
            entries = {name: output.entries() for name, output in outputs.items()}
            if not entries:
                raise ValueError("The model returns no float tensor; pass forward= to pick one.")
            if not all(values.isfinite().all() for values in entries.values()):
                raise ValueError("The model's output holds NaN or infinity; check the batches.")
            for name, output in outputs.items():
                is_one = is_one_sample(output, batches[index])
                spreads[name].add(Output(output.values[None], None) if is_one else output)
            room -= sum(values.nbytes for values in entries.values())
            if room > 0:
                self._kept[index] = entries
        self._variances = {name: spread.variance() for name, spread in spreads.items()}
        #: Times each output's squared error in one batch, this gives its relative one.
        self.weights = {
            name: len(batches) / (self._variances[name] * max(spread.entries, 1))
            for name, spread in spreads.items()
        }

    def run(self, model: nn.Module, index: int, variant: Any = None) -> dict[str, Tensor]:
        """The real entries of each output, for a batch or a ``variant`` of it."""
        batch = self.batches[index] if variant is None else variant
        outputs = outputs_of(self._forward(model, batch), self.tokens[index])
        return {name: output.entries() for name, output in outputs.items()}

    @torch.no_grad()
    def expected(self, index: int) -> dict[str, Tensor]:
        return self._kept.get(index) or self.run(self.model, index)

    @torch.no_grad()
    def errors(self, model: nn.Module, indices: Iterable[int]) -> dict[str, float]:
        """Each output's error, as a share of its deviation between samples."""
        squared: defaultdict[str, float] = defaultdict(float)
        allowed: defaultdict[str, float] = defaultdict(float)
        for index in indices:
            found = self.run(model, index)
            for name, expected in self.expected(index).items():
                # How much a detector returns depends on what it finds.
                fits = name in found and found[name].shape == expected.shape
                squared[name] += (
                    float((found[name] - expected).square().sum()) if fits else math.inf
                )
                allowed[name] += self._variances[name] * len(expected)
        errors = {name: math.sqrt(squared[name] / (allowed[name] or 1)) for name in squared}
        return {name: math.inf if math.isnan(error) else error for name, error in errors.items()}

    def worst_errors(self, model: nn.Module) -> dict[str, float]:
        """Each output's error on the held-out batches or on the others, whichever is larger."""
        parts = [
            self.errors(model, shown(part, "Measuring the error", self.progress))
            for part in (self.held_out, self.seen)
        ]
        return {name: max(part.get(name, 0.0) for part in parts) for name in self._variances}
