"""The rank of every layer's activations, as a model runs."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import checked_count
from ..layers.activations import as_rows, has_weight_matrix
from ..layers.eager import eagerly
from ..layers.naming import modules_named
from ..layers.padding import Tokens
from ..legacy import upgraded
from ..streaming.adaptive_rank import ON_DEMAND, AdaptiveRank
from ..streaming.state import is_recomputation
from .backlog import Backlog

_WIDEST_FULL = 1024  # features, whose covariance takes 8 MiB; wider layers get a sketch


class RankMonitor:
    """A context manager that follows the rank of each linear and convolutional layer's output.

    A row is a sample, a token or a pixel; its features are the layer's units or channels.
    Outputs and gradients are unchanged, in training and in eval mode. Batches with NaN or
    infinity are passed over, and so is padding if the call has an ``attention_mask``. A call only
    adds to each layer's covariance; ranks are estimated when they are read. Compiled code runs
    eagerly inside the block, since it would not call the hooks.

    Args:
        model: the network.
        layers: names of the modules to watch, whole or as in PEFT's ``target_modules``; by default
            every linear and convolutional one.
        every: observe one call of each layer in this many.
        max_rows: the most rows taken from one call.
        max_rank: as in :class:`AdaptiveRank`.
        **options: its other arguments, such as ``half_life`` and ``variance``.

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
        every = checked_count("every", every)
        max_rows = checked_count("max_rows", max_rows)
        self._options = {"max_rank": max_rank, "skip_invalid": True, **options}
        AdaptiveRank(1, **self._options)  # so that a wrong option fails here, not in a hook
        if layers is None:
            # Attention never calls its output projection, but returns that layer's output.
            layers = [
                name
                for name, module in model.named_modules()
                if has_weight_matrix(module) or isinstance(module, nn.MultiheadAttention)
            ]
        self._layers = modules_named(model, layers)
        self._every, self._max_rows = every, max_rows
        self._calls = dict.fromkeys(self._layers, 0)
        self._model: nn.Module | None = model
        self._tokens: Tokens | None = None
        self._block: ExitStack | None = None
        self._trackers: dict[str, AdaptiveRank] = {}
        self._backlogs: defaultdict[str, Backlog] = defaultdict(Backlog)

    def __enter__(self) -> "RankMonitor":
        if self._block is not None:
            raise RuntimeError("This monitor is active already; leave its with block first.")
        self._block = block = ExitStack()
        block.enter_context(eagerly())
        if (model := self._model) is not None:
            block.enter_context(model.register_forward_pre_hook(self._begin, with_kwargs=True))
        for name, layer in self._layers.items():
            block.enter_context(layer.register_forward_hook(partial(self._observe, name)))
        if model is not None:
            block.enter_context(model.register_forward_hook(self._end, always_call=True))
        return self

    def __exit__(self, *_: object) -> None:
        if self._block is not None:
            self._block.close()
        self._block = None

    @property
    def trackers(self) -> dict[str, AdaptiveRank]:
        """The :class:`AdaptiveRank` of each layer that has run, by name, brought up to date."""
        for name, tracker in self._trackers.items():
            self._backlogs[name].flush(tracker)
            tracker.refresh()
        return self._trackers

    def ranks(self) -> dict[str, int]:
        """``{layer name: rank}``, for the layers that have run."""
        trackers = self.trackers
        return {name: trackers[name].rank for name in self._layers if name in trackers}

    def metrics(self) -> dict[str, float]:
        """Each layer's ``rank/NAME``, ``effective_rank/NAME`` and ``variance/NAME``, for a logger.

        The last is the total variance, which shows a collapse to a point.
        """
        metrics = {}
        for name, rank in self.ranks().items():
            tracker, label = self._trackers[name], name or "model"
            metrics[f"rank/{label}"] = float(rank)
            metrics[f"effective_rank/{label}"] = tracker.effective_rank
            metrics[f"variance/{label}"] = float(tracker.running_var.sum())
        return metrics

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the model takes the hooks along, and with them a copy of the monitor.
        return {**vars(self), "_block": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _begin(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._tokens = Tokens()
        self._tokens.note_call(model, args, kwargs)

    def _end(self, *_: object) -> None:
        self._tokens = None

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _observe(self, name: str, layer: nn.Module, _: object, output: object) -> None:
        output = output[0] if isinstance(output, tuple) else output
        if is_recomputation() or not isinstance(output, Tensor):
            return
        call = self._calls[name]
        self._calls[name] += 1
        if call % self._every:
            return
        rows = as_rows(layer, output.detach(), self._max_rows, call, self._tokens)
        if name not in self._trackers:
            self._trackers[name] = self._new_tracker(rows)
        self._backlogs[name].add(rows, self._trackers[name])

    def _new_tracker(self, rows: Tensor) -> AdaptiveRank:
        wide = "auto" if self._options.keys() & {"method", "rule"} else "sketch"
        form = "full" if rows.shape[1] <= _WIDEST_FULL else wide
        options: dict[str, Any] = {"covariance": form, "every": ON_DEMAND, **self._options}
        return AdaptiveRank(rows.shape[1], device=rows.device, **options)
