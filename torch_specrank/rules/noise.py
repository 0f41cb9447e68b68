"""How high noise reaches in the spectrum of so many samples of so many columns."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .autocorrelation import Autocorrelation

_EDGE_POINTS = 16
_STREAM_CAUTION = 3.0  # more than for one matrix, since a stream looks at its noise again and again
_CONSTANT = 1e-6  # of the median variance: what centring in float32 may leave of a constant column
_EQUAL = 1.01  # the largest variance over the mean


class Weights(NamedTuple):
    """Of a stream's rows: the sum of their weights, the sum of the squares, and their number."""

    total: float
    squares: float
    rows: int

    @property
    def bessel_factor(self) -> float:
        """``W² / (W² - Σw²)``, from a weighted mean of squares to a sample variance."""
        freedom = self.total**2 - self.squares
        return self.total**2 / freedom if freedom > 0 else 1.0


class Variances(NamedTuple):
    """The diagonal of a Gram matrix or a covariance, in any unit, with its sum and extremes."""

    batch: "Diagonals"
    member: int
    total: float
    least: float
    largest: float

    @property
    def columns(self) -> Tensor:
        return self.batch.on_host[self.member]


class Diagonals:
    """A batch's, whose edges cost no more together than one does."""

    def __init__(self, diagonals: Tensor) -> None:
        self.diagonals = diagonals
        #: ``(batch, 3)``: the sum, the least and the largest entry.
        self.extent = torch.stack([diagonals.sum(-1), diagonals.amin(-1), diagonals.amax(-1)], -1)
        self._extents = self.extent.tolist()
        self._edges: dict[float, list[float]] = {}

    @cached_property
    def on_host(self) -> Tensor:
        """One copy for all members, so that none waits for a device."""
        return self.diagonals.cpu()

    def of_member(self, member: int) -> Variances:
        return Variances(self, member, *self._extents[member])

    def are_plain(self, floors: Tensor) -> Tensor:
        """Which members ``(batch,)`` surely have no column that is constant, or under a floor."""
        total, least, _ = self.extent.unbind(-1)
        return least * self.diagonals.shape[-1] > floors.maximum(2 * _CONSTANT * total)

    def edges(self, samples: float) -> list[float]:
        """``min of 1/u + sum(v / (1 - v u)) / samples`` for ``0 < u < 1``, where ``max v = 1``.

        That is Dobriban and Owen's deterministic parallel analysis. The minimum lies between
        those for one column and for equal ones, where a coarse grid finds it to 0.1%.
        """
        if samples not in self._edges:
            shares = (self.diagonals / self.extent[:, 2:]).float()[..., None]
            ends = (-0.5 * math.log(samples), 0.5 * math.log(shares.shape[1] / samples))
            u = torch.linspace(*ends, _EDGE_POINTS, device=shares.device).neg().sigmoid()
            sums = shares.reciprocal().sub(u).reciprocal_().sum(1)
            self._edges[samples] = (1 / u + sums / samples).amin(-1).tolist()
        return self._edges[samples]


@dataclass
class Sampling:
    """The rows and columns behind a spectrum."""

    #: Rows, less the one that centring uses up.
    freedom: int
    #: Columns that are not constant.
    features: int
    variances: Variances | None = None
    #: Their sum in the spectrum's units.
    trace: float | None = None
    centered: bool = False
    #: The part of the trace that the column means account for.
    of_means: float = 0.0
    #: As many equal rows as would give the same noise; fewer than ``freedom`` if weights differ.
    effective: float | None = None
    #: How much higher than that many equal rows unequal weights or missing entries lift an edge.
    stretch: float = 1.0
    #: Tracy-Widom scales added to an edge. Noise passes two about once in a hundred times.
    caution: float = 2.0
    is_autocorrelated: bool = False

    def take_columns(self, variances: Variances, unit: float, floor: float) -> None:
        """Count the columns that vary: above ``floor``, which is in ``unit``, and beside others."""
        if not (0 < variances.total < math.inf and 0 < unit < math.inf):
            return
        self.variances, self.trace = variances, variances.total / unit
        if variances.least <= max(floor * unit, 2 * _CONSTANT * variances.total) / self.features:
            least = (_CONSTANT * variances.columns.median()).clamp_min(floor * unit / self.features)
            self.features = max(int((variances.columns > least).sum()), 1)

    def take_stream(self, weights: Weights, is_cautious: bool = True) -> None:
        """The rows are a stream's, which are centred and have these ``weights``."""
        self.centered = True
        self.caution = _STREAM_CAUTION if is_cautious else self.caution
        effective, rows = weights.total**2 / (weights.squares or 1), weights.rows  # Kish
        if 0 < effective < (1 - 1e-9) * rows:
            self.effective = effective - 1
            self.stretch = _stretch_of_decay(self.features, effective, effective / rows)

    def take_autocorrelation(self, found: Autocorrelation) -> None:
        self.effective, self.is_autocorrelated = self.samples / found.time, True
        self.stretch *= found.stretch

    @property
    def largest_share(self) -> float:
        """Of the variance, in one column."""
        columns = self.variances
        return 1 / self.features if columns is None else columns.largest / columns.total

    @property
    def is_scaled(self) -> bool:
        """Whether the columns that vary have one variance, as those of a correlation matrix do."""
        return self.variances is not None and self.largest_share * self.features <= _EQUAL

    @property
    def samples(self) -> float:
        return max(self.freedom if self.effective is None else self.effective, 0.5)

    def _sides(self, used: int) -> tuple[float, float]:
        return max(self.samples - used, 0.5) ** 0.5, max(self.features - used, 1) ** 0.5

    def allowance(self, used: int = 0, caution: float | None = None) -> float:
        """The factor from the edge of infinite noise to one that this noise hardly passes."""
        rows, columns = self._sides(used)
        tracy_widom: float = (1 / rows + 1 / columns) ** (1 / 3) / (rows + columns)  # Johnstone
        return self.stretch * (1 + (self.caution if caution is None else caution) * tracy_widom)

    def white_edge(self, trace: float, used: int = 0, caution: float | None = None) -> float:
        """Marchenko and Pastur's edge, for the ``trace`` that ``used`` components leave."""
        rows, columns = self._sides(used)
        return trace * (1 / rows + 1 / columns) ** 2 * self.allowance(used, caution)

    def independent_edge(self, trace: float, caution: float | None = None) -> float:
        """The top eigenvalue if the columns kept their variances but were independent."""
        if self.variances is None or self.trace is None:
            return self.white_edge(trace, 0, caution)
        edge = self.variances.batch.edges(self.samples)[self.variances.member]
        return edge * self.largest_share * self.trace * self.allowance(0, caution)


def optimal_threshold(median: float, aspect: float) -> float:
    """Gavish and Donoho's eigenvalue threshold, which takes the ``median`` for white noise."""
    return median * (0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) ** 2


@lru_cache(maxsize=64)
def _stretch_of_decay(features: int, effective: float, share: float) -> float:
    """``Sampling.stretch`` for decaying weights, whose ``effective`` rows are this ``share``.

    If the oldest row weighs ``exp(-2 z)``, the share is ``tanh(z) / z``, which is inverted here to
    5%. The edge is the minimum of the inverse Stieltjes transform.
    """
    oldest = min(math.exp(-2 * math.sqrt((1 - share) * (1 + 2 * share)) / share), 1 - 1e-6)
    total = effective * (1 + oldest) / 2

    def inverse(u: float) -> float:
        return (features / total + math.log1p((1 - oldest) * u / (1 - u)) / (1 - oldest)) / u

    edge = min(inverse(1 / (1 + 1.5**-k)) for k in range(-30, 30))
    return edge / (1 + math.sqrt(features / effective)) ** 2
