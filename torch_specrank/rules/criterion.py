"""What the caller wants counted, and the one place that turns a spectrum into a threshold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from ..arguments import check_choice, checked_count
from ..operators.deterministic import running_sum
from ..operators.hermitian import Scale
from .auto import main_components
from .autocorrelation import Autocorrelation
from .breadth import Breadth
from .noise import Weights
from .numerical import not_zero
from .paper import PaperRule, paper_threshold
from .signal import above_the_noise
from .spectrum import Choice, Spectrum

Rule = Literal["auto", "signal", "numerical"] | PaperRule
NAMED_RULES: dict[str, Callable[[Spectrum, float], Choice]] = {
    "auto": main_components,
    "signal": above_the_noise,
    "numerical": not_zero,
}


@dataclass(frozen=True)
class Capped:
    """A named rule that counts at most ``most`` values, and none under ``least_value``."""

    rule: str
    most: int
    least_value: float

    def __call__(self, spectrum: Spectrum, margin: float) -> Choice:
        choice = NAMED_RULES[self.rule](spectrum, margin)
        beyond = spectrum.values[self.most] if self.most < len(spectrum.values) else 0.0
        cap = max(self.least_value * margin**3, beyond)
        return choice if choice.threshold >= cap else Choice(cap, "given")


@dataclass(frozen=True)
class Criterion:
    atol: float | None = None
    rtol: float | None = None
    energy: float | None = None
    variance: float | None = None
    rule: Rule | Capped | Breadth = "auto"
    n_samples: int | None = None
    #: Of each member's rows, if it is a stream's covariance.
    stream_weights: tuple[Weights, ...] | None = None
    #: Of each member's rows, if they are a time series.
    autocorrelation: tuple[Autocorrelation, ...] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.rule, Capped | Breadth):
            check_choice("rule", self.rule, (*NAMED_RULES, *get_args(PaperRule)))
        object.__setattr__(self, "n_samples", checked_count("n_samples", self.n_samples))
        for name, value in (("atol", self.atol), ("rtol", self.rtol)):
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {value}.")
        for name, value in (("energy", self.energy), ("variance", self.variance)):
            if value is not None and not 0 < value <= 1:
                raise ValueError(f"{name} is a share in (0, 1], such as 0.9, but is {value}.")
        given = {
            "atol/rtol": self.has_tolerance,
            "energy": self.energy is not None,
            "variance": self.variance is not None,
            f"rule={self.rule!r}": self.rule != "auto",
        }
        if sum(given.values()) > 1:
            names = " and ".join(name for name, is_given in given.items() if is_given)
            raise ValueError(f"{names} contradict each other: each sets the threshold. Give one.")

    @property
    def has_tolerance(self) -> bool:
        return self.atol is not None or self.rtol is not None

    @property
    def share(self) -> float | None:
        return self.energy if self.energy is not None else self.variance

    @property
    def question(self) -> str:
        """The rule's name, or ``"tolerance"``, ``"energy"`` or ``"variance"``."""
        if self.has_tolerance:
            return "tolerance"
        if self.share is not None:
            return "variance" if self.energy is None else "energy"
        return self.rule if isinstance(self.rule, str) else self.rule.rule

    @property
    def seeks_gap(self) -> bool:
        """Whether a gap anywhere in the spectrum could decide the rank."""
        return self.question in ("auto", "signal")

    def tolerance(self, scale: Scale, top: Tensor) -> Tensor:
        """The working eigenvalue ``(batch, 1)`` that ``atol`` and ``rtol`` stand for."""
        relative = (self.rtol or 0.0) ** scale.power * top
        return relative.maximum(((self.atol or 0.0) / scale.unit) ** scale.power)

    def exponent(self, scale: Scale) -> Tensor:
        """The power of the working eigenvalues whose sum the share is taken of."""
        return 2 / scale.power if self.energy is not None else torch.ones_like(scale.power)

    def informative(self, size: int) -> int:
        """How many eigenvalues are not zero merely for want of samples."""
        return min(size, self.n_samples or size)

    def choose(
        self, spectra: Sequence[Spectrum], scale: Scale, margin: float = 1.0
    ) -> list[Choice]:
        """The threshold of each member of a batch, by a rule or a tolerance.

        A share has none, since it may end among equal values; see :func:`rank_holding`.
        """
        if not isinstance(self.rule, str):
            return [self.rule(spectrum, margin) for spectrum in spectra]
        if self.question in NAMED_RULES:
            return [NAMED_RULES[self.rule](spectrum, margin) for spectrum in spectra]
        if self.has_tolerance:
            top = scale.unit.new_tensor([spectrum.values[:1] for spectrum in spectra])
            return [
                Choice(level, "given")
                for level in (margin * self.tolerance(scale, top))[:, 0].tolist()
            ]
        density = spectra[0].bulk.density
        levels = paper_threshold(density, self.question, max(each.size for each in spectra))
        found = (margin * levels[:, 0]).tolist()
        return [Choice(max(found[each.member], each.floor), "knee") for each in spectra]


def rank_holding(values: Tensor, target: Tensor, floor: Tensor) -> Tensor:
    """How many leading ``values`` it takes to reach ``target``; those at the floor add nothing."""
    short = (running_sum(values) < target * (1 - 1e-12)).sum(-1, keepdim=True)
    return (short + 1).minimum((values > floor).sum(-1, keepdim=True))
