"""The search for each layer's rank, under one tolerance on the model's output."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .calibration import Dense, Forward, Subspace, obstacles, output_subspaces, tensors_in
from .low_rank import LowRank, factored
from .saving import replace_layer

_SEARCH_STEPS = 8


def parameter_count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _projected(dense: Dense, subspace: Subspace, rank: int) -> LowRank:
    basis, weight = subspace.components[:rank], dense.weight.flatten(1)
    layer = factored(dense, basis.T, basis @ weight.to(basis.dtype))
    if layer.bias is not None:
        layer.bias.copy_(
            subspace.mean + basis.T @ (basis @ (layer.bias.to(basis.dtype) - subspace.mean))
        )
    return layer


class _Outputs:
    """The original model's outputs on some batches."""

    def __init__(self, model: nn.Module, batches: Sequence[Any], forward: Forward) -> None:
        self.batches, self.forward = batches, forward
        self.expected = [self._run(model, batch) for batch in batches]
        outputs = [output for outputs in self.expected for output in outputs]
        if batches and not outputs:
            raise ValueError("The model returns no float tensor; pass forward= to pick its output.")
        if not all(output.isfinite().all() for output in outputs):
            raise ValueError("The model's output holds NaN or infinity; check the batches.")
        # A constant part of the output would make any error look small.
        varying = sum(float((output - output.mean(0)).square().sum()) for output in outputs)
        self.energy = varying or sum(float(output.square().sum()) for output in outputs) or 1.0

    def _run(self, model: nn.Module, batch: Any) -> list[Tensor]:
        outputs = tensors_in(self.forward(model, batch))
        return [
            torch.atleast_1d(output.float()) for output in outputs if output.is_floating_point()
        ]

    def error(self, model: nn.Module) -> float:
        squared = sum(
            float((output - expected).square().sum())
            for batch, outputs in zip(self.batches, self.expected, strict=True)
            for output, expected in zip(self._run(model, batch), outputs, strict=True)
        )
        return math.sqrt(squared / self.energy)


class RankSearch:
    """Tries sets of ranks on a working copy of the model."""

    def __init__(self, model: nn.Module, batches: Sequence[Any], forward: Forward) -> None:
        self.model = model
        self.obstacles = obstacles(model, batches[0], forward)
        modules: dict[str, Any] = dict(model.named_modules())
        self.dense: dict[str, Dense] = {name: modules[name] for name in self.obstacles}
        held_out = batches[::-4]
        seen = [batch for index, batch in enumerate(batches[::-1]) if index % 4]
        free = {name: layer for name, layer in self.dense.items() if not self.obstacles[name]}
        # Hooks keep torch's transformers off their fused path, which fills padding differently.
        for layer in free.values():
            layer.register_forward_hook(_do_nothing)
        self.held_out, self.seen = (
            _Outputs(model, held_out, forward),
            _Outputs(model, seen, forward),
        )
        self.subspaces = output_subspaces(model, free, seen or held_out, forward)
        for layer in free.values():
            layer._forward_hooks.clear()
        self._installed: dict[str, int] = {}

    def error(self, ranks: dict[str, int], everything: bool = False) -> float:
        """Install ``ranks``, and measure the output's error on the held-out batches."""
        for name, subspace in self.subspaces.items():
            if ranks.get(name) != self._installed.get(name):
                dense = self.dense[name]
                layer = _projected(dense, subspace, ranks[name]) if name in ranks else dense
                self.model = replace_layer(self.model, name, layer)
        self._installed = ranks
        error = self.held_out.error(self.model)
        return max(error, self.seen.error(self.model)) if everything else error

    def _predicted_errors(self, name: str, tolerance: float) -> list[float]:
        """The model's squared error for each rank of one layer, from two trials of it."""
        lost, gain = self.subspaces[name].lost, 1.0
        for _ in range(2):
            aim = tolerance**2 / len(self.subspaces)
            usable = [rank for rank, share in enumerate(lost) if share > 1e-5] or [0]
            rank = next((rank for rank in usable if gain * lost[rank] <= aim), usable[-1])
            gain = self.error({name: rank}) ** 2 / max(lost[rank], 1e-12)
        return [gain * share for share in lost]

    def ranks_within(self, tolerance: float) -> dict[str, int]:
        """Trade predicted error against parameters at one price, and search for that price."""
        errors = {name: self._predicted_errors(name, tolerance) for name in self.subspaces}

        def ranks_at(price: float) -> dict[str, int]:
            ranks = {}
            for name, predicted in errors.items():
                outputs, fan_in = self.dense[name].weight.flatten(1).shape
                costs = [rank * (outputs + fan_in) + price * e for rank, e in enumerate(predicted)]
                if min(costs) < outputs * fan_in:
                    ranks[name] = costs.index(min(costs))
            return ranks

        best: dict[str, int] = {}
        verdicts: dict[str, bool] = {}
        middle = math.log(parameter_count(self.model) / max(tolerance, 1e-6) ** 2)
        low, high = middle - 10, middle + 10
        for _ in range(_SEARCH_STEPS):
            middle = (low + high) / 2
            ranks = ranks_at(math.exp(middle))
            if str(ranks) not in verdicts:
                verdicts[str(ranks)] = self.error(ranks) <= tolerance and (
                    self.seen.error(self.model) <= tolerance
                )
            if verdicts[str(ranks)]:
                best, high = ranks, middle
            else:
                low = middle
        return best


def _do_nothing(*_: object) -> None:
    pass
