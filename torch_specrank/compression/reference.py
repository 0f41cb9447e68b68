"""The original model on the batches: what a smaller one is compared with."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.calibration import Forward, shown
from ..layers.padding import Tokens, tokens_of
from ..layers.replacing import overriding
from .outputs import LogitRule, Output, Spread, in_pieces, is_one_sample, outputs_of

#: What is called in place of some of the model's layers, by their names.
StandIns = Mapping[str, Callable[..., Tensor]]

_HELD_OUT = 4  # one batch in this many


class Reference:
    """Runs the batches by their index, and measures errors against the original's outputs.

    It keeps up to ``room`` bytes of those.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Any],
        forward: Forward,
        logits: bool | None,
        room: float,
        progress: bool,
    ) -> None:
        self.model, self.progress = model, progress
        self.batches, self._forward, self._rule = batches, forward, LogitRule(model, logits)
        indices = range(len(batches))
        self.held_out = list(indices[::-_HELD_OUT])
        #: The batches that the factors are fitted to.
        self.seen = sorted(set(indices) - set(self.held_out)) or self.held_out
        self.tokens: list[Tokens] = []
        #: The names of the outputs that are logits, and the most tokens that a sample has in them.
        self.logits: list[str] = []
        self.longest = 0
        #: The most that a sample's outputs have, together.
        self.degrees_of_freedom = 1
        self._kept: dict[int, dict[str, Tensor]] = {}
        spreads: defaultdict[str, Spread] = defaultdict(Spread)
        for index in shown(indices, "Running the original", progress):
            room = self._look_at(index, spreads, room)
        self._variances = {name: spread.variance() for name, spread in spreads.items()}
        #: Times each output's squared error in one batch, this gives its relative one.
        self.weights = {
            name: len(batches) / (self._variances[name] * max(spread.entries, 1))
            for name, spread in spreads.items()
        }

    def _look_at(self, index: int, spreads: Mapping[str, Spread], room: float) -> float:
        batch = self.batches[index]
        with tokens_of(self.model, batch) as tokens:
            outputs = outputs_of(self._forward(self.model, batch), tokens, self._rule)
        self.tokens.append(tokens)
        entries = {name: output.entries() for name, output in outputs.items()}
        if not entries:
            raise ValueError("The model returns no float tensor; pass forward= to pick one.")
        if not all(part.isfinite().all() for each in entries.values() for part in in_pieces(each)):
            raise ValueError("The model's output holds NaN or infinity; check the batches.")
        free = sum(output.degrees_of_freedom() for output in outputs.values())
        self.degrees_of_freedom = max(self.degrees_of_freedom, free)
        for name, output in outputs.items():
            if not output.is_logits:
                is_one = is_one_sample(output, batch)
                spreads[name].add(Output(output.values[None], None) if is_one else output)
                continue
            for rows in in_pieces(entries[name].view(-1, output.values.shape[-1])):
                spreads[name].add(Output(rows, None))
            self.logits += [name] * (name not in self.logits)
            self.longest = max(self.longest, output.length())
        if (room := room - sum(values.nbytes for values in entries.values())) > 0:
            self._kept[index] = entries
        return room

    def outputs(self, index: int, layers: StandIns, variant: Any = None) -> dict[str, Output]:
        """For a batch, or a ``variant`` of it."""
        with ExitStack() as changes:
            for name, layer in layers.items():
                changes.enter_context(overriding(self.model.get_submodule(name), _by_place(layer)))
            result = self._forward(self.model, self.batches[index] if variant is None else variant)
        return outputs_of(result, self.tokens[index], self._rule)

    def run(self, index: int, layers: StandIns, variant: Any = None) -> dict[str, Tensor]:
        """The real entries of each of the ``outputs``."""
        return {name: each.entries() for name, each in self.outputs(index, layers, variant).items()}

    def _squared_errors(self, index: int, layers: StandIns) -> dict[str, tuple[float, int]]:
        """Their sum and their number, in each output."""
        found, sums = self.run(index, layers), {}
        for name, expected in (self._kept.get(index) or self.run(index, {})).items():
            # How much a detector returns depends on what it finds.
            fits = name in found and found[name].shape == expected.shape
            total = float((found.pop(name) - expected).square_().sum()) if fits else math.inf
            sums[name] = total, len(expected)
        return sums

    @torch.no_grad()
    def errors(self, layers: StandIns, indices: Iterable[int]) -> dict[str, float]:
        """Each output's error, as a share of its deviation between samples."""
        squared: defaultdict[str, float] = defaultdict(float)
        allowed: defaultdict[str, float] = defaultdict(float)
        for index in indices:
            for name, (total, count) in self._squared_errors(index, layers).items():
                squared[name] += total
                allowed[name] += self._variances[name] * count
        errors = {name: math.sqrt(squared[name] / (allowed[name] or 1)) for name in squared}
        return {name: math.inf if math.isnan(error) else error for name, error in errors.items()}

    def worst_errors(self, layers: StandIns) -> dict[str, float]:
        """Each output's error on the held-out batches or on the others, whichever is larger."""
        parts = [
            self.errors(layers, shown(part, "Measuring the error", self.progress))
            for part in (self.held_out, self.seen)
        ]
        return {name: max(part.get(name, 0.0) for part in parts) for name in self._variances}


def _by_place(layer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Layers differ in what they call their input."""
    return lambda *args, **kwargs: layer(*args, *kwargs.values())
