"""What every solver starts from, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..density.measure import Measure
from ..operators.base import ColumnMoments, Matrix
from ..operators.hermitian import Scale
from ..rules.batched import UNDECIDED, evident_ranks
from ..rules.criterion import Criterion
from ..rules.noise import Diagonals, Sampling
from ..rules.spectrum import Bulk, Choice, Reason, Spectrum
from .deferred import Deferred

Item = TypeVar("Item")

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


class PerMember(Sequence[Item]):
    """An item for each member of a batch, made when it is first read."""

    def __init__(self, batch: int, make: Callable[[int], Item]) -> None:
        self._members, self._make = range(batch), cache(make)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, member: Any) -> Any:
        return self._make(self._members[member])


@dataclass
class Solution:
    answers: Sequence[Answer]
    spectra: Sequence[Spectrum]
    scale: Scale
    #: The leading eigenvectors ``(batch, size, at most n)``, if the solver has them.
    vectors: Callable[[int], Tensor] | None = None
    #: The same with the least values, if the answer did without them, or rounding has lost them.
    sharper: "Deferred[Solution] | None" = None
    #: The answers' counts, where those are known before the answers are.
    counts: list[int] | None = None

    @property
    def ranks(self) -> list[int]:
        return self.counts or [round(answer.amount) for answer in self.answers]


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
            self._of_data = Diagonals(moments.squares)
            self._sums = torch.linalg.vector_norm(moments.sums, dim=-1).tolist()
        elif matrix.hermitian:
            self._is_data = [False] * matrix.batch  # such as a Hessian, which has no samples
        elif matrix.is_data:
            self._rows = matrix.samples or self._rows
        if stated and 1 in scale.powers and (diagonal := matrix.diagonal()) is not None:
            self._of_covariance = Diagonals(diagonal)

    def spectra(
        self, values: list[list[float]], floors: list[float], density: Callable[[], Measure]
    ) -> list[Spectrum]:
        bulk = Bulk(density)
        return [
            self.spectrum(member, own, floor, bulk)
            for member, (own, floor) in enumerate(zip(values, floors, strict=True))
        ]

    def spectrum(self, member: int, values: list[float], floor: float, bulk: Bulk) -> Spectrum:
        return Spectrum(values, self._length, floor, self._sampling(member, floor), bulk, member)

    def evident_ranks(self, values: Tensor, floors: Tensor) -> list[int]:
        """By ``rule="auto"``, for tables that are sampled as the first is."""
        first, columns = self._sampling(0, float(floors[0])), self._of_data
        if not (columns and first and all(self._is_data)):
            return [UNDECIDED] * len(values)
        total, ranks = columns.extent[:, :1], evident_ranks(values, floors, first, columns)
        of_means = total.new_tensor(self._sums)[:, None] ** 2 / self._rows
        is_alike = (of_means <= _CENTERED * total / self._length) == first.centered
        is_plain = columns.are_plain((floors * self.scale.unit**2)[:, 0])
        return ranks.where(is_alike[:, 0] & is_plain, UNDECIDED).tolist()

    def _sampling(self, member: int, floor: float) -> Sampling | None:
        is_data, unit = self._is_data[member], self.scale.units[member]
        freedom = self._rows if is_data else self._stated
        if not freedom:
            return None
        sampling = Sampling(freedom, self._features, stretch=self._stretch)
        if is_data and self._of_data:
            sampling.take_columns(self._of_data.of_member(member), unit * unit, floor)
            if sampling.trace:
                sampling.of_means = (self._sums[member] / unit) ** 2 / self._rows
                sampling.centered = sampling.of_means <= _CENTERED * sampling.trace / self._length
        elif self._of_covariance:
            sampling.take_columns(self._of_covariance.of_member(member), unit, floor)
        sampling.freedom = min(max(freedom - sampling.centered, 1), self._stated or freedom)
        if self.criterion.stream_weights:
            sampling.take_stream(self.criterion.stream_weights[member])
        if self.criterion.autocorrelation:
            sampling.take_autocorrelation(self.criterion.autocorrelation[member])
        return sampling
