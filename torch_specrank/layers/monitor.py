"""The rank of every layer's activations, as a model runs."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..arguments import check_count
from ..streaming.adaptive_rank import AdaptiveRank
from ..streaming.state import is_recomputation
from .activations import LAYERS, as_rows


class RankMonitor:
    """A context manager that follows the rank of each linear and convolutional layer's output.

    A row is a sample, a token or a pixel; its features are the layer's units or channels.
    Outputs and gradients are unchanged, in training and in eval mode. Batches with NaN or
    infinity are passed over.

    Args:
        model: the network.
        layers: names of the modules to watch; by default every linear and convolutional one.
        every: observe one call of each layer in this many.
        max_rows: the most rows taken from one call.
        max_rank: as in :class:`AdaptiveRank`.
        **options: its other arguments, such as ``half_life`` and ``variance``.

    Attributes:
        trackers: the :class:`AdaptiveRank` of each layer that has run, by name.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 50), torch.nn.Linear(50, 20))
        >>> with sr.RankMonitor(model) as monitor:
        ...     _ = model(torch.randn(200, 3))
        >>> monitor.ranks()
        {'0': 3, '1': 3}
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        layers: Iterable[str] | None = None,
        every: int = 1,
        max_rows: int = 512,
        max_rank: int = 256,
        **options: Any,
    ) -> None:
        check_count("every", every)
        check_count("max_rows", max_rows)
        self._options = {"max_rank": max_rank, "skip_invalid": True, **options}
        AdaptiveRank(1, **self._options)  # so that a wrong option fails here, not in a hook
        modules = dict(model.named_modules())
        if layers is None:
            # Attention never calls its output projection, but returns that layer's output.
            watched = (*LAYERS, nn.MultiheadAttention)
            layers = [name for name, module in modules.items() if isinstance(module, watched)]
        layers = list(layers)
        if unknown := [name for name in layers if name not in modules]:
            raise ValueError(f"The model has no module {unknown[0]!r}; see model.named_modules().")
        self._layers = {name: modules[name] for name in layers}
        self._every, self._max_rows = every, max_rows
        self._calls = dict.fromkeys(layers, 0)
        self._hooks: list[RemovableHandle] = []
        self.trackers: dict[str, AdaptiveRank] = {}

    def __enter__(self) -> "RankMonitor":
        if self._hooks:
            raise RuntimeError("This monitor is active already; leave its with block first.")
        for name, layer in self._layers.items():
            self._hooks.append(layer.register_forward_hook(partial(self._observe, name)))
        return self

    def __exit__(self, *_: object) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def ranks(self) -> dict[str, int]:
        """``{layer name: rank}``, for the layers that have run."""
        return {name: self.trackers[name].rank for name in self._layers if name in self.trackers}

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _observe(self, name: str, layer: nn.Module, _: object, output: object) -> None:
        output = output[0] if isinstance(output, tuple) else output
        if is_recomputation() or not isinstance(output, Tensor):
            return
        call = self._calls[name]
        self._calls[name] += 1
        if call % self._every:
            return
        rows = as_rows(layer, output.detach(), self._max_rows, seed=call)
        if name not in self.trackers:
            self.trackers[name] = AdaptiveRank(rows.shape[1], device=rows.device, **self._options)
        self.trackers[name].update(rows)
