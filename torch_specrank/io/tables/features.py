"""Which columns of a table are its features, and what the user is told of the others."""

import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path

from ..errors import FileError
from .cells import COMMA, POINT, TRUTHS, UNTELLING
from .options import TableOptions

EMPTY, HOLDS_TEXT, TIMES = "it is empty", "it holds text", "it holds dates or times"
INDEX, LABELS, DATES = (
    f"it {what}; --keep takes it in" for what in ("is an index", "holds labels", "holds dates")
)
_INDEX_NAME = re.compile(r"|#|id|idx|index|row|no\.?|nr\.?|.*[ _]id", re.IGNORECASE)
_NO_NAME = re.compile(r"|unnamed: \d+", re.IGNORECASE)
_LABEL_NAME = re.compile(r"labels?|class|target", re.IGNORECASE)
_DATE_NAME = re.compile(r"date|datum|timestamp", re.IGNORECASE)
_DATE_WORD = re.compile(
    r"(date(time)?|datum|(?<![a-z])(fecha|time|zeit|day|created))(?![a-z])", re.IGNORECASE
)
_SERIAL_DAYS = (18_264, 73_051)  # 1950 to 2100, as spreadsheets count from 1900
_LEAST_ROWS = 8  # that tell a count from chance


class Features:
    """All columns but those with a ``reason`` against them, unless the user says otherwise.

    ``reason`` gets a column's place, and whether no feature precedes it. It returns ``None`` for a
    feature, and may return ``""`` for a column that isn't worth a notice.

    Attributes:
        places: of the features, from 0.
    """

    def __init__(
        self,
        path: Path,
        names: list[str],
        options: TableOptions,
        reason: Callable[[int, bool], str | None],
    ) -> None:
        self._path, self._names, self._options = path, names, options
        self.places: list[int] = []
        self._notices: dict[int, str] = {}
        dropped = self._find(options.drop)
        self._kept = self._find(options.keep)
        self._kept |= {place for place, name in enumerate(names) if name in options.wanted}
        for place in (place for place in range(len(names)) if place not in dropped):
            why = None if place in self._kept else reason(place, not self.places)
            if why is None:
                self.places.append(place)
            elif why:
                self._notices[place] = f"left out {self.called(place)}: {why}."
        if not self.places:
            first = next(iter(self._notices.values()), "").removesuffix(".")
            raise FileError(path, f"found no column of numbers{f' ({first})' * bool(first)}.")

    @property
    def names(self) -> list[str]:
        """Those of the features, numbered where the table has none."""
        return [self._names[place] or f"column {place + 1}" for place in self.places]

    @property
    def notices(self) -> list[str]:
        return list(self._notices.values())

    def called(self, place: int) -> str:
        """A column in a message."""
        name = self._names[place] if place < len(self._names) else ""
        return f"column {place + 1}" + (f" ({name!r})" if name else "")

    def tell_of_booleans(self, cells_of: Callable[[int], list[str]]) -> None:
        """They are features, though some may be labels. ``cells_of`` gives a column's first."""
        firsts = {at: next(filter(None, cells_of(at)), "") for at in self.places}
        if flags := [place for place, cell in firsts.items() if cell.lower() in TRUTHS]:
            which = self.called(flags[0]) + f" and {len(flags) - 1:,} more" * (len(flags) > 1)
            self._notices[flags[0]] = f"read {which} as 1 and 0; --drop leaves out a label."

    def set_aside_times(self, found: list[int]) -> list[int]:
        """Take out the column of times that the user has named, or else those ``found``."""
        stated = self._options.time
        times = sorted(set(found) - self._kept if stated is None else self._find([stated]))
        self.places = [place for place in self.places if place not in times]
        if not self.places:
            raise FileError(self._path, "found no column of numbers beside the times.")
        for place in times:
            remedy = "--time names another, --keep watches it"
            self._notices[place] = f"{self.called(place)} tells the time; {remedy}."
        return times

    def _find(self, wanted: Iterable[str]) -> set[int]:
        """By name, or by number from 1. A list's name stands for all its places."""
        places = set()
        for each in wanted:
            if each in self._names:
                places.add(self._names.index(each))
            elif each.isdecimal() and 1 <= int(each) <= len(self._names):
                places.add(int(each) - 1)
            elif f"{each}[0]" in self._names:
                places |= {at for at, name in enumerate(self._names) if name.startswith(f"{each}[")}
            else:
                remedy = "give its name, or its number from 1"
                raise FileError(self._path, f"there is no column {each!r}; {remedy}.")
        return places


def role_of_numbers(name: str | None, cells: list[str], is_first: bool) -> str | None:
    """Why numbers measure nothing, by their column's ``name`` and first ``cells``, if they don't.

    No format has a type for a label or an identifier. ``name`` is ``None`` if no column has one.
    """
    filled = [cell for cell in cells if cell.lower() not in UNTELLING]
    are_whole = all(cell.lstrip("-").isdecimal() or cell.lower() in TRUTHS for cell in filled)
    if name and _LABEL_NAME.fullmatch(name) and are_whole:
        return LABELS
    if (name and _DATE_NAME.fullmatch(name)) or _are_serial_dates(name or "", filled):
        return DATES
    # pandas and R leave the names of an index empty, and its values may recur.
    if is_first and name is not None and _NO_NAME.fullmatch(name):
        return INDEX
    if not cells or not all(cell.isdecimal() for cell in cells):
        return None
    values = [int(cell) for cell in cells]
    if name is not None and _INDEX_NAME.fullmatch(name):
        return INDEX if len(set(values)) == len(values) else None
    counts_rows = values[0] in (0, 1) and values == list(range(values[0], values[0] + len(values)))
    return INDEX if is_first and counts_rows and len(values) >= _LEAST_ROWS else None


def _are_serial_dates(name: str, cells: list[str]) -> bool:
    """Days since 1900, as a spreadsheet's dates look without their format: named so, or even."""
    days = []
    for cell in cells:
        day = POINT.number(cell) or COMMA.number(cell)
        if day is None or not _SERIAL_DAYS[0] <= day < _SERIAL_DAYS[1]:
            return False
        days.append(day)
    if days and _DATE_WORD.search(name):
        return True
    if len(days) < _LEAST_ROWS:
        return False
    steps = sorted(abs(after - before) for before, after in pairwise(days))
    is_in_order = days in (sorted(days), sorted(days, reverse=True))
    # Weekends are missing from working days, and months differ by a tenth.
    return is_in_order and 0 < steps[len(steps) * 2 // 3] <= 1.1 * steps[len(steps) // 8]
