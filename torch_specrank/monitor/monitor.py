"""The rank of every layer's activations, as a model runs."""

import threading
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import checked_count
from ..layers.activations import CONVOLUTIONS, as_rows, has_weight_matrix
from ..layers.naming import modules_named
from ..layers.padding import OpenCalls, takes_mask
from ..legacy import upgraded
from ..rules.breadth import Breadth
from ..streaming.adaptive_rank import AdaptiveRank
from ..streaming.stateful import is_recomputation
from .backlog import CALL_ROWS, WIDEST_FULL, Backlog
from .heads import attentions_in, head_count, watch_heads
from .hooks import outside_compiled_code, shared_eagerness, uncopied
from .huge_tokens import tamed

_THRESHOLDS = ("atol", "rtol", "energy", "variance", "rule")
_MAX_RANK = 256
_WIDEST_FOR_RANKME = 8192  # 512 MiB
_HEADS = "{}/heads"  # the name of an attention module's tracker


class RankMonitor:
    """A context manager that follows the rank of each linear and convolutional layer's output.

    Unless you name a rule, that is the number of directions that hold 95% of the variance, or of
    those above a gap further down. It is high in a healthy layer, and falls as one collapses.

    A row is a sample, a token or a pixel; its features are the layer's units or channels.
    Outputs and gradients are unchanged, in training and in eval mode. Batches with NaN or
    infinity are passed over, and so is padding if the call has an ``attention_mask``. A call only
    adds to each layer's covariance; ranks are estimated when they are read. Compiled code runs
    eagerly in the calls that are observed, since it would go round the hooks.

    Args:
        model: the network.
        layers: names of the modules to watch, whole or as in PEFT's ``target_modules``; by default
            every linear and convolutional one.
        every: observe one call of the model in this many.
        max_rows: the most rows taken from one call. By default it is 512, and without a
            ``half_life`` a wide layer takes only a sample of those of 16 calls.
        max_norm_ratio: a token or a sample that is this many times as long as the call's median is
            drawn in to that, so that a few can't hide the rest. ``None`` takes all as they are.
        heads: also follow the output of each attention head; see :meth:`head_ranks`.
        rankme: add RankMe to the :meth:`metrics`, for layers of up to 8,192 features.
        max_rank: the rank stops here. By default at 256, without a warning.
        **options: the other arguments of :class:`AdaptiveRank`, such as ``half_life``.

    Raises:
        ValueError: if an argument is out of range, or a name in ``layers`` matches nothing.
        RuntimeError: on entering a monitor that is active already.

    References:
        Roy and Vetterli (2007) for the effective rank, and Garrido and others (2023) for RankMe.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 50), torch.nn.Linear(50, 20))
        >>> with sr.RankMonitor(model) as monitor:
        ...     _ = model(torch.randn(200, 3))
        >>> monitor.ranks()
        {'0': 3, '1': 3}
    """

    #: The hooks of the present look, and the module whose calls are the ``_steps``.
    _hooks: ExitStack | None = None
    _clock: nn.Module | None = None
    _steps = 0
    _silenced: tuple[str, ...] = ()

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
        max_rank: int | None = None,
        **options: Any,
    ) -> None:
        every = checked_count("every", every)
        max_rows = checked_count("max_rows", max_rows)
        if max_norm_ratio is not None and not max_norm_ratio > 1:
            raise ValueError(f"max_norm_ratio must be over 1, or None, but is {max_norm_ratio}.")
        if rankme and options.get("covariance") == "sketch":
            raise ValueError("RankMe needs the whole covariance; leave covariance='sketch' out.")
        is_default = all(options.get(name) is None for name in _THRESHOLDS)
        most = _MAX_RANK if max_rank is None else max_rank
        self._options = {"max_rank": most, "skip_invalid": True, **options}
        if is_default:
            # A healthy layer reaches the cap, and its sketch holds enough to guess the rest well.
            self._silenced = ("guessed effective rank", *["cap"] * (max_rank is None))
            self._options["rule"] = Breadth()
        # So that a wrong option fails here, and not in a hook.
        AdaptiveRank(options.get("min_rank") or 1, **self._options)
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
        self._tokens, self._lock = OpenCalls(), threading.Lock()
        self._block: ExitStack | None = None
        self._trackers: dict[str, AdaptiveRank] = {}
        self._backlogs: dict[str, Backlog] = {}

    def __enter__(self) -> "RankMonitor":
        if self._block is not None:
            raise RuntimeError("This monitor is active already; leave its with block first.")
        self._block, self._clock = ExitStack(), None
        self._look()
        return self

    def __exit__(self, *_: object) -> None:
        if self._block is not None:
            self._look_away()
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
        """Each layer's rank.

        Returns:
            ``{layer name: rank}``, for the layers that have run.
        """
        trackers = self.trackers
        return {name: trackers[name].rank for name in self._layers if name in trackers}

    def head_ranks(self) -> dict[str, list[int]]:
        """The rank of each attention head's output.

        Returns:
            ``{attention module's name: a rank for each head}``.

        Raises:
            ValueError: without ``heads=True``.
        """
        if not self._attentions:
            raise ValueError("This monitor doesn't follow attention heads; pass heads=True.")
        trackers = self.trackers
        found = {name: trackers.get(_HEADS.format(name)) for name in self._attentions}
        return {name: each.rank.tolist() for name, each in found.items() if each is not None}

    def metrics(self) -> dict[str, float]:
        """Numbers for a logger.

        Returns:
            Each layer's ``rank/NAME``, ``effective_rank/NAME`` and ``variance/NAME``. The last is
            the total variance, which shows a collapse to a point. If they were asked for, there are
            also ``rankme/NAME`` and ``head_rank/NAME/HEAD``.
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
        return vars(self) | dict.fromkeys(("_block", "_hooks", "_clock", "_tokens", "_lock"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state), _tokens=OpenCalls(), _lock=threading.Lock())

    def _look(self) -> None:
        """Hook the layers, and run compiled code eagerly, since it would go round the hooks."""
        self._hooks, self._tokens = ExitStack(), OpenCalls()
        self._hooks.enter_context(shared_eagerness())
        model = self._model
        parts = () if model is None else model.modules()
        callers = [m for m in parts if m is model or takes_mask(m)]
        handles = [m.register_forward_pre_hook(self._begin, with_kwargs=True) for m in callers]
        for name, layer in self._layers.items():
            handles.append(layer.register_forward_hook(partial(self._observe, name)))
        for name, attention in self._attentions.items():
            observe = partial(self._observe_heads, _HEADS.format(name), attention)
            handles.append(watch_heads(attention, observe))
        handles += [m.register_forward_hook(self._end, always_call=True) for m in callers]
        if model is not None and self._every > 1 and self._clock is None:
            handles.append(model.register_forward_pre_hook(self._find_clock))
        for handle in handles:
            self._hooks.enter_context(uncopied(handle))

    def _look_away(self) -> None:
        if self._hooks is not None:
            self._hooks.close()
        self._hooks = None

    def _find_clock(self, model: nn.Module, _: object) -> None:
        """Have a module count the model's calls, so that all other hooks can go between looks.

        Without one they stay, and each layer counts its own calls.
        """
        if model is not self._model or self._clock is not None or self._block is None:
            return  # a replica shares the model's hooks
        if (clock := outside_compiled_code(model)) is not None:
            self._clock = clock
            handle = clock.register_forward_pre_hook(self._tick, with_kwargs=True, prepend=True)
            self._block.enter_context(uncopied(handle))
            self._tick(clock, (), {})

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _tick(self, clock: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if clock is not self._clock or is_recomputation():
            return
        step, self._steps = self._steps, self._steps + 1
        if step % self._every:
            self._look_away()
        elif self._hooks is None:
            self._look()
            if clock is self._model:  # whose pre-hooks for this call are settled already
                self._begin(clock, args, kwargs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _begin(self, module: nn.Module, args: tuple[Any, ...], kwargs: Any = None) -> None:
        if kwargs is not None:  # torch still calls, without them, a hook that `_tick` has removed
            self._tokens.begin(module, args, kwargs)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _end(self, module: nn.Module, *_: object) -> None:
        self._tokens.end(module)

    def _observe_heads(self, name: str, attention: nn.Module, output: object) -> None:
        self._observe(name, attention, None, output, head_count(attention))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _observe(
        self, name: str, layer: nn.Module, _: object, output: object, heads: int | None = None
    ) -> None:
        output = output[0] if isinstance(output, tuple) else output
        if is_recomputation() or not isinstance(output, Tensor):
            return
        with self._lock:  # DataParallel's replicas run in threads
            call = self._calls[name]
            self._calls[name] += 1
            if self._clock is not None or not call % self._every:
                self._add(name, layer, output.detach(), heads, call)

    def _add(
        self, name: str, layer: nn.Module, output: Tensor, heads: int | None, seed: int
    ) -> None:
        tracker = self._trackers.get(name)
        wanted = CALL_ROWS if tracker is None else self._backlogs[name].wanted(tracker)
        rows = as_rows(layer, output, self._max_rows or wanted, seed, self._tokens)
        # Pixels may be mostly background, beside which all else would count as huge.
        if self._max_norm_ratio and not isinstance(layer, CONVOLUTIONS):
            rows = tamed(rows, self._max_norm_ratio)
        rows = rows if heads is None else rows.unflatten(1, (heads, -1))
        if tracker is None:
            tracker = self._trackers[name] = self._new_tracker(rows, heads)
            # A half-life counts rows, so a sample of them would stretch it.
            self._backlogs[name] = Backlog(self._max_rows is None and tracker.half_life is None)
        self._backlogs[name].add(rows.to(tracker.format_version.device), tracker)

    def _new_tracker(self, rows: Tensor, heads: int | None) -> AdaptiveRank:
        features, widest = rows.shape[-1], _WIDEST_FOR_RANKME if self._rankme else WIDEST_FULL
        is_named = "method" in self._options or isinstance(self._options.get("rule"), str)
        form = "full" if features <= widest else "auto" if is_named else "sketch"
        options = {"covariance": form, "every": "manual", "num_streams": heads, **self._options}
        options["min_rank"] = min(options.get("min_rank", 0), features)
        tracker = AdaptiveRank(features, device=rows.device, **options)
        tracker.warnings.texts = dict.fromkeys(self._silenced)
        return tracker
