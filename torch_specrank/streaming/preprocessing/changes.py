"""``detect_changes=True``: whether the recent rows fall into a before and an after.

A component that came is empty before, and one that went is empty after. What the components have
not learnt yet raises the residuals after. Each is a likelihood-ratio test over the place of the
split, and counts only if most rows on either side bear it out, which a few outliers can't.
"""

import math

import torch
from torch import Tensor

from ...operators.deterministic import median_along, running_sum
from ...operators.factorisations import eigenvectors
from ...operators.precision import gram_error, squared, widened
from .outliers import SubspaceModel

#: Components that are watched at most. Either side needs more rows than that.
MOST_WATCHED = 96
LEAST_SIDE, _SPARE_ROWS, _SIDE_GROWTH, _MARGIN = 20, 8, 1.2, 3
# The log-likelihood ratio that stationary rows don't reach, and more for each direction searched.
_EVIDENCE, _EVIDENCE_A_DIRECTION = 20.0, 1.25
# The least ratios of variance that are a change: of a component, and of all the residuals.
_COMPONENT_RATIO, _RESIDUAL_RATIO = 4.0, 1.5
_MEDIAN_SQUARE = 0.455  # of a standard normal


def find_change(deviations: Tensor, model: SubspaceModel) -> int | None:
    """The index of the first of ``deviations`` ``(n, features)`` after a change."""
    if len(deviations) < 2 * LEAST_SIDE:
        return None
    scores = deviations @ model.basis.mH
    energies = widened(squared(deviations - scores @ model.basis).sum(-1))
    floor = gram_error(scores.dtype) * float(model.variances.sum()) + 1e-200
    whitened = widened(scores * model.variances.rsqrt())
    found = _by_components(whitened, gram_error(scores.dtype)) if len(model.basis) else None
    return _by_residuals(energies.add_(floor).log_()) if found is None else found


def _by_components(scores: Tensor, ridge: float) -> int | None:
    """By the extreme ratios of the sides' variances over all directions (Roy's largest root)."""
    count, rank = scores.shape
    least = max(LEAST_SIDE, rank + _SPARE_ROWS)
    if count < 2 * least:
        return None
    steps = int(math.log((count - least) / least, _SIDE_GROWTH)) + 1
    splits = [count - int(least * _SIDE_GROWTH**step) for step in range(steps)]
    ridges = ridge * torch.eye(rank, dtype=scores.dtype, device=scores.device)
    values, vectors = eigenvectors(scores.mH @ scores + count * ridges)
    whitening = vectors * values.rsqrt()

    def contrasts(splits: list[int]) -> tuple[Tensor, Tensor]:
        """Directions, by the share of their energy that lies after each split, descending."""
        later = torch.stack([scores[at:].mH @ scores[at:] + (count - at) * ridges for at in splits])
        shares, turns = eigenvectors(whitening.mH @ later @ whitening)
        return shares, whitening @ turns

    shares, directions = contrasts(splits)
    needed = _EVIDENCE + _EVIDENCE_A_DIRECTION * rank
    for end in (-1, 0):  # a component that went, and one that came
        ratios = [
            share / max(1 - share, 1e-30) * at / (count - at)
            for share, at in zip(shares[:, end].tolist(), splits, strict=True)
        ]
        evidence = [
            _evidence(r, at, count - at, rank) for r, at in zip(ratios, splits, strict=True)
        ]
        best = max(range(steps), key=evidence.__getitem__)
        if evidence[best] < needed:
            continue
        turned = scores @ directions[best]
        start = _likeliest_start(squared(turned), splits[best])
        sides = turned[:start, end], turned[start:, end]
        if min(map(len, sides)) < LEAST_SIDE:
            continue
        before, after = (float(_typical(squared(side))) for side in sides)
        ratio = min(ratios[best], after / before, key=lambda each: abs(math.log(each + 1e-30)))
        rows = (len(side) / max(map(_correlation_time, sides, (2, 2))) for side in sides)
        is_large = not 1 / _COMPONENT_RATIO < ratio < _COMPONENT_RATIO
        if is_large and _evidence(ratio, next(rows), next(rows), rank) >= needed:
            # An old row among the new ones hides its own direction, and would stay as a component.
            split = min(start + _MARGIN, count - rank - 1)
            return _likeliest_start(squared(scores @ contrasts([split])[1][0]), split)
    return None


def _evidence(ratio: float, before: float, after: float, rank: int) -> float:
    """The log-likelihood ratio of two variances against one.

    Searching ``rank`` directions for the emptiest takes as many rows from that side.
    """
    ratio, lost = max(ratio, 1e-30), rank - 1
    before, after = (before, after - lost) if ratio < 1 else (before - lost, after)
    if min(before, after) <= 0:
        return 0.0
    pooled = (before + after * ratio) / (before + after)
    return ((before + after) * math.log(pooled) - after * math.log(ratio)) / 2


def _likeliest_start(squares: Tensor, split: int) -> int:
    """Given each direction's variance on either side of a rough ``split``."""
    before, after = _typical(squares[:split]), _typical(squares[split:])
    gains = (squares * (1 / before - 1 / after) + (before / after).log()).sum(-1)
    return len(squares) - 1 - int(running_sum(gains.flip(0), 0).argmax())


def _typical(squares: Tensor) -> Tensor:
    """The variance by the median, which a few rows from the other side don't move."""
    return median_along(squares, 0)[0].clamp_min(1e-200) / _MEDIAN_SQUARE


def _by_residuals(levels: Tensor) -> int | None:
    """By a rise in the mean of the logarithms of the residuals' energies."""
    count, levels = len(levels), levels - levels.mean()
    places = torch.arange(1, count, dtype=levels.dtype, device=levels.device)
    contrasts = -running_sum(levels, 0)[:-1] * (count / (places * (count - places))).sqrt()
    start = int(contrasts.argmax()) + 1
    sides = levels[:start], levels[start:]
    if min(map(len, sides)) < LEAST_SIDE:
        return None
    before, after = (float(median_along(side, 0)) for side in sides)
    if after - before < math.log(_RESIDUAL_RATIO):
        return None
    within = sum(float(side.var(correction=0)) * len(side) for side in sides)
    time = max(map(_correlation_time, sides, (1, 1)))
    evidence = count / time * math.log1p(float(contrasts.max()) ** 2 / max(within, 1e-30)) / 2
    return start if evidence >= _EVIDENCE else None


def _correlation_time(series: Tensor, power: int) -> float:
    """The rows that are worth one, for a mean of the values to ``power``, if they are AR(1)."""
    series = series - series.mean()
    total = float(squared(series).sum())
    alike = float(torch.vdot(series[:-1], series[1:]).abs()) / total if total else 0.0
    return (1 + alike**power) / (1 - alike**power)
