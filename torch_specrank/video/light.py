"""A scene's light, as a few principal components of the gain that it puts on the mean picture.

Light multiplies, and lamps add up, so the gains of ``k`` lamps span ``k`` dimensions (Belhumeur and
Kriegman, 1998). Objects hide parts of each light that is seen. So a few lights are remembered with
their gaps, and each cell's loadings are fitted to those in which it was seen (Wiberg, 1976).
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.factorisations import eigenvectors
from ..rules.criterion import Capped
from ..streaming.adaptive_rank import AdaptiveRank
from ..streaming.stateful import Stateful
from ..streaming.warnings import silent_on_precision
from .filters import box, step

MAX_RANK = 16
_CELL = 2  # pixels; light is measured in such squares
_LIGHTS = 20  # that are remembered
_VISIBLE = 2.5  # levels, as a root mean square; a fainter component changes no mask
DARK = 4.0  # levels added to a picture, since black says nothing of the light
_REACH = 5  # cells from which the light behind an object is taken
_NEIGHBOURS = 0.5  # together they weigh as much as this many looks at the cell itself
_GUESS = 0.01  # and so much does a gain that was filled in
_MOST_DOUBT = 10.0
_ROUNDED = 0.1  # levels; even a fixed rank takes no fainter component
_THINNING = 5  # every so many cells are enough to compare lights


class Light(Stateful):
    """The lights that a scene was seen in, and their components."""

    gains: Tensor  # (lights, C, h, w)
    seen: Tensor  # (lights, 1, h, w): the share of each gain that was seen, and not filled in
    weights: Tensor  # how often each light was there, less with each half-life; 0 is a free place
    loadings: Tensor  # (1 + most, C, h, w): the mean gain, and the components
    doubt: Tensor  # (h, w): the largest leverage of a light; 1 / n if it was seen n times there
    current_rank: Tensor

    def __init__(self, shape: tuple[int, int, int], rank: int | None, device: torch.device) -> None:
        super().__init__(device)
        self.fixed_rank, most = rank, MAX_RANK if rank is None else rank
        cells = (shape[0], *(math.ceil(side / _CELL) for side in shape[1:]))
        count = max(_LIGHTS, most + 2) if most else 1
        self.add_state("gains", (count, *cells), torch.float32)
        self.add_state("seen", (count, 1, *cells[1:]), torch.float32)
        self.add_state("weights", (count,), torch.float32)
        self.add_state("loadings", (1 + most, *cells), torch.float32)
        self.add_state("doubt", cells[1:], torch.float32)
        self.add_state("current_rank", (), torch.int64)
        self.gains[0] = self.seen[0] = self.weights[0] = self.loadings[0] = 1

    @property
    def rank(self) -> int:
        return int(self.current_rank) if self.fixed_rank is None else self.fixed_rank

    def fade(self, half_lives: float) -> None:
        self.weights.mul_(0.5**half_lives).mul_(step(self.weights, _GUESS / 10))

    def learn(
        self, frame: Tensor, expected: Tensor, looks: Tensor, mean: Tensor, noise: Tensor
    ) -> None:
        """Add a frame's light. ``looks`` ``(1, h, w)`` is the weight of each of its cells.

        Where that is 0, the ``expected`` background stands in, changed as its surroundings are.
        Cells whose ``noise`` ``(H, W)`` is visible, as water is, have less say in the components.
        """
        seen, expected, ground = cells(reflecting(torch.stack([frame, expected, mean])))
        pair = box(torch.stack([seen, expected]) * looks, _REACH).add_(expected, alpha=_GUESS)
        lit = (expected * pair[0] / pair[1]).lerp_(seen, step(looks))
        free = self._free_place(ground)
        self.gains[free], self.seen[free] = lit / ground, step(looks)
        self.weights[free] = looks.max().clamp_min(_GUESS)
        self._estimate(ground, cells(noise[None]).div_(_VISIBLE**2).clamp_min_(1).rsqrt_())

    def _free_place(self, ground: Tensor) -> int:
        """If there is none, the two lights that are most alike become one (Ward, 1963)."""
        weights = self.weights
        if not weights[free := int(weights.argmin())]:
            return free
        rows = _departures(
            self.gains.flatten(1)[:, ::_THINNING] * ground.flatten()[::_THINNING], weights
        )
        gram = rows @ rows.T
        distances = gram.diag()[:, None] + gram.diag() - 2 * gram
        costs = distances / (1 / weights[:, None] + 1 / weights)
        kept, free = divmod(int(costs.fill_diagonal_(math.inf).argmin()), len(weights))
        weights[kept] += weights[free]
        for planes in (self.gains, self.seen):
            planes[kept].lerp_(planes[free], weights[free] / weights[kept])
        return free

    def _estimate(self, ground: Tensor, clarity: Tensor) -> None:
        """Find the rank and the components of the lights, and fill in what was hidden of them."""
        used = self.weights.nonzero()[:, 0]
        gains, weights = self.gains[used], self.weights[used]
        looks = self.seen[used] * weights[:, None, None, None]
        rows = _departures((gains * ground).flatten(1), weights).view_as(gains)
        design = F.pad(self._scores(rows * clarity, weights), (1, 0), value=1.0)
        rows, shares = rows.div_(ground), weights / weights.sum()
        trust = looks + _GUESS * shares[:, None, None, None]
        loadings, leverage = _regressed(design, rows, trust, _NEIGHBOURS / weights.sum())
        misfit = torch.tensordot(design, loadings, 1).sub_(rows)
        loadings[0] += torch.tensordot(shares, gains, 1)
        self.gains[used] = gains.addcmul_(misfit, _GUESS / (looks + _GUESS)).clamp_min_(0)
        self.loadings[: len(loadings)] = loadings
        self.doubt.copy_(leverage.clamp_max_(_MOST_DOUBT) * (len(loadings) > 1))
        self.current_rank.fill_(len(loadings) - 1)

    def _scores(self, rows: Tensor, weights: Tensor) -> Tensor:
        """The lights' principal scores ``(lights, rank)``, of unit variance."""
        weighted = rows.flatten(1)[:, ::_THINNING] * weights.sqrt()[:, None]
        variances, mixes = eigenvectors(weighted @ weighted.T / weighted.shape[1])
        scores, deviations = mixes / weights.sqrt()[:, None], variances.clamp_min(0).sqrt()
        if self.fixed_rank is not None:
            rank = min(self.fixed_rank, int((deviations > _ROUNDED).sum()))
        # Much weight makes a variance large, though no single light shows the component.
        elif rank := int(((scores * deviations).abs().amax(0) > _VISIBLE).sum()):
            rank = min(self._found_rank(mixes * deviations), rank)
        return scores[:, : min(rank, len(weights) - 1)] * weights.sum().sqrt()

    def _found_rank(self, lights: Tensor) -> int:
        """Of lights in their own coordinates, which are few. Free places count as no change."""
        count, rule = len(self.weights), Capped("signal", MAX_RANK, _VISIBLE**2)
        tracker = AdaptiveRank(count, rule=rule, device=lights.device, dtype=lights.dtype)
        tracker.warnings = silent_on_precision()
        tracker.update(F.pad(lights, (0, count - len(lights)) * 2) * math.sqrt(count))
        return int(tracker.rank)


def _departures(lights: Tensor, weights: Tensor) -> Tensor:
    """Of rows from their mean, but for a gain and an offset, which may be the camera's own."""
    usual = weights @ lights / weights.sum()
    plain = F.normalize(torch.stack([usual - usual.mean(), torch.ones_like(usual)]))
    rows = lights - usual
    return rows.addmm_(rows @ plain.T, plain, alpha=-1)


def _regressed(
    design: Tensor, rows: Tensor, trust: Tensor, pooled: Tensor
) -> tuple[Tensor, Tensor]:
    """Each cell's weighted least squares of ``rows`` on ``design``, and the largest leverage.

    The normal equations of its neighbours join its own, with the weight ``pooled``.
    """
    terms, products = design.shape[1], (design[:, :, None] * design[:, None]).flatten(1)
    sums = torch.tensordot(products.T, trust[:, 0], 1), torch.tensordot(design.T, rows * trust, 1)
    normal, moments = (each.addcmul_(box(each, _REACH), pooled) for each in sums)
    inverse = torch.linalg.inv_ex(normal.flatten(1).T.unflatten(1, (terms, terms))).inverse
    inverse = inverse.flatten(1).T.reshape(terms, terms, 1, *rows.shape[2:])
    return (inverse * moments).sum(1), torch.tensordot(products, inverse.flatten(0, 2), 1).amax(0)


def cells(planes: Tensor) -> Tensor:
    """Means over squares of ``(..., H, W)``."""
    size = [math.ceil(side / _CELL) for side in planes.shape[-2:]]
    flat = planes.reshape(1, -1, *planes.shape[-2:])
    return F.interpolate(flat, size, mode="bilinear").view(*planes.shape[:-2], *size)


def reflecting(pictures: Tensor) -> Tensor:
    return pictures.clamp_min(0).add_(DARK)
