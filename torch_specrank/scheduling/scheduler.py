"""Growing and shrinking low-rank layers as they train."""

import warnings
from dataclasses import asdict
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from .. import __version__
from ..arguments import check_format, checked_count
from ..layers.adapters import Adapter, adapters_of, check_resizable
from ..layers.dispatch import check_unsharded
from ..layers.low_rank import LowRankConv, LowRankLinear
from ..legacy import upgraded
from ..operators.precision import without_autocast
from .budget import ranks_within
from .gradient_statistics import Factors, GradientSums, rank_cost
from .optimizers import check_optimizer, innermost
from .proposals import History, Limits, Proposal, propose
from .resizing import grow, shrink

_WINDOW = 16  # steps before a decision in which evidence is gathered
_FORMAT_VERSION = 3


class RankScheduler:
    """Resizes the low-rank layers of ``model`` as it trains. Call ``step()`` after the optimizer's.

    It measures what each direction of a layer is worth to the loss, and drops those that don't pay
    for their parameters. A layer grows while its weakest direction does, and its gradient has
    signal outside its subspace; that leaves its function unchanged. The optimizer's state is
    carried over.

    Args:
        model: holds :class:`LowRankLinear` or :class:`LowRankConv2d` layers, or PEFT's LoRA
            adapters on linear layers. It may be compiled.
        optimizer: trains them. One whose state can't follow a resize is refused.
        every: steps between decisions.
        min_rank, max_rank: limits for every layer.
        budget: the most parameters in all the factors together. At that limit, a layer grows at
            the expense of directions that matter less elsewhere.
        distributed: sum the evidence over the default process group, so that all replicas
            resize alike. ``None`` does so if there is a group.

    Raises:
        ValueError: if the optimizer trains no such layer, the model is sharded, or ``budget`` is
            under what the least ranks take.
        TypeError: if the optimizer's state can't follow a resize.

    References:
        A direction's worth is that under K-FAC's curvature (Martens and Grosse, 2015), and a
        gradient's signal is what passes the threshold of Gavish and Donoho (2014).

    Example:
        >>> layer = sr.LowRankLinear(64, 64, rank=1)
        >>> target = torch.randn(64, 3) @ torch.randn(3, 64)
        >>> optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
        >>> scheduler = sr.RankScheduler(layer, optimizer)
        >>> for x in torch.randn(400, 32, 64):
        ...     optimizer.zero_grad()
        ...     (layer(x) - x @ target - torch.randn(32, 64)).square().mean().backward()
        ...     optimizer.step()
        ...     resized = scheduler.step()
        >>> layer.rank
        3
    """

    budget: int | None = None
    _has_warned = _has_recompiled = False

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        *,
        every: int = 50,
        min_rank: int = 1,
        max_rank: int | None = None,
        budget: int | None = None,
        distributed: bool | None = None,
    ) -> None:
        every, min_rank, max_rank, budget = checked_limits(every, min_rank, max_rank, budget)
        check_unsharded(model, "RankScheduler")
        self._layers = _trained_factors(model, optimizer)
        for layer in self._layers.values():
            if isinstance(layer, Adapter):
                check_resizable(layer.config)
        self.optimizer, self.every, self.budget = optimizer, every, budget
        self.min_rank, self.max_rank, self.distributed = min_rank, max_rank, distributed
        self._check_optimizer()
        least = sum(rank_cost(layer) * self._least(layer) for layer in self._layers.values())
        if budget is not None and budget < least:
            raise ValueError(
                f"budget counts parameters, and the least ranks take {least}; {budget} is too few."
            )
        for layer in self._layers.values():
            if isinstance(layer, Adapter):
                layer.follow_loads()
        self._steps = 0
        self._histories = {name: History() for name in self._layers}
        self._evidence: dict[str, GradientSums] = {}
        self._watch()

    def ranks(self) -> dict[str, int]:
        """Each layer's present rank.

        Returns:
            ``{layer name: rank}``.
        """
        return {name: layer.rank for name, layer in self._layers.items()}

    @torch.no_grad()
    def step(self) -> bool:
        """Count a training step, and resize the layers if a decision is due.

        Returns:
            Whether any layer was resized.
        """
        if not self._steps:
            self._check_optimizer()  # it has a real state now
            for layer in self._layers.values():  # the model may have been sharded since
                check_unsharded(
                    layer.module if isinstance(layer, Adapter) else layer, "RankScheduler"
                )
        self._steps += 1
        before = self.ranks()
        if not self._has_recompiled and self._silent_layers():
            # Code that was compiled before the hooks came doesn't call them.
            self._has_recompiled = True
            torch.compiler.reset()
        if self._steps % self.every == 0:
            self._warn_of_silence()
            with without_autocast(next(iter(self._layers.values())).up.device):
                self._resize(self._proposals())
        resized = self.ranks() != before
        if resized and any(evidence.is_compiled for evidence in self._evidence.values()):
            torch.compiler.reset()  # graphs of old shapes would use up the limit on recompiling
        self._watch()
        return resized

    def close(self) -> None:
        """Drop the evidence that is being gathered, and its hooks. ``step()`` would start anew."""
        for evidence in self._open_evidence().values():
            evidence.close(None)

    def state_dict(self) -> dict[str, Any]:
        """The state to save beside the model's and the optimizer's.

        Returns:
            A dictionary that JSON can hold.
        """
        histories = {name: asdict(history) for name, history in self._histories.items()}
        versions = {"format_version": _FORMAT_VERSION, "release": __version__}
        return versions | {"steps": self._steps, "histories": histories}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from ``state_dict()``. Load the model first, so that its layers have their size.

        Args:
            state: of this release or an earlier one.

        Raises:
            ValueError: if a later release has saved it in a newer format.
        """
        check_format(self, _FORMAT_VERSION, state["format_version"], state.get("release"))
        saved = {name: upgraded(History(), state["histories"][name]) for name in self._layers}
        self._histories = {name: History(**fields) for name, fields in saved.items()}
        self._steps = state["steps"]
        self.close()
        self._watch()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _evidence={}, _has_recompiled=False)  # hooks aren't copied

    def _check_optimizer(self) -> None:
        check_optimizer(self.optimizer, next(iter(self._layers.values())).up)

    def _least(self, layer: Factors) -> int:
        """PEFT has no rank 0, and a layer isn't grown just to reach ``min_rank``."""
        return min(max(self.min_rank, isinstance(layer, Adapter)), layer.rank)

    def _open_evidence(self) -> dict[str, GradientSums]:
        return {name: evidence for name, evidence in self._evidence.items() if evidence.is_open}

    def _silent_layers(self) -> list[str]:
        watched = self._open_evidence().items()
        return [name for name, e in watched if e.layer.up.requires_grad and not e.calls]

    def _warn_of_silence(self) -> None:
        if not self._has_warned and (silent := self._silent_layers()):
            self._has_warned = True
            warnings.warn(
                f"RankScheduler gathered no evidence on {len(silent)} of {len(self._layers)} "
                f"layers, such as {silent[0]!r}, so their ranks stay. Call step() after each "
                "training step, and let the model call these layers, not read their weights.",
                stacklevel=4,
            )

    def _watch(self) -> None:
        if not self._evidence:
            self._evidence = {name: GradientSums(layer) for name, layer in self._layers.items()}
        for evidence in self._evidence.values():
            if not evidence.is_open and self.every - self._steps % self.every <= _WINDOW:
                evidence.open(seed=self._steps)
            evidence.half = self._steps % 2

    def _proposals(self) -> dict[str, Proposal]:
        grouped = dist.is_available() and dist.is_initialized() and self.distributed is not False
        proposals = {}
        for name, evidence in self._open_evidence().items():
            statistics, layer = (
                evidence.close(dist.group.WORLD if grouped else None),
                evidence.layer,
            )
            is_sound = layer.up.isfinite().all() and layer.down.isfinite().all()
            if layer.up.requires_grad and statistics.rows and is_sound:
                most = min(self.max_rank or layer.full_rank, layer.full_rank)
                limits = Limits(self._least(layer), most, self.budget is not None)
                proposals[name] = propose(layer, statistics, self._histories[name], limits)
        return proposals

    def _resize(self, proposals: dict[str, Proposal]) -> None:
        ranks = {name: plan.keep + len(plan.missing) for name, plan in proposals.items()}
        if self.budget is not None:
            costs = {name: rank_cost(layer) for name, layer in self._layers.items()}
            fixed = sum(
                costs[name] * rank for name, rank in self.ranks().items() if name not in ranks
            )
            least = {name: self._least(layer) for name, layer in self._layers.items()}
            ranks = ranks_within(self.budget - fixed, proposals, costs, least)
        for name, rank in ranks.items():
            layer, proposal = self._layers[name], proposals[name]
            self._histories[name].note(proposal)
            if rank > layer.rank:
                grow(layer, innermost(self.optimizer), proposal.missing[: rank - layer.rank])
            elif rank < layer.rank:
                kept = proposal.outputs[:, :rank], proposal.mixes[:rank]
                shrink(layer, innermost(self.optimizer), *kept)


def checked_limits(
    every: int = 50, min_rank: int = 1, max_rank: int | None = None, budget: int | None = None
) -> tuple[int, int, int | None, int | None]:
    every, min_rank = checked_count("every", every, 2), checked_count("min_rank", min_rank, 0)
    most = checked_count("max_rank", max_rank, min_rank)
    return every, min_rank, most, checked_count("budget", budget)


def _trained_factors(model: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Factors]:
    trained = {id(value) for group in optimizer.param_groups for value in group["params"]}
    layers: dict[str, Factors] = {
        name: layer
        for name, layer in model.named_modules()
        if isinstance(layer, LowRankLinear | LowRankConv)
    }
    layers.update(adapters_of(model))
    layers = {name: f for name, f in layers.items() if {id(f.up), id(f.down)} <= trained}
    if not layers:
        raise ValueError(
            "The optimizer trains no LowRankLinear, LowRankConv2d or LoRA adapter of this model; "
            "build the model with them, or call sr.compress, before making the optimizer."
        )
    return layers
