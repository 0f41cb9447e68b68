"""What a layer's gradient holds outside both of its factors."""

from torch import Tensor

from ..operators.factorisations import orthonormal_columns
from ..rank.estimate import estimate_rank
from ..rank.svd import randomized_svd
from .gradient_statistics import GradientStatistics

_OVER_NOISE = 1.5  # of a gradient's singular value, to count as signal
_ROUNDING = 1e-5  # of the whole gradient
_LEADING = 4  # output directions of one half, which are looked for in the other
_OVER_CHANCE = 2.5  # white noise gives about 1, and networks on digits from 3 to 50


class GradientSignal:
    """Two independent halves of that part. They share the signal, and not the batches' noise."""

    def __init__(self, up: Tensor, down: Tensor, statistics: GradientStatistics) -> None:
        halves = statistics.gradients
        self._is_complete = bool(halves.flatten(1).any(1).all())
        self._floor = _ROUNDING * float(halves.norm())
        self._free_outputs, self._free_inputs = halves.shape[1], down.shape[1] - len(down)
        if not statistics.is_sketched:
            left = orthonormal_columns(up)
            halves = halves - left @ (left.T @ halves)
            self._free_outputs -= len(down)
        right = orthonormal_columns(down.T)
        self._halves = halves - halves @ right @ right.T

    def directions(self, count: int) -> Tensor:
        """The leading input directions ``(count, fan_in)``, or as many as there are."""
        count = max(min(count, self._free_outputs, self._free_inputs), 0)
        _, values, directions = randomized_svd(self._halves.sum(0), count)
        return directions[values > self._floor]

    def certain_count(self, most: int) -> int:
        """How many directions stand over the noise, up to ``most``."""
        most = min(most, self._free_outputs, self._free_inputs)
        if most <= 0 or not self._is_complete:
            return 0
        signal, noise = self._halves.sum(0), self._halves[0] - self._halves[1]
        level = max(_OVER_NOISE * float(randomized_svd(noise, 1)[1]), self._floor)
        count = int((randomized_svd(signal, most)[1] > level).sum())
        # Noise in a finite training set is the same in both halves, but its spectrum is flat.
        freedom = min(self._free_outputs, self._free_inputs)
        return count and min(count, int(estimate_rank(signal, psd=False, n_samples=freedom)))

    def is_structured(self, beyond: int) -> bool:
        """Whether both halves pull at the same few outputs, as noise on the targets doesn't.

        The first ``beyond`` directions are left out.
        """
        taken = randomized_svd(self._halves.sum(0), beyond)[0]
        halves, free = self._halves - taken @ (taken.T @ self._halves), self._free_outputs - beyond
        sizes = halves.square().sum((0, 2)).sqrt()
        if free <= _LEADING or not self._is_complete or sizes.norm() <= self._floor:
            return False
        # In like units, so that outputs which are merely noisier don't count.
        halves = halves / sizes.clamp_min(self._floor)[:, None]
        shares = [
            (randomized_svd(one, min(_LEADING, one.shape[1]))[0].T @ other).square().sum()
            / other.square().sum()
            for one, other in (halves, halves.flip(0))
        ]
        return bool(sum(shares) / 2 > _OVER_CHANCE * _LEADING / free)
