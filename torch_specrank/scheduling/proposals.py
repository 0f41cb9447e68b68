"""From one layer's evidence to what its directions are worth, and to those that it lacks."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.adapters import Adapter
from ..legacy import upgraded
from ..operators.factorisations import eigenvalues, eigenvectors, orthonormal_columns
from ..operators.precision import cast_as, hosted, widened
from ..rules.gaps import steps_between
from ..rules.noise import optimal_threshold
from .gradient_statistics import Factors, GradientStatistics, rank_cost

_LEAST_PRICE = 0.03  # a direction that is worth this share of the price may stay
_TAIL = 0.25  # of a sketch's values stand out of it on a real task; of a low-rank map's, fewer
_LEAST_OUTSIDE = 0.05  # a layer whose outputs span all but this share of the gradient is complete
_SPARE_LENGTH = 2.0  # times the others', so that late and weak directions catch up
_GAINING = 1.2  # times their last share of the worth: such directions are still being learnt
_DAMPING = 0.1  # of the mean sensitivity; an output that is fitted exactly has none of its own
_BAND = 8  # directions
_OVER_NOISE = 1.25  # of a sketch's singular value, to be certain
_ROUNDING = 1e-5  # of the whole sketch
_ZERO, _DROP = 1e-5, 100  # an exact rank ends in a drop by 100, to under 1e-5 of the top value
_VANISHED = 1e-8  # of the peak of the squared gradients: the rest is the rounding of an exact fit
_NARROW = 16  # outputs, too few to show where the noise lies


@dataclass
class History:
    """What one layer's last decision leaves for the next."""

    #: That of each direction that it had then.
    worth: tuple[float, ...] = ()
    #: The most that it may drop, as a share of its worth: less than it has had to take back.
    droppable: float = 1.0
    #: The largest sum of squared gradients in a window.
    peak: float = 0.0

    def note(self, proposal: "Proposal") -> None:
        if proposal.is_lacking and (dropped := _share(self.worth, len(proposal.worth))):
            self.droppable = dropped / 4
        self.worth, self.peak = proposal.worth, max(self.peak, proposal.energy)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))


class Proposal(NamedTuple):
    """Keep the first ``keep`` directions; or all of them, and add some that are ``missing``."""

    #: The weight is ``outputs @ mixes @ down``, with the directions in falling order of worth.
    outputs: Tensor
    mixes: Tensor
    #: What the loss would rise by without each, in a unit that all layers of a model share.
    worth: tuple[float, ...]
    keep: int
    #: Input directions ``(k, fan_in)``, and whether any of them is certain.
    missing: Tensor
    is_lacking: bool
    #: For a budget: what it asks for each direction, what it bids for one more, and how many it
    #: won't give up for another layer's sake.
    asks: list[float]
    bid: float
    reserved: int
    #: The window's sum of squared gradients.
    energy: float


class Limits(NamedTuple):
    least: int
    most: int
    has_budget: bool


def propose(
    layer: Factors, statistics: GradientStatistics, history: History, limits: Limits
) -> Proposal:
    """A rank within ``limits``, unless the layer's is outside them already."""
    missing, certain = _missing_directions(layer, statistics)
    energy = float(statistics.sensitivity.diagonal().sum())
    if energy < _VANISHED * history.peak:
        missing, certain = missing[:0], 0
    rank, earlier, shown = layer.rank, history.worth, len(missing)
    is_spanned = _outside_share(statistics, rank) < _LEAST_OUTSIDE
    is_complete = shown == certain or is_spanned or _has_exact_rank(statistics, rank)
    # A complete layer's gradient is noise or its own error, which says nothing of what matters.
    is_weighted = limits.has_budget or not is_complete
    outputs, mixes, worth = _directions_by_worth(layer, statistics, is_weighted)

    def is_gaining(start: int) -> bool:
        return _share(worth, start) > _GAINING * _share(earlier, start)

    # The price is what a direction's parameters would be worth as average ones of a dense layer.
    price = sum(worth) * rank_cost(layer) / (len(layer.up) * layer.fan_in)
    paying, staying = (sum(each >= part * price for each in worth) for part in (1, _LEAST_PRICE))
    has_tail = shown >= _TAIL * statistics.sketches.shape[1]
    # The dense layer beside an adapter carries every direction already.
    spare = shown if has_tail and not isinstance(layer, Adapter) else 0
    if is_complete:
        wanted, allowed = 0, min(staying, _above_jitter(worth, paying))
    elif limits.has_budget:
        wanted = allowed = rank + spare
    else:
        wanted = paying + spare
        allowed = max(wanted + shown // 4, staying)
        missing = missing * (_SPARE_LENGTH if wanted - rank > certain else 1)
    missing = missing[: max(min(max(certain, wanted - rank), limits.most - rank), 0)]
    starts = (k for k in range(allowed, rank) if _share(worth, k) <= history.droppable)
    keep = next((start for start in starts if not is_gaining(start)), rank)
    keep = rank if len(missing) else max(keep, limits.least)

    # One window of steps is noisy, so a trade must be good by the last two.
    asks = [*map(max, worth, earlier), *worth[len(earlier) :]]
    bid = min([*worth, *earlier[: rank + 1]], default=math.inf)
    reserved = rank if rank and is_gaining(rank - 1) else limits.least
    return Proposal(outputs, mixes, worth, keep, missing, certain > 0, asks, bid, reserved, energy)


def _share(worth: tuple[float, ...], start: int) -> float:
    return sum(worth[start:]) / (sum(worth) or 1.0)


def _above_jitter(worth: tuple[float, ...], paying: int) -> int:
    """Noisy steps keep unused directions alive, as a band of like values under a gap."""
    floor = _ROUNDING**2 * sum(worth)  # inputs that never vary leave directions of no worth
    gaps = (step.rank for step in steps_between(list(worth), floor) if step.is_gap)
    return next((rank for rank in gaps if paying <= rank <= len(worth) - _BAND), len(worth))


def _outside_share(statistics: GradientStatistics, rank: int) -> float:
    """Of the squared gradient of the outputs, what lies outside the span of ``up``."""
    energies = statistics.sensitivity.diagonal()
    outside = energies[rank:].mean() * (len(statistics.basis) - rank)
    return float(outside / (outside + energies[:rank].sum()))


def _has_exact_rank(statistics: GradientStatistics, rank: int) -> bool:
    """Whether one call's gradient ends in a drop to zero, as that of a map without noise does.

    Over a window it seems to have a tail, but only because the factors move.
    """
    values = eigenvalues(hosted(statistics.first_sensitivity[rank:, rank:]))
    values = values[: int(statistics.first_rows)]
    values = values.clamp_min(torch.finfo(values.dtype).eps * values[:1])
    return bool(((values[1:] < _ZERO * values[:1]) & (values[:-1] > _DROP * values[1:])).any())


def _directions_by_worth(
    layer: Factors, statistics: GradientStatistics, is_weighted: bool
) -> tuple[Tensor, Tensor, tuple[float, ...]]:
    """The first three fields of a :class:`Proposal`.

    To second order, a change ``Δ`` of the weight costs ``tr(G Δ A Δᵀ)``, where ``A`` and ``G`` are
    the second moments of the input and of the output's gradient (Martens and Grosse, 2015). So the
    best way to a lower rank is the SVD of ``G^½ W A^½``, whose squared values are the worth.
    Unless it ``is_weighted``, ``G`` is taken to be the same in all directions.
    """
    basis, _, activity, sensitivity, rows = map(widened, statistics[:5])
    span, triangle = torch.linalg.qr(widened(layer.up))
    overlap, level = basis.T @ span, sensitivity.diagonal().mean().clamp_min(1e-200)
    fisher = overlap.T @ sensitivity @ overlap * is_weighted
    fisher.diagonal().add_(level * (_DAMPING if is_weighted else 1))
    root = torch.linalg.cholesky(fisher, upper=True)
    whitened = root @ triangle
    worth, turn = eigenvectors(whitened @ activity @ whitened.T / rows)
    outputs = span @ torch.linalg.solve_triangular(root, turn, upper=True)
    lengths, like = outputs.norm(dim=0), statistics.basis
    mixes = turn.T @ whitened * lengths[:, None]
    worth = worth.clamp_min(0) * (layer.scaling**2 if isinstance(layer, Adapter) else 1)
    return cast_as(outputs / lengths, like), cast_as(mixes, like), tuple(worth.tolist())


def _missing_directions(layer: Factors, statistics: GradientStatistics) -> tuple[Tensor, int]:
    """Inputs that the gradient pulls at outside both factors, and how many of them are certain.

    They stand out of the sketch's spectrum (Gavish and Donoho, 2014), as noise on the targets
    doesn't. A certain one also exceeds the batches' noise, the difference of the two halves.
    """
    sketches, known = statistics.sketches, orthonormal_columns(layer.down.flatten(1).float().T)
    first, second = sketches - sketches @ known @ known.T
    total, noise = first + second, first - second
    short, long = sorted((len(total), layer.fan_in - layer.rank))
    if short <= 0:
        return sketches[0, :0], 0
    values, vectors = eigenvectors(widened(total) @ widened(total).T)
    white = optimal_threshold(float(values[short // 2]), short / long) * (len(layer.up) > _NARROW)
    count = int((values > max(white, float(_ROUNDING * sketches.norm()) ** 2)).sum())
    is_certain = values[:count] > _OVER_NOISE**2 * float(eigenvalues(hosted(noise @ noise.T))[0])
    directions = vectors[:, :count].T @ widened(total) * values[:count, None].rsqrt()
    return cast_as(directions, sketches), int(is_certain.sum() * (first.any() & second.any()))
