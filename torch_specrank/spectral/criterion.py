"""What the caller wants counted."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

import torch
from torch import Tensor

from .working import Scale

Rule = Literal["auto", "valley", "midpoint", "slope", "weights"]
Method = Literal["auto", "kpm", "lanczos", "block", "exact"]


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown; choose one of {listed}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but ``None`` or an integer of at least ``least``."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")


@dataclass(frozen=True)
class Criterion:
    atol: float | None = None
    rtol: float | None = None
    energy: float | None = None
    variance: float | None = None
    rule: Rule = "auto"
    n_samples: int | None = None

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, get_args(Rule))
        check_count("n_samples", self.n_samples)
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
    def uses_rule(self) -> bool:
        return not self.has_tolerance and self.share is None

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
