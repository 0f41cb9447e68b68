"""From one layer's evidence to the directions that it could drop, and those that it lacks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..layers.adapters import Adapter
from ..operators.deterministic import running_sum
from ..operators.factorisations import eigenvectors, pseudo_inverse
from ..operators.precision import cast_as, widened
from ..rules.gaps import LARGEST_RANK_SHARE, steps_between
from .gradient_signal import GradientSignal
from .gradient_statistics import Factors, GradientStatistics

# Directions are unused if they hold a negligible share of the output's variance, or a small one
# under a gap. Gaps are ratios of variances; a tail that still moves needs only the smaller.
_NEGLIGIBLE = 1e-4
_SMALL = 0.1
_GAPS = (4.0, 64.0)
_MOVING = 0.2
_FADING = 0.98
# On real tasks few directions are ever certain, yet spare ones speed up the learning. A layer
# whose gradient has structure holds this many times the directions in use, while that is cheap.
_SPARE = 8
_SPARE_LENGTH = 2.0  # times the others', so that late and weak directions catch up
_CHEAP = 0.2  # of the dense layer's parameters
_NARROW = 16  # outputs, too few to show structure; such a layer is cheap at any rank
_MEMORY = 3  # decisions for which structure counts
# It gives up only a weak tail: under a wide gap, or where it is not cheap.
_WEAK = 0.01
_WIDE_GAP = 30.0
_SLACK = 1.25  # so that a layer at the limit doesn't go back and forth
_RENEWAL = 1.25  # of a promise, at each decision


@dataclass
class History:
    """What one layer's last decisions leave for the next."""

    up: Tensor | None = None
    down: Tensor | None = None
    variances: Tensor | None = None
    #: The share of variance that the last shrink dropped, until a later decision confirms it.
    dropped: float = 0.0
    droppable: float = 0.75
    #: For how many more decisions the gradient counts as structured.
    structured: int = 0
    #: Whether to go without spare directions, as after they stayed under a wide gap.
    is_settled: bool = False
    #: What one more direction would be worth, as a share of the weakest one.
    promise: float = 1.0

    def note(self, proposal: "Proposal", rank: int) -> None:
        """Take the rank that was decided on."""
        # Growth right after a shrink means that it went too far. Don't repeat that.
        if rank > len(proposal.worth) and self.dropped:
            self.droppable = self.dropped / 4
        self.dropped = float(proposal.shares[rank:].sum())
        # Nor bid high for a direction that was just given up.
        if 0 < rank < len(proposal.worth) and proposal.worth[rank - 1]:
            self.promise = proposal.worth[rank] / proposal.worth[rank - 1]
        self.promise = min(_RENEWAL * self.promise, 1.0)


@dataclass
class Proposal:
    """Keep the first ``keep`` of ``outputs``, or all of them and add ``missing``."""

    #: ``(outputs, rank)``, by falling share of the output's variance.
    outputs: Tensor
    shares: Tensor
    #: How far the loss depends on each, in units that all layers of a model share.
    worth: list[float]
    promise: float
    keep: int
    #: Input directions ``(k, fan_in)``.
    missing: Tensor


@dataclass(frozen=True)
class Limits:
    least: int
    most: int
    #: Whether another layer's gradient has structure, which a narrow layer goes by.
    others_structured: bool


def propose(
    layer: Factors, statistics: GradientStatistics, history: History, limits: Limits
) -> Proposal:
    """A rank within ``limits``, unless the layer's is outside them already."""
    up, down = layer.up.float().clone(), layer.down.flatten(1).float().clone()
    outputs, variances = _output_spectrum(up, down, statistics.activity)
    shares = variances / variances.sum().clamp_min(1e-300)
    mix = pseudo_inverse(up) @ outputs
    sensitivity = (statistics.sensitivity @ mix * mix).sum(0) / statistics.rows.clamp_min(1)
    worth = variances * widened(sensitivity)
    signal = GradientSignal(up, down, statistics)
    room, is_narrow = max(limits.most - layer.rank, 0), len(up) <= _NARROW
    certain = signal.certain_count(min(room, max(layer.rank, 4)))
    rank = layer.rank + certain if certain else _used_rank(up, down, outputs, shares, history)
    is_structured = limits.others_structured if is_narrow else signal.is_structured(beyond=certain)
    history.structured = (
        _MEMORY if is_structured and not is_narrow else max(history.structured - 1, 0)
    )
    history.is_settled &= not certain
    if is_structured or history.structured:
        # The dense layer beside an adapter carries every direction already.
        history.is_settled |= isinstance(layer, Adapter)
        rank = _with_spare(layer, rank, room if is_structured else certain, shares, history)
    keep, missing = min(max(rank, limits.least), layer.rank), signal.directions(rank - layer.rank)
    missing *= _SPARE_LENGTH if len(missing) > certain else 1
    history.up, history.down, history.variances = up, down, shares
    return Proposal(outputs, shares, worth.tolist(), history.promise, keep, missing)


def _with_spare(layer: Factors, needed: int, room: int, shares: Tensor, history: History) -> int:
    """The rank for a structured gradient, where a plain one would have ``needed``."""
    outputs, fan_in = len(layer.up), layer.fan_in
    if outputs <= _NARROW:
        return max(needed, layer.rank + (0 if history.is_settled else room))
    tails = running_sum(shares.flip(0), 0)
    in_use, strong = (int((tails > limit).sum()) for limit in (_NEGLIGIBLE, _WEAK))
    if strong <= needed < layer.rank and shares[needed - 1] >= _WIDE_GAP * shares[needed]:
        history.is_settled = True
        return needed
    cheap = int(_CHEAP * outputs * fan_in / (outputs + fan_in))
    wanted = min(in_use if history.is_settled else _SPARE * max(in_use, 1), cheap)
    if needed > layer.rank or wanted > layer.rank:
        return max(needed, min(wanted, layer.rank + room), layer.rank)
    if history.up is None or layer.rank <= _SLACK * wanted:
        return layer.rank
    return max(int((tails > min(_WEAK, history.droppable)).sum()), wanted)


def _output_spectrum(up: Tensor, down: Tensor, activity: Tensor) -> tuple[Tensor, Tensor]:
    """Directions ``(outputs, rank)`` and variances of the output, or of the weight if it is 0."""
    activity = activity if activity.any() else down @ down.T
    basis, triangle = torch.linalg.qr(widened(up))
    variances, turn = eigenvectors(triangle @ widened(activity) @ triangle.T)
    return cast_as(basis @ turn, up), variances.clamp_min(0)


def _used_rank(up: Tensor, down: Tensor, outputs: Tensor, shares: Tensor, history: History) -> int:
    """How many leading directions to keep."""
    values, tails = shares.tolist(), running_sum(shares.flip(0), 0).flip(0).tolist()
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
