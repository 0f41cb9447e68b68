"""Keeping within ``max_memory``: layers in groups, blocks run twice, and factors on disk."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from ..layers.calibration import named_tensors
from ..layers.dense import Dense
from ..layers.low_rank import LowRank
from ..layers.replacing import overriding
from .factoring import NestedFactors, statistics_bytes

#: The share of ``max_memory`` for the original's outputs; the others are computed again.
FOR_OUTPUTS = 1 / 8
_FOR_FACTORS, _FOR_ACTIVATIONS = 2 / 3, 1 / 2  # the most that these may take
_WORKING_COPIES = 3  # of one layer's statistics, while it is factored
_COPYING, _IN_PLACE = 1.7, 0.6  # the default, in times the model's bytes
_MOST_IN_PLACE = 4 * 2**30


def default_memory(model: nn.Module, inplace: bool) -> float:
    size = sum(value.nbytes for value in model.parameters())
    return min(_IN_PLACE * size, _MOST_IN_PLACE) if inplace else _COPYING * size


def blocks_of(module: nn.Module) -> list[nn.Module]:
    """The members of the outermost ``ModuleList``s, as a transformer's layers are."""
    if isinstance(module, torch.jit.ScriptModule):
        return []
    if isinstance(module, nn.ModuleList):
        return [block for block in module.children() if next(block.children(), None) is not None]
    return [block for child in module.children() for block in blocks_of(child)]


def _activation_bytes(model: nn.Module, run: Callable[[], object]) -> int:
    """About what a backward pass holds in the blocks: twice what their innermost modules return."""
    sizes: list[int] = []

    def note(_: nn.Module, __: object, output: object) -> None:
        sizes.extend(value.nbytes for _, value in named_tensors(output) if not value.is_nested)

    with ExitStack() as hooks:
        for part in (parts := {part for block in blocks_of(model) for part in block.modules()}):
            if next(part.children(), None) is None and not isinstance(part, torch.jit.ScriptModule):
                hooks.enter_context(part.register_forward_hook(note))
        if parts:
            run()
    return 2 * sum(sizes)


@contextmanager
def recomputing(model: nn.Module) -> Iterator[None]:
    """Each block keeps only its input, and runs again in the backward pass (Chen and others, 2016).

    A key-value cache would take the same tokens twice, so it is off.
    """

    def run(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return checkpoint(partial(forward, **kwargs), *args, use_reentrant=False)

    with ExitStack() as changes:
        for block in blocks_of(model):
            changes.enter_context(overriding(block, partial(run, block.forward)))
        for module in model.modules():
            if getattr(config := vars(module).get("config"), "use_cache", None) is True:
                changes.callback(setattr, config, "use_cache", True)
                config.use_cache = False  # type: ignore[union-attr]
        yield


class MemoryPlan:
    """How ``max_memory`` is spent on measuring ``layers``. ``run`` calls the model on a batch."""

    def __init__(
        self,
        model: nn.Module,
        layers: Mapping[str, Dense],
        max_memory: float,
        run: Callable[[], Any],
    ) -> None:
        activations = _activation_bytes(model, run)
        self.recomputes = activations > _FOR_ACTIVATIONS * max_memory
        factors = sum(layer.weight.nbytes for layer in layers.values())
        self.on_disk = factors > _FOR_FACTORS * max_memory
        largest = max(map(statistics_bytes, layers.values()), default=0)
        room = (1 - FOR_OUTPUTS) * max_memory - _WORKING_COPIES * largest
        room -= 0 if self.recomputes else activations
        #: The layers whose statistics are gathered together.
        self.groups: list[dict[str, Dense]] = []
        left, held = -1.0, 0
        for name, layer in layers.items():
            if statistics_bytes(layer) > left:
                self.groups.append({})
                left = max(room - held, largest)
            self.groups[-1][name] = layer
            left -= statistics_bytes(layer)
            held += 0 if self.on_disk else layer.weight.nbytes


class Shelf(ExitStack):
    """Layers' factors, in memory or in a temporary folder that goes with the ``with`` block."""

    def __init__(self) -> None:
        super().__init__()
        self._factors: dict[str, NestedFactors | Path] = {}
        self._folder: Path | None = None
        self._files = count()

    def put(self, name: str, factors: NestedFactors, on_disk: bool) -> None:
        if not on_disk:
            self._factors[name] = factors
            return
        self._folder = self._folder or Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._factors[name] = path = self._folder / f"{next(self._files)}.pt"
        try:
            torch.save([part.cpu() for part in factors], path)
        except (OSError, RuntimeError) as error:
            raise OSError(
                f"The factors can't be written to {self._folder}; set TMPDIR to a folder with room "
                "for the chosen layers, or raise max_memory."
            ) from error

    def layer(self, name: str, dense: Dense, rank: int) -> LowRank:
        """What stands for ``dense`` at ``rank``."""
        if isinstance(factors := self._factors[name], Path):
            parts = torch.load(factors, weights_only=True)
            factors = NestedFactors(*(part.to(dense.weight.device) for part in parts))
        return factors.at(dense, rank)

    def take(self, name: str, dense: Dense, rank: int) -> LowRank:
        layer = self.layer(name, dense, rank)
        self.discard(name)
        return layer

    def discard(self, name: str) -> None:
        del self._factors[name]
