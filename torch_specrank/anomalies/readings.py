"""What a reading is worth: its last digit, and whether its sensor still moves."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_DIGITS = 4  # a finer one is a thousandth of the column's deviation, and tells nothing
_SINGLE = 2.0**-23  # rows may have passed through float32, whatever their type is now
# A sensor is stuck after so many times its longest normal run of repeats, and so many more.
_TIMES_LONGEST, _MORE_REPEATS = 4, 16


class Habits(NamedTuple):
    """Of the normal rows. The last of the ``longest_runs`` is that of whole rows."""

    coarsest_digits: Tensor
    usual_digits: Tensor
    longest_runs: Tensor


class Trail(NamedTuple):
    """Where the rows so far have ended. A value that isn't known is infinite."""

    last_values: Tensor
    last_digits: Tensor
    runs: Tensor

    @staticmethod
    def empty(like: Tensor) -> "Trail":
        unknown = torch.full_like(like, math.inf)
        return Trail(unknown, unknown, like.new_zeros(len(like) + 1))


class Readings(NamedTuple):
    """All are ``(rows, features)``."""

    #: The variance of the rounding, where that is coarser than in the normal rows; else 0.
    doubts: Tensor
    #: Repeated more often than any normal value was.
    are_stale: Tensor
    are_stuck: Tensor


def habits_of(pieces: list[Tensor], deviations: Tensor, are_switches: Tensor) -> Habits:
    """From the normal rows, a piece at a time. A switch may rest for any time."""
    coarsest = 10 ** (3 * deviations).clamp_min(1e-200).log10().floor()
    trail, longest, usual = Trail.empty(deviations), [], []
    for piece in pieces:
        digits, runs, trail = _followed(piece.double(), trail, coarsest)
        longest.append(runs.amax(0))
        usual.append(digits.sort(0).values[len(digits) // 4])
    may_rest = torch.cat([are_switches, are_switches.all()[None]])
    most = torch.stack(longest).amax(0).masked_fill(may_rest, math.inf)
    return Habits(coarsest, torch.stack(usual).amin(0), most)


def assess(rows: Tensor, trail: Trail, habits: Habits) -> tuple[Readings, Trail]:
    digits, runs, trail = _followed(rows, trail, habits.coarsest_digits)
    coarseness = (digits / habits.usual_digits).clamp_min(1)
    # Rounded values repeat that much more often.
    slack = F.pad(coarseness, (0, 1), value=1.0)

    def repeat_more_than(most: Tensor) -> Tensor:
        are_over = runs > slack * most
        return (are_over[:, :-1] | are_over[:, -1:]) & ~rows.isnan()

    doubts = digits.square() / 4 * (coarseness > 1)
    most = _TIMES_LONGEST * habits.longest_runs + _MORE_REPEATS
    return Readings(doubts, repeat_more_than(habits.longest_runs), repeat_more_than(most)), trail


def _followed(rows: Tensor, trail: Trail, coarsest: Tensor) -> tuple[Tensor, Tensor, Trail]:
    """Each reading's last digit; how often it, and then its whole row, has been repeated.

    One value may be round by chance, or be a fault's 0. So its digit is the finer of its own and
    that of the value before its run.
    """
    are_present = ~rows.isnan()
    values = torch.cat([trail.last_values[None], rows]).gather(0, _latest(are_present))
    have_moved = values[1:] != values[:-1]
    moves, seen = (torch.cat([of, of.any(1, keepdim=True)], 1) for of in (have_moved, are_present))
    starts = _latest(moves)[1:]
    repeats = (seen & ~moves).cumsum(0)
    runs = repeats - torch.cat([-trail.runs[None], repeats]).gather(0, starts)
    own = _last_digits(values, coarsest)
    digits = torch.cat([trail.last_digits[None], own[1:].minimum(own[:-1])])
    digits = digits.gather(0, starts[:, :-1]).minimum(coarsest)
    return digits, runs, Trail(values[-1], digits[-1], runs[-1])


def _latest(marks: Tensor) -> Tensor:
    """``(1 + rows, columns)``: the last row so far with a mark, from 1; or 0 if there is none."""
    places = torch.arange(1, len(marks) + 1, device=marks.device)[:, None]
    return F.pad((places * marks).cummax(0).values, (0, 0, 1, 0))


def _last_digits(values: Tensor, coarsest: Tensor) -> Tensor:
    """The largest power of ten, up to the ``coarsest``, of which each is a multiple."""
    found: Tensor = (coarsest / 10**_DIGITS).expand_as(values)
    for place in reversed(range(_DIGITS)):
        multiples = values / (digit := coarsest / 10**place)
        found = found.where(
            (multiples - multiples.round()).abs() > _SINGLE * multiples.abs(), digit
        )
    return found
