"""The rank of every layer's activations, as a model runs."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import checked_count
from ..layers.activations import CONVOLUTIONS, as_rows, has_weight_matrix
from ..layers.eager import eagerly
from ..layers.naming import modules_named
from ..layers.padding import Tokens
from ..legacy import upgraded
from ..streaming.adaptive_rank import AdaptiveRank
from ..streaming.stateful import is_recomputation
from .backlog import CALL_ROWS, Backlog
from .heads import attentions_in, head_count, watch_heads
from .huge_tokens import tamed

_WIDEST_FULL = 1024  # features, whose covariance takes 8 MiB; wider layers get a sketch
_WIDEST_FOR_RANKME = 8192  # 512 MiB
_HEADS = "{}/heads"  # the name of an attention module's tracker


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
        max_rows: the most rows taken from one call. By default it is 512, and without a
            ``half_life`` a wide layer takes only a sample of those of 16 calls.
        max_norm_ratio: a token or a sample that is this many times as long as the call's median is
            drawn in to that, so that a few can't hide the rest. ``None`` takes all as they are.
        heads: also follow the output of each attention head; see :meth:`head_ranks`.
        rankme: add RankMe to the :meth:`metrics`, for layers of up to 8,192 features.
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
        max_rows: int | None = None,
        max_norm_ratio: float | None = 5.0,
        heads: bool = False,
        rankme: bool = False,
        max_rank: int = 256,
        **options: Any,
    ) -> None:
        every = checked_count("every", every)
        max_rows = checked_count("max_rows", max_rows)
        if max_norm_ratio is not None and not max_norm_ratio > 1:
            raise ValueError(f"max_norm_ratio must be over 1, or None, but is {max_norm_ratio}.")
        if rankme and options.get("covariance") == "sketch":
            raise ValueError("RankMe needs the whole covariance; leave covariance='sketch' out.")
        self._options = {"max_rank": max_rank, "skip_invalid": True, **options}
        AdaptiveRank(1, **self._options)  # so that a wrong option fails here, not in a hook
        is_chosen = layers is not None
        if layers is None:
            # Attention never calls its output projection, but returns that layer's output.
            layers = [
                name
                for name, module in model.named_modules()
                if has_weight_matrix(module) or isinstance(module, nn.MultiheadAttention)
            ]
        self._layers = modules_named(model, layers)
        self._attentions: dict[str, nn.Module] = {}
        if heads:
            self._attentions = attentions_in(model, self._layers.values() if is_chosen else [model])
        self._every, self._max_rows = every, max_rows
        self._max_norm_ratio, self._rankme = max_norm_ratio, rankme
        self._calls = dict.fromkeys([*self._layers, *map(_HEADS.format, self._attentions)], 0)
        self._model: nn.Module | None = model
        self._tokens: Tokens | None = None
        self._block: ExitStack | None = None
        self._trackers: dict[str, AdaptiveRank] = {}
        self._backlogs: dict[str, Backlog] = {}

    def __enter__(self) -> "RankMonitor":
        if self._block is not None:
            raise RuntimeError("This monitor is active already; leave its with block first.")
        self._block = block = ExitStack()
        block.enter_context(eagerly())
        if (model := self._model) is not None:
            block.enter_context(model.register_forward_pre_hook(self._begin, with_kwargs=True))
        for name, layer in self._layers.items():
            block.enter_context(layer.register_forward_hook(partial(self._observe, name)))
        for name, attention in self._attentions.items():
            observe = partial(self._observe_heads, _HEADS.format(name), attention)
            block.enter_context(watch_heads(attention, observe))
        if model is not None:
            block.enter_context(model.register_forward_hook(self._end, always_call=True))
        return self

    def __exit__(self, *_: object) -> None:
        if self._block is not None:
            self._block.close()
        self._block = None

    @property
    def trackers(self) -> dict[str, AdaptiveRank]:
        """The :class:`AdaptiveRank` of each layer that has run, by name, brought up to date.

        The heads of an attention module are the streams of one named ``NAME/heads``.
        """
        for name, tracker in self._trackers.items():
            self._backlogs[name].flush(tracker)
            tracker.refresh()
        return self._trackers

    def ranks(self) -> dict[str, int]:
        """``{layer name: rank}``, for the layers that have run."""
        trackers = self.trackers
        return {name: trackers[name].rank for name in self._layers if name in trackers}

    def head_ranks(self) -> dict[str, list[int]]:
        """``{attention module's name: the rank of each head's output}``, given ``heads=True``."""
        if not self._attentions:
            raise ValueError("This monitor doesn't follow attention heads; pass heads=True.")
        trackers = self.trackers
        found = {name: trackers.get(_HEADS.format(name)) for name in self._attentions}
        return {name: each.rank.tolist() for name, each in found.items() if each is not None}

    def metrics(self) -> dict[str, float]:
        """Each layer's ``rank/NAME``, ``effective_rank/NAME`` and ``variance/NAME``, for a logger.

        The last is the total variance, which shows a collapse to a point. If they were asked for,
        there are also ``rankme/NAME`` and ``head_rank/NAME/HEAD``.
        """
        metrics = {}
        for name, rank in self.ranks().items():
            tracker, label = self._trackers[name], name or "model"
            metrics[f"rank/{label}"] = float(rank)
            metrics[f"effective_rank/{label}"] = tracker.effective_rank
            metrics[f"variance/{label}"] = float(tracker.running_var.sum())
            if self._rankme and tracker.covariance == "full":
                metrics[f"rankme/{label}"] = tracker.rankme
        for name, ranks in (self.head_ranks() if self._attentions else {}).items():
            for head, rank in enumerate(ranks):
                metrics[f"head_rank/{name or 'model'}/{head}"] = float(rank)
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

    def _observe_heads(self, name: str, attention: nn.Module, output: object) -> None:
        self._observe(name, attention, None, output, head_count(attention))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _observe(
        self, name: str, layer: nn.Module, _: object, output: object, heads: int | None = None
    ) -> None:
        output = output[0] if isinstance(output, tuple) else output
        if is_recomputation() or not isinstance(output, Tensor):
            return
        call = self._calls[name]
        self._calls[name] += 1
        if call % self._every:
            return
        tracker = self._trackers.get(name)
        wanted = CALL_ROWS if tracker is None else self._backlogs[name].wanted(tracker)
        rows = as_rows(layer, output.detach(), self._max_rows or wanted, call, self._tokens)
        # Pixels may be mostly background, beside which all else would count as huge.
        if self._max_norm_ratio and not isinstance(layer, CONVOLUTIONS):
            rows = tamed(rows, self._max_norm_ratio)
        rows = rows if heads is None else rows.unflatten(1, (heads, -1))
        if tracker is None:
            tracker = self._trackers[name] = self._new_tracker(rows, heads)
            # A half-life counts rows, so a sample of them would stretch it.
            self._backlogs[name] = Backlog(self._max_rows is None and tracker.half_life is None)
        self._backlogs[name].add(rows, tracker)

    def _new_tracker(self, rows: Tensor, heads: int | None) -> AdaptiveRank:
        features, widest = rows.shape[-1], _WIDEST_FOR_RANKME if self._rankme else _WIDEST_FULL
        wide = "auto" if self._options.keys() & {"method", "rule"} else "sketch"
        form = "full" if features <= widest else wide
        options = {"covariance": form, "every": "manual", "num_streams": heads, **self._options}
        return AdaptiveRank(features, device=rows.device, **options)
