"""A covariance's spectrum on the host, as the rules read it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...density.quadrature import GaussMeasure
from ...operators.hermitian import Scale
from ...rank.solution import Solution
from ...rules.autocorrelation import Autocorrelation
from ...rules.noise import Sampling, Variances
from ...rules.spectrum import Bulk, Spectrum
from ..weights import Weights

#: The last of a few leading eigenvalues read too low.
UNSETTLED = 4
#: Of the mean: what centring leaves of constant rows.
OFFSET_ERROR = 1e-12
_CPU = torch.device("cpu")


class Hindsight(NamedTuple):
    """What a stream's past tells the rules, beside its covariance."""

    #: Whether it has looked at the same noise before, and may again.
    is_cautious: bool
    autocorrelation: Autocorrelation | None


@dataclass
class Summary:
    """One stream's. The values are weighted means of squares."""

    spectrum: Spectrum
    #: From the values to sample variances.
    scale: Scale
    #: What an iterative solver found, in its own units. The spectrum is then the PCA's.
    run: Solution | None = None
    matvecs: int = 0
    #: Whether the values beyond the spectrum's own can't be known.
    is_sketch: bool = False

    @staticmethod
    def of(
        values: list[float],
        columns: Variances,
        weights: Weights,
        floor: float,
        hindsight: Hindsight,
        lost: float = 0.0,
    ) -> "Summary":
        """From leading ``values``, each of which may have ``lost`` that much."""
        features, floor = len(columns.columns), max(floor, 1e-300)
        sampling = Sampling(weights.rows - 1, features)
        sampling.take_columns(columns, 1.0, floor)
        sampling.take_stream(weights.total, weights.squares, hindsight.is_cautious)
        if hindsight.autocorrelation:
            sampling.take_autocorrelation(hindsight.autocorrelation)
        size = min(weights.rows - 1, sampling.features)
        is_whole = len(values) > size or len(values) >= features
        assured = None
        if lost or len(values) < features:
            assured = [value - lost for value in (values if is_whole else values[:-UNSETTLED])]
        bulk = Bulk(partial(_density, values, columns.total, features, size))
        spectrum = Spectrum(values, features, floor, sampling, bulk, assured=assured)
        return Summary(spectrum, Scale([weights.unbiasing], [1.0], _CPU))

    def all_values(self) -> Tensor:
        """``(features,)``: the known ones, and a guess at the others."""
        measure = self.spectrum.bulk.density
        assert isinstance(measure, GaussMeasure)
        return measure.known[0]


def _density(values: list[float], trace: float, features: int, size: int) -> GaussMeasure:
    return GaussMeasure(features, None, completed(values, trace, features, size)[None])


def completed(values: list[float], trace: float, features: int, size: int) -> Tensor:
    """Leading ``values``, a guess with the right sum at the others up to ``size``, and zeros.

    The guess falls from the last known value as a power of the distance to the end.
    """
    known = torch.tensor(values, dtype=torch.float64, device=_CPU)
    outside, last, rest = max(size - len(values), 0), values[-1], max(trace - sum(values), 0.0)
    steps = torch.arange(outside, 0, -1, dtype=torch.float64, device=_CPU)
    power = max(last * outside / rest - 1, 0.0) if rest else math.inf
    # A power under 1 would crowd them at the top, so a band of noise gets a straight ramp.
    least = last * max(1 - power, 0) / (1 + min(power, 1))
    guesses = least + (last - least) * (steps / (outside + 1)) ** max(power, 1)
    return F.pad(torch.cat([known, guesses]), (0, features - len(values) - outside))
