"""The result of :func:`estimate_rank`."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..density.spectral_density import SpectralDensity
from ..legacy import upgraded
from ..operators.precision import full_precision
from ..rules.auto import has_noise_under
from ..rules.criterion import NAMED_RULES
from ..rules.spectrum import Spectrum
from .solution import Answer, Solution
from .wording import advice_for, advice_for_time_series, sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-4


class Gap(NamedTuple):
    """A stretch of the spectrum without any singular value.

    Attributes:
        rank: how many lie at or above ``high``.
        low: where it starts.
        high: where it ends.
    """

    rank: int
    low: float
    high: float


class RankEstimate:
    """A rank, and how sure it is, as :func:`estimate_rank` returns it.

    Tensors have the matrix's batch shape and device.

    Attributes:
        rank: the estimate, as int64. ``int(estimate)`` gives it for a single matrix.
        question: what was counted: the rule's name, or ``"tolerance"``, ``"energy"`` or
            ``"variance"``.
        size: how many singular values there are.
        matvecs: products of the working operator with one vector; 0 for a dense solver.

    Example:
        >>> estimate = sr.estimate_rank(torch.diag(torch.tensor([5.0, 4, 0, 0, 0])))
        >>> estimate
        Rank 2 of 5 (exact), in a gap at singular value 1. That counts the main components.
        >>> estimate.gaps
        [Gap(rank=2, low=0.0, high=4.0)]
    """

    _sharp: Solution | None = None

    def __init__(
        self,
        solution: Solution,
        question: str,
        batch_shape: tuple[int, ...],
        dtype: torch.dtype,
        matvecs: int = 0,
        whole: bool = False,
        device: torch.device | None = None,
        are_neighbours_alike: Callable[[], bool] | None = None,
    ) -> None:
        """``whole`` says that the solution holds every value as it is, so that any rule applies.

        ``are_neighbours_alike`` is asked for the advice.
        """
        # The eigenvectors would keep the Krylov basis alive.
        self._solution = Solution(solution.answers, solution.spectra, solution.scale)
        self._sharper, self._are_neighbours_alike = solution.sharper, are_neighbours_alike
        self._dtype, self._device = dtype.to_real(), device or solution.scale.device
        self._shape, self._whole = batch_shape, whole
        self.question, self.size, self.matvecs = question, solution.spectra[0].length, matvecs
        self.rank = self._tensor(solution.ranks)

    def _tensor(self, values: list[Any], dtype: torch.dtype | None = None) -> Tensor:
        return torch.tensor(nested(values, self._shape), dtype=dtype, device=self._device)

    def _sharpest(self) -> Solution:
        """With the least values too, unless the matrix has been overwritten since."""
        while self._sharper is not None:
            sharp = None
            with suppress(ValueError), full_precision(self._device):
                sharp = self._sharper.run()
            if sharp is not None and _are_of_one_matrix(sharp, self._solution):
                self._sharper, self._sharp, sharp.sharper = sharp.sharper, sharp, None
            else:
                self._sharper, self._whole = None, False
        return self._sharp or self._solution

    def _field(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        return self._tensor([getattr(answer, name) for answer in self._solution.answers], dtype)

    @cached_property
    def count(self) -> Tensor:
        """The rank before rounding."""
        return self._field("amount", self._dtype)

    @cached_property
    def interval(self) -> tuple[Tensor, Tensor]:
        """``(low, high)``, which holds the count above the threshold at 95%.

        Both equal ``rank`` where the singular values were resolved one by one.
        """
        return self._field("low"), self._field("high")

    @cached_property
    def threshold(self) -> Tensor:
        """The singular value above which the count is taken."""
        scale = self._solution.scale
        levels = scale.unit.new_tensor([[answer.threshold] for answer in self._solution.answers])
        return scale.to_singular(levels).reshape(self._shape).to(self._dtype).to(self._device)

    @cached_property
    def has_gap(self) -> Tensor:
        """Whether the threshold lies in a clear gap of the spectrum."""
        return self._tensor(list(map(_lies_in_gap, self._solution.answers, self._solution.spectra)))

    @cached_property
    def converged(self) -> Tensor:
        """False where the budget, or the precision, ran out first."""
        return self._field("converged")

    @cached_property
    def reason(self) -> Any:
        """Where the threshold came from, such as ``"gap"`` or ``"knee"``; nested like the batch."""
        return nested([answer.reason for answer in self._solution.answers], self._shape)

    @cached_property
    def ranks(self) -> dict[str, Tensor]:
        """The rank by each named rule, if one of them was asked for and a dense solver ran."""
        spectra = self._sharpest().spectra if self.question in NAMED_RULES else []
        if not (self._whole and spectra):
            return {}
        ranks = {
            name: self._tensor([each.above(rule(each, 1.0).threshold) for each in spectra])
            for name, rule in NAMED_RULES.items()
        }
        return ranks | {self.question: self.rank.clone()}  # a tie may have been broken otherwise

    @cached_property
    def advice(self) -> list[str]:
        """Which of ``center``, ``scale``, ``n_samples`` and ``autocorrelated`` may help."""
        members = zip(self._solution.spectra, self._solution.answers, strict=True)
        names = {name for each, answer in members for name in advice_for(each, answer.reason)}
        if self._are_neighbours_alike and self._are_neighbours_alike():
            names.update(map(advice_for_time_series, self._solution.spectra))
        return sorted(names if self.question in NAMED_RULES else names - {"n_samples"})

    @cached_property
    def gaps(self) -> list[Any]:
        """Every :class:`.Gap` seen, clear or not; nested like the batch."""
        solution, members = self._sharpest(), []
        scale = solution.scale
        for spectrum, unit, power in zip(solution.spectra, scale.units, scale.powers, strict=True):
            gaps, root = (step for step in spectrum.steps if step.is_gap), 1 / power
            members.append([Gap(g.rank, unit * g.below**root, unit * g.above**root) for g in gaps])
        return list(nested(members, self._shape))

    @cached_property
    def density(self) -> SpectralDensity:
        """The density of the singular values, from the same products."""
        solution = self._solution if self._solution.spectra[0].is_whole else self._sharpest()
        measure, scale = solution.spectra[0].bulk.density, solution.scale
        shape, of = self.rank.shape, "singular value"
        return SpectralDensity(measure, scale, shape, self._dtype, of, self._device)

    def plot(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Draw the density, with the threshold and its gap.

        Args:
            ax: the Matplotlib axes to draw into; by default those of a new figure.
            index: which member of the flattened batch.

        Returns:
            The axes.
        """
        from ..figures.spectra import plot_estimate

        return plot_estimate(self, ax, index=index)

    def plot_probes(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Draw each probe's count and their running average.

        Args:
            ax: the Matplotlib axes to draw into; by default those of a new figure.
            index: which member of the flattened batch.

        Returns:
            The axes.
        """
        from ..figures.spectra import plot_probes

        return plot_probes(self, ax, index=index)

    def __getstate__(self) -> dict[str, Any]:
        # Only the public fields are saved, so that a pickle outlives the solvers' own classes.
        lazy = [name for name, kind in vars(RankEstimate).items() if type(kind) is cached_property]
        return {
            name: getattr(self, name) for name in ("rank", "question", "size", "matvecs", *lazy)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    def __int__(self) -> int:
        if self.rank.numel() != 1:
            raise TypeError(f"This holds {self.rank.numel()} ranks; read them from .rank.")
        return int(self.rank)

    __index__ = __int__

    def __repr__(self) -> str:
        return sentence(self)


def _are_of_one_matrix(first: Solution, second: Solution) -> bool:
    """By each member's top value and sum, which any change to the matrix would move."""

    def facts(of: Solution) -> list[float]:
        members = zip(of.spectra, of.scale.units, of.scale.powers, strict=True)
        return [
            unit * value ** (1 / power)
            for spectrum, unit, power in members
            for value in (spectrum.values[0], spectrum.trace)
        ]

    pairs = zip(facts(first), facts(second), strict=True)
    return all(math.isclose(a, b, rel_tol=_ROUNDING) for a, b in pairs)


def _lies_in_gap(answer: Answer, spectrum: Spectrum) -> bool:
    gap = spectrum.gap_at(answer.threshold)
    return answer.reason == "zeros" or (gap is not None and has_noise_under(gap, spectrum))


def nested(members: list[Any], shape: tuple[int, ...]) -> Any:
    """One item for each member of a batch, in lists of the batch's shape."""
    for extent in reversed(shape):
        members = [members[start : start + extent] for start in range(0, len(members), extent)]
    return members[0]
