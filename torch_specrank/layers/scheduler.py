"""Growing and shrinking low-rank layers as they train."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..arguments import check_count
from ..operators.precision import without_autocast
from ..rank.estimate import estimate_rank
from ..rank.svd import randomized_svd
from ..rules.gaps import LARGEST_RANK_SHARE, steps_between
from .evidence import Evidence
from .low_rank import LowRank
from .resizing import grow, shrink

_WINDOW = 16  # steps before a decision in which evidence is gathered
_OVER_NOISE = 1.5  # of a gradient's singular value, to count as signal
# Directions are unused if they hold a negligible share of the output's variance, or a small one
# under a gap. Gaps are ratios of variances; a tail that still moves needs only the smaller.
_NEGLIGIBLE = 1e-4
_SMALL = 0.1
_GAPS = (4.0, 64.0)
_MOVING = 0.2
_FADING = 0.98


@dataclass
class _History:
    """What one layer's last decisions leave for the next."""

    up: Tensor | None = None
    down: Tensor | None = None
    variances: Tensor | None = None
    #: The share of variance that the last shrink dropped, until a later decision confirms it.
    dropped: float = 0.0
    droppable: float = 0.75


class RankScheduler:
    """Resizes the low-rank layers of ``model`` as it trains. Call ``step()`` after the optimizer's.

    A layer grows when its gradient has signal outside its subspace, which leaves its function
    unchanged. It shrinks when the spectrum of its output shows unused directions. The optimizer's
    state is carried over.

    Args:
        model: holds :class:`LowRankLinear` or :class:`LowRankConv2d` layers.
        optimizer: trains them. SGD with momentum, Adam and AdamW are tested.
        every: steps between decisions.
        min_rank, max_rank: limits for every layer.
        distributed: sum the evidence over the default process group, so that all replicas
            resize alike. ``None`` does so if there is a group.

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

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        *,
        every: int = 50,
        min_rank: int = 1,
        max_rank: int | None = None,
        distributed: bool | None = None,
    ) -> None:
        check_count("every", every, 2)
        check_count("min_rank", min_rank, 0)
        check_count("max_rank", max_rank, min_rank)
        trained = {id(value) for group in optimizer.param_groups for value in group["params"]}
        self._layers = {
            name: layer
            for name, layer in model.named_modules()
            if isinstance(layer, LowRank) and {id(layer.up), id(layer.down)} <= trained
        }
        if not self._layers:
            raise ValueError(
                "The optimizer trains no LowRankLinear or LowRankConv2d of this model; "
                "build the model with them, or call sr.compress, before making the optimizer."
            )
        self.optimizer, self.every = optimizer, every
        self.min_rank, self.max_rank, self.distributed = min_rank, max_rank, distributed
        self._steps = 0
        self._histories = {name: _History() for name in self._layers}
        self._evidence: dict[str, Evidence] = {}
        self._watch()

    def ranks(self) -> dict[str, int]:
        """``{layer name: rank}``."""
        return {name: layer.rank for name, layer in self._layers.items()}

    @torch.no_grad()
    def step(self) -> bool:
        """Count a training step, and return whether any layer was resized."""
        self._steps += 1
        before = self.ranks()
        if self._steps % self.every == 0:
            grouped = (
                dist.is_available() and dist.is_initialized() and self.distributed is not False
            )
            for name, evidence in self._evidence.items():
                evidence.close(dist.group.WORLD if grouped else None)
                with without_autocast(evidence.activity.device):
                    self._decide(evidence, self._histories[name])
            self._evidence = {}
        self._watch()
        return self.ranks() != before

    def state_dict(self) -> dict[str, Any]:
        """The state to save beside the model's and the optimizer's."""
        histories = {name: asdict(history) for name, history in self._histories.items()}
        return {"format_version": 1, "steps": self._steps, "histories": histories}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from ``state_dict()``. Load the model first, so that its layers have their size."""
        if state["format_version"] > 1:
            raise ValueError(
                "This RankScheduler was saved by a later release; upgrade torch-specrank."
            )
        self._histories = {name: _History(**state["histories"][name]) for name in self._layers}
        self._steps = state["steps"]
        while self._evidence:
            self._evidence.popitem()[1].close(None)
        self._watch()

    def _watch(self) -> None:
        if not self._evidence and self.every - self._steps % self.every <= _WINDOW:
            self._evidence = {name: Evidence(layer) for name, layer in self._layers.items()}
        for evidence in self._evidence.values():
            evidence.half = self._steps % 2

    def _decide(self, evidence: Evidence, history: _History) -> None:
        layer = evidence.layer
        up, down = layer.up.float().clone(), layer.down.flatten(1).float().clone()
        if not (layer.up.requires_grad and up.isfinite().all() and down.isfinite().all()):
            return
        outputs, variances = _output_spectrum(up, down, evidence.activity)
        rank = max(_used_rank(up, down, outputs, variances, history), self.min_rank)
        room = min(self.max_rank or layer.full_rank, layer.full_rank) - layer.rank
        missing = _missing_directions(up, down, evidence.gradients, min(room, max(layer.rank, 4)))
        if len(missing):
            # Growth right after a shrink means that it went too far. Don't repeat that.
            if history.dropped:
                history.droppable = history.dropped / 4
            grow(layer, self.optimizer, missing)
        history.dropped = 0.0
        if not len(missing) and rank < layer.rank:
            history.dropped = float(variances[rank:].sum() / variances.sum().clamp_min(1e-30))
            shrink(layer, self.optimizer, outputs[:, :rank])
        history.up, history.down, history.variances = up, down, variances


def _output_spectrum(up: Tensor, down: Tensor, activity: Tensor) -> tuple[Tensor, Tensor]:
    """Directions ``(outputs, rank)`` and shares of the output, on white inputs if none was seen."""
    activity = activity if activity.any() and len(activity) == len(down) else down @ down.T
    basis, triangle = torch.linalg.qr(up.double())
    variances, turn = torch.linalg.eigh(triangle @ activity.double() @ triangle.T)
    variances = variances.flip(0).clamp_min(0)
    return (basis @ turn.flip(1)).float(), variances / variances.sum().clamp_min(1e-300)


def _used_rank(up: Tensor, down: Tensor, outputs: Tensor, shares: Tensor, history: _History) -> int:
    """How many leading directions to keep."""
    values, tails = shares.tolist(), shares.flip(0).cumsum(0).flip(0).tolist()
    if history.up is None or history.down is None or history.variances is None:
        return len(values)
    now = outputs.T @ up @ down
    before = outputs.T @ history.up.to(up) @ history.down.to(down)
    size, change = now.norm(dim=1), (now - before).norm(dim=1)
    moving = ((change > _MOVING * size) | (size < _FADING * before.norm(dim=1))).tolist()
    gaps = [step.rank for step in steps_between(values, 1e-30) if step.is_gap]
    above_noise = max(
        (rank for rank in gaps if rank <= LARGEST_RANK_SHARE * len(values)), default=None
    )
    for rank, tail in enumerate(tails):
        if tail > history.droppable or tail > 1.2 * float(history.variances[rank:].sum()):
            continue  # too much to lose, or still being learnt
        gap = values[rank - 1] / max(values[rank], 1e-30) if rank else 0.0
        noise_bulk = rank == above_noise and len(values) - rank >= 8 and gap >= 2
        if tail <= _NEGLIGIBLE or (noise_bulk and moving[rank]):
            return rank
        if tail <= _SMALL and (noise_bulk or gap >= _GAPS[not moving[rank]]):
            return rank
    return len(values)


def _missing_directions(up: Tensor, down: Tensor, gradients: Tensor, most: int) -> Tensor:
    """Input directions ``(k, fan_in)`` in which the gradient has signal outside both factors."""
    if most <= 0 or not gradients.flatten(1).any(1).all():
        return down[:0]
    left, right = torch.linalg.qr(up).Q, torch.linalg.qr(down.T).Q
    outside = gradients - left @ (left.T @ gradients)
    outside = outside - outside @ right @ right.T
    # The halves share the signal, so their difference is the noise of the mini-batches.
    signal, noise = outside[0] + outside[1], outside[0] - outside[1]
    level = max(_OVER_NOISE * float(randomized_svd(noise, 1)[1]), 1e-5 * float(gradients.norm()))
    _, values, directions = randomized_svd(signal, most)
    count = int((values > level).sum())
    if count:
        # Noise in a finite training set is the same in both halves, but its spectrum is flat.
        freedom = min(signal.shape) - len(down)
        count = min(count, int(estimate_rank(signal, psd=False, n_samples=freedom)))
    return directions[:count]
