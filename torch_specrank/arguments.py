"""Checks of the arguments that many entry points share."""

from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = "int | np.integer[Any] | np.random.RandomState | np.random.Generator"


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


def as_seed(seed: Seed) -> int:
    """A plain integer. A NumPy generator gives one draw, as it does in scikit-learn."""
    if isinstance(seed, np.random.RandomState | np.random.Generator):
        return int.from_bytes(seed.bytes(4), "little")
    if not isinstance(seed, int | np.integer):
        raise TypeError(f"A seed is an integer or a NumPy RandomState, but got {seed!r}.")
    return int(seed)
