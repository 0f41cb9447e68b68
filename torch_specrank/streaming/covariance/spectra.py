"""A covariance's eigenpairs on the device, and their description on the host for the rules."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...density.quadrature import GaussMeasure
from ...operators.hermitian import Scale
from ...operators.precision import HOST, squared
from ...rank.solution import Solution
from ...rules.autocorrelation import Autocorrelation
from ...rules.noise import Diagonals, Sampling, Weights
from ...rules.spectrum import Bulk, Spectrum
from ..state import Options, State, inverse, least_variance

#: The last of a few leading eigenvalues have not converged, and read too low.
UNSETTLED = 4
_CENTRING_ERROR = 1e-12  # of the mean: what centring in float64 may leave of constant rows


@dataclass
class Eigenpairs:
    """The leading ones of each stream, and what is known about the rest."""

    values: Tensor  # (..., count), descending, in float64
    basis: Tensor  # (..., at most count, features)
    variances: Tensor  # (..., features), in the rows' own units
    #: The diagonal of the matrix that was solved: the variances, or with ``scale`` ones and zeros.
    diagonal: Tensor
    floor: Tensor  # (...): a value under this may be rounding error
    lost: Tensor  # (...): each value may be too low by this much

    @staticmethod
    def of(
        state: State,
        scale: bool,
        values: Tensor,
        basis: Tensor,
        variances: Tensor,
        of_top: float,
        of_rows: float = 0.0,
    ) -> "Eigenpairs":
        """The floor is a share ``of_top`` of the top value, or ``of_rows`` of a row's energy."""
        mean, diagonal = state.running_mean, variances
        if scale:
            units = state.units(True, variances)
            mean, diagonal = mean * inverse(units), units.sign()
        floor = squared(mean).sum(-1) * max(of_rows, _CENTRING_ERROR**2)
        floor = floor.add(diagonal.sum(-1), alpha=of_rows).maximum(of_top * values[..., 0])
        floor = floor.clamp_min(least_variance(basis.dtype))
        return Eigenpairs(
            values.clamp_min(0), basis, variances, diagonal, floor, torch.zeros_like(floor)
        )

    @property
    def level(self) -> Tensor:
        """``(..., 1)``: the mean variance of the other directions."""
        outside = self.diagonal.shape[-1] - self.values.shape[-1]
        rest = self.diagonal.sum(-1, keepdim=True) - self.values.sum(-1, keepdim=True)
        return rest.clamp_min(0) * (1 / outside if outside else 0.0)


class Spectra:
    """Each stream's :class:`Spectrum`, made when it is asked for. They cost one wait in all.

    ``checks`` are further numbers that the host needs, and come along. If an iterative solver ran,
    its ``solution`` lends its density to the part of the spectrum under the ``pairs``.
    """

    def __init__(
        self,
        state: State,
        options: Options,
        pairs: Eigenpairs,
        checks: tuple[Tensor, ...] = (),
        solution: Solution | None = None,
        matvecs: int = 0,
    ) -> None:
        self.pairs, self.solution, self.matvecs = pairs, solution, matvecs
        own = [state.weight, state.squared_weight, state.rows_held, pairs.floor, pairs.lost]
        own += [state.trace, state.disputed_since]
        if options.autocorrelated:
            own += state.autocorrelation.clamp_min(1).unbind(-1)
        values, diagonal, numbers, *self.checks = state.fetch(
            pairs.values, pairs.diagonal, torch.stack(own, -1), *checks
        )
        self.values = values.reshape(-1, values.shape[-1])
        self.columns = Diagonals(diagonal.reshape(len(self.values), -1).clone())
        fields = numbers.view(-1, len(own)).T.tolist()
        self.weights = list(map(Weights, fields[0], fields[1], map(round, fields[2])))
        self.floors, self._lost, self.earlier_traces, self.disputed_since = fields[3:7]
        self.autocorrelations = list(map(Autocorrelation, *fields[7:])) if fields[7:] else None
        self._made: dict[tuple[int, bool], Spectrum] = {}

    def __len__(self) -> int:
        return len(self.values)

    def scale(self, stream: int) -> Scale:
        """From the values of a stream's spectrum to sample variances."""
        return Scale([self._unit(stream) * self.weights[stream].bessel_factor], [1.0], HOST)

    def spectrum(self, stream: int, is_cautious: bool = False) -> Spectrum:
        """A cautious one puts the edge of the noise higher, for those who look again and again."""
        if (stream, is_cautious) not in self._made:
            self._made[stream, is_cautious] = self._spectrum(stream, is_cautious)
        return self._made[stream, is_cautious]

    def all_values(self, stream: int) -> Tensor:
        """``(features,)``: the known values of :meth:`spectrum`, and a guess at the others."""
        own = self.spectrum(stream)
        return completed(own.values, own.trace, own.length, own.size)

    def _unit(self, stream: int) -> float:
        if self.solution is None:
            return 1.0
        return self.solution.scale.units[stream] / self.weights[stream].bessel_factor

    def _spectrum(self, stream: int, is_cautious: bool) -> Spectrum:
        unit, weights = self._unit(stream), self.weights[stream]
        own = self.columns.of_member(stream)
        values, floor = (self.values[stream] / unit).tolist(), self.floors[stream] / unit
        features = self.pairs.diagonal.shape[-1]
        sampling = Sampling(max(weights.rows - 1, 0), features)
        sampling.take_columns(own, unit, floor)
        sampling.take_stream(weights, is_cautious)
        if self.autocorrelations:
            sampling.take_autocorrelation(self.autocorrelations[stream])
        size, lost = min(sampling.freedom, sampling.features), self._lost[stream]
        bulk = Bulk(partial(_density, values, own.total / unit, features, size))
        spectrum = Spectrum(values, features, floor, sampling, bulk)
        if lost or len(values) < features:
            is_whole = len(values) > size or len(values) >= features
            spectrum.assured = [v - lost for v in (values if is_whole else values[:-UNSETTLED])]
        if self.solution is None:
            return spectrum
        # Subspace iteration doesn't converge within the noise, and leaves false gaps there.
        assured = spectrum.assured and spectrum.assured[: spectrum.above_noise()]
        theirs = self.solution.spectra[stream]
        gaps = [step for step in theirs.steps if step.rank > len(values) - UNSETTLED]
        return replace(
            spectrum, assured=assured, bulk=theirs.bulk, member=stream, sampled_gaps=gaps.copy
        )


def completed(values: list[float], trace: float, features: int, size: int) -> Tensor:
    """The leading ``values``, a guess at the others up to ``size``, and zeros up to ``features``.

    The guess falls from the last known value as a power of the distance to the end. The power is
    that for which all values add up to ``trace``.
    """
    known = torch.tensor(values, dtype=torch.float64, device=HOST)
    outside, last, rest = max(size - len(values), 0), values[-1], max(trace - sum(values), 0.0)
    steps = torch.arange(outside, 0, -1, dtype=torch.float64, device=HOST)
    power = max(last * outside / rest - 1, 0.0) if rest else math.inf
    # A power under 1 would crowd them at the top, so a band of noise gets a straight ramp.
    least = last * max(1 - power, 0) / (1 + min(power, 1))
    guesses = least + (last - least) * (steps / (outside + 1)) ** max(power, 1)
    return F.pad(torch.cat([known, guesses]), (0, features - len(values) - outside))


def _density(values: list[float], trace: float, features: int, size: int) -> GaussMeasure:
    return GaussMeasure(features, None, completed(values, trace, features, size)[None])
