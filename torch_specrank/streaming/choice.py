"""The rank of a sketched covariance.

A sketch shows too little of the spectrum for ``estimate_rank``'s rule, but it knows what that
rule doesn't: the number of samples, and so how far white noise reaches. The logic runs on the few
dozen values as Python floats, where tensor operations would cost more than the update.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from ..spectral.gaps import clear_gap
from .increment import Weights

# A component joins the rank at the first margin, and leaves it only under the second.
_NOISE_MARGINS = (1.4, 1.2)
_DECAY_MARGINS = (1.05, 0.9)
# Without a gap, a component counts if it stands this far above the mean of those after it ...
_OVER_MEAN = 3.0
# ... and reaches the knee, a share of the top, or holds a share of all the variance left.
_KNEE = 0.1
_SHARE_OF_REST = 0.05
_UNSETTLED = 4  # the last directions of a sketch read too low


def noise_edge(features: int, weights: Weights) -> float:
    """The largest eigenvalue of unit white noise under exponentially decaying row weights.

    It is the minimum of the inverse Stieltjes transform; with equal weights, Marchenko and
    Pastur's ``(1 + sqrt(features / samples)) ** 2``.
    """
    oldest = min(max(2 * weights.squares / weights.total - 1, 0.0), 1 - 1e-6)
    aspect = features / weights.total

    def inverse(u: float) -> float:
        return (aspect + math.log1p((1 - oldest) * u / (1 - u)) / (1 - oldest)) / u

    return min(inverse(1 / (1 + 1.5**-k)) for k in range(-30, 30))


@dataclass
class Spectrum:
    """The leading eigenvalues of a covariance, descending."""

    values: list[float]
    trace: float
    features: int
    weights: Weights
    floor: float
    lost: float

    @cached_property
    def rests(self) -> list[float]:
        """The variance of each component together with all those after it."""
        outside = max(self.trace - sum(self.values), 0.0) * (len(self.values) < self.features)
        return list(accumulate(reversed(self.values), initial=outside))[:0:-1]

    @cached_property
    def live(self) -> int:
        return sum(value > self.floor for value in self.values)

    @cached_property
    def over_noise(self) -> list[float]:
        """Each value over the edge that it and those after it would have as white noise."""
        samples = self.weights.total**2 / self.weights.squares

        def reach(used: int) -> float:
            rows, columns = math.sqrt(max(samples - 1 - used, 0.5)), math.sqrt(self.features - used)
            tracy_widom = (1 / rows + 1 / columns) ** (1 / 3) / (rows + columns)
            return float((1 + columns / rows) ** 2 * (1 + 2 * tracy_widom))

        equal_weights = (1 + math.sqrt(self.features / samples)) ** 2
        unequal = noise_edge(self.features, self.weights) / equal_weights
        return [
            self.values[j] * (self.features - j) / (self.rests[j] * reach(j) * unequal)
            for j in range(self.live)
        ]

    def above_noise(self, margin: float) -> int:
        return max((j + 1 for j, ratio in enumerate(self.over_noise) if ratio > margin), default=0)

    def above_median_noise(self) -> int:
        """Gavish and Donoho's optimal threshold, which takes the median value for noise."""
        samples = max(self.weights.rows - 1, 1)
        size = min(samples, self.features)
        aspect = size / max(samples, self.features)
        factor = 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
        if size // 2 < len(self.values):
            median = self.values[size // 2]
        else:
            median = (self.rests[-1] - self.values[-1]) / (size - len(self.values))
        return self.above(factor**2 * median)

    def automatic(self) -> tuple[int, int]:
        """The least and the greatest rank that the spectrum supports."""
        low, high = map(self._automatic, _NOISE_MARGINS, _DECAY_MARGINS)
        return min(low, high), high

    def _gap(self, most: int) -> int:
        """The rank at the lowest gap that isn't an artefact of the sketch, or 0."""
        if len(self.values) < self.features:
            most = min(most, len(self.values) - _UNSETTLED)
        while rank := clear_gap(self.values, self.floor, self.features, most):
            if self.values[rank - 1] - self.values[rank] > self.lost:
                return rank
            most = rank - 1
        return 0

    def _automatic(self, noise_margin: float, decay_margin: float) -> int:
        signals = self.above_noise(noise_margin)
        if signals == self.live < min(len(self.values), 0.7 * self.features):
            return signals
        gap = self._gap(signals)
        if not gap and signals == self.live < len(self.values):
            return signals  # a few zeros make a gap if nothing else does
        # Real noise is coloured, and stands above the white edge far down the spectrum.
        rank = gap
        for j in range(gap, signals):
            value, rest = self.values[j] / decay_margin, self.rests[j]
            needed = (
                _SHARE_OF_REST * rest if gap else min(_SHARE_OF_REST * rest, _KNEE * self.values[0])
            )
            if value >= max(needed, _OVER_MEAN * (rest - self.values[j]) / (self.features - j)):
                rank = j + 1
        # Where just a few values remain above the noise, that noise is white and they are signal.
        return (
            signals
            if signals <= min(rank + 4, len(self.values) - _UNSETTLED) and rank == gap
            else rank
        )

    def plateau(self) -> int:
        """The sketch's width if it ends on signal that has hardly decayed, else 0.

        A wider sketch may then find the gap. A tail of coloured noise never ends, and isn't chased.
        """
        width = len(self.values)
        ends_on_signal = self.above_noise(_NOISE_MARGINS[0]) > width - _UNSETTLED
        outside = (self.rests[-1] - self.values[-1]) / max(self.features - width, 1)
        flat = self.values[-_UNSETTLED:][0] > 0.55 * self.values[width // 2]
        return (
            width if ends_on_signal and flat and self.values[-_UNSETTLED:][0] > 3 * outside else 0
        )

    def above(self, threshold: float) -> int:
        return sum(value > max(threshold, self.floor) for value in self.values)

    def holding(self, share: float, power: int) -> int:
        """The smallest rank with this share of the sum of the eigenvalues to ``power``."""
        if not self.live:
            return 0
        terms = [value**power for value in self.values]
        outside = self.features - len(terms)
        level = (self.rests[-1] - self.values[-1]) / max(outside, 1)
        target = share * (sum(terms) + outside * level**power) * (1 - 1e-6)
        return min(sum(held < target for held in accumulate(terms)) + 1, self.live)
