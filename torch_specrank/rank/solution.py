"""What every solver starts from, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.measure import Measure
from ..operators.base import ColumnMoments, Matrix
from ..operators.hermitian import Scale
from ..rules.criterion import Criterion
from ..rules.noise import Sampling, Variances
from ..rules.spectrum import Bulk, Choice, Reason, Spectrum

_CENTERED = 1e-4  # the means' energy, over an average eigenvalue; uncentred noise has about 1


class Answer(NamedTuple):
    """One matrix's count above ``threshold``, which is in the working operator's units."""

    amount: float
    low: int
    high: int
    threshold: float
    reason: Reason
    converged: bool = True

    @staticmethod
    def counted(spectrum: Spectrum, choice: Choice) -> "Answer":
        """A rank that was counted one eigenvalue at a time."""
        rank = spectrum.above(choice.threshold)
        return Answer(rank, rank, rank, *choice)

    @staticmethod
    def of_rank(spectrum: Spectrum, rank: int, reason: Reason = "given") -> "Answer":
        return Answer(rank, rank, rank, spectrum.threshold_after(rank), reason)


@dataclass
class Solution:
    answers: list[Answer]
    spectra: list[Spectrum]
    scale: Scale
    #: The leading eigenvectors ``(batch, size, at most n)``, if the solver has them.
    vectors: Callable[[int], Tensor] | None = None


class Summarizer:
    """Joins a solver's eigenvalues to what the matrix tells about its rows and columns."""

    def __init__(
        self,
        matrix: Matrix,
        criterion: Criterion,
        scale: Scale,
        moments: ColumnMoments | None = None,
    ) -> None:
        self.criterion, self.scale = criterion, scale
        self._length, self._stretch = min(matrix.rows, matrix.cols), matrix.noise_stretch
        self._rows, self._features = matrix.rows, matrix.cols
        self._is_data = [power == 2 for power in scale.powers]
        # A covariance of no more samples than features may have lost one to centring.
        stated = criterion.n_samples
        self._stated = stated and max(stated - (stated <= self._length and not matrix.is_data), 1)
        self._of_data = self._of_covariance = None
        if any(self._is_data) and (moments := moments or matrix.moments()):
            self._rows, self._features = moments.rows, moments.squares.shape[-1]
            self._of_data = Variances.of_batch(moments.squares)
            self._sums = torch.linalg.vector_norm(moments.sums, dim=-1).tolist()
        elif matrix.hermitian:
            self._is_data = [False] * matrix.batch  # such as a Hessian, which has no samples
        elif matrix.is_data:
            self._rows = matrix.samples or self._rows
        if stated and 1 in scale.powers and (diagonal := matrix.diagonal()) is not None:
            self._of_covariance = Variances.of_batch(diagonal)

    def spectra(
        self, values: list[list[float]], floors: list[float], density: Callable[[], Measure]
    ) -> list[Spectrum]:
        bulk = Bulk(density)
        return [
            Spectrum(own, self._length, floor, self._sampling(member, floor), bulk, member)
            for member, (own, floor) in enumerate(zip(values, floors, strict=True))
        ]

    def _sampling(self, member: int, floor: float) -> Sampling | None:
        is_data, unit = self._is_data[member], self.scale.units[member]
        freedom = self._rows if is_data else self._stated
        if not freedom:
            return None
        sampling = Sampling(freedom, self._features, stretch=self._stretch)
        if is_data and self._of_data:
            sampling.take_columns(self._of_data[member], unit * unit, floor)
            if sampling.trace:
                sampling.of_means = (self._sums[member] / unit) ** 2 / self._rows
                sampling.centered = sampling.of_means <= _CENTERED * sampling.trace / self._length
        elif self._of_covariance:
            sampling.take_columns(self._of_covariance[member], unit, floor)
        sampling.freedom = min(max(freedom - sampling.centered, 1), self._stated or freedom)
        if self.criterion.stream_weights:
            sampling.take_stream(*self.criterion.stream_weights)
        return sampling
