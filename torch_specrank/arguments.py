"""Checks of the arguments that many entry points share."""

import inspect
import math
import operator
import os
from contextlib import suppress
from typing import Any, SupportsIndex, TypeAlias, overload

import numpy as np

from . import __version__

Seed: TypeAlias = "int | np.integer[Any] | np.random.RandomState | np.random.Generator"
_LIBRARIES = ("torch_specrank.", "torch.", "sklearn.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown; choose one of {listed}.")


@overload
def checked_count(name: str, value: SupportsIndex, least: int = 1) -> int: ...
@overload
def checked_count(name: str, value: SupportsIndex | None, least: int = 1) -> int | None: ...
def checked_count(name: str, value: SupportsIndex | None, least: int = 1) -> int | None:
    """``None``, or a plain integer of at least ``least``. A rank's tensor or estimate is one."""
    if value is None:
        return None
    is_flag = isinstance(value, bool) or "bool" in str(getattr(value, "dtype", ""))
    with suppress(TypeError):
        if not is_flag and (count := operator.index(value)) >= least:
            return count
    raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")


def as_seed(seed: Seed) -> int:
    """A plain integer. A NumPy generator gives one draw, as it does in scikit-learn."""
    if isinstance(seed, np.random.RandomState | np.random.Generator):
        return int.from_bytes(seed.bytes(4), "little")
    if not isinstance(seed, int | np.integer):
        raise TypeError(f"A seed is an integer or a NumPy RandomState, but got {seed!r}.")
    return int(seed)


def host_memory() -> int:
    """In bytes; plenty where the system doesn't tell."""
    known = hasattr(os, "sysconf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**40


def caller_level() -> int:
    """The ``stacklevel`` of the user's own code."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    return level


def check_half_life(half_life: float | None) -> None:
    if half_life is not None and not 0 < half_life < math.inf:
        raise ValueError(f"half_life must be a positive number or None, but is {half_life}.")


def check_format(owner: object, own: int, saved: int, release: str | None) -> None:
    """Refuse what was ``saved`` in a newer format than ``owner``'s, by a ``release`` if known."""
    if saved > own:
        writer = f"torch-specrank {release}" if release else "a later release"
        raise ValueError(
            f"This {type(owner).__name__} was saved by {writer} in format {saved}, and "
            f"{__version__} reads up to format {own}; upgrade torch-specrank."
        )
