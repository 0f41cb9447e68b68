"""Plain stretches of a table, read by NumPy's parser. Anything odd is left to the careful one."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .cells import TRUTHS

# Longer spellings come first, since each is replaced wherever it stands.
_MISSING_WORDS = ("#DIV/0!", "#N/A", "<NA>", "N/A", "n/a", "NA", "NULL", "null", "None", "?")
_TEXT = "U24"  # enough of a text cell to tell a total or a comment


def _loaded(
    text: str, delimiter: str, dtype: DTypeLike, columns: list[int] | None = None
) -> NDArray[Any] | None:
    lines, mark = text.split("\n"), None if delimiter == " " else delimiter
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a stretch without rows
            return np.loadtxt(lines, dtype, None, mark, usecols=columns, ndmin=1, quotechar='"')
    except (ValueError, TypeError):
        return None


def are_empty(text: str, columns: set[int], delimiter: str) -> bool:
    """True only if no row has anything in these columns."""
    cells = _loaded(text, delimiter, "U1", sorted(columns))
    return cells is not None and bool((cells == "").all())


class BulkParser:
    """For rows of ``width`` cells, of which ``columns`` are numbers."""

    def __init__(self, delimiter: str, decimal: str, width: int, columns: list[int]) -> None:
        self._delimiter, self._decimal = delimiter, decimal
        # One field for each run of numeric columns, and for each other column.
        numeric, self._runs = set(columns), list[list[int]]()
        for column in range(width):
            if column in numeric and column - 1 in numeric:
                self._runs[-1][1] += 1
            else:
                self._runs.append([column, int(column in numeric)])
        self._dtype = np.dtype(
            [(str(at), "f8", (count,)) if count else (str(at), _TEXT) for at, count in self._runs]
        )

    def parse(self, text: str, special: re.Pattern[str]) -> NDArray[np.float64] | None:
        """The numbers, or ``None`` if any row is faulty, empty, or has a ``special`` first cell."""
        if self._decimal == self._delimiter:
            return None
        if self._decimal == ",":
            text = text.replace(".", "_").replace(",", ".")  # a point would group digits
        rows = _loaded(text, self._delimiter, self._dtype)
        if rows is None:
            rows = _loaded(self._spelt_out(text), self._delimiter, self._dtype)
        if rows is None or not len(rows):
            return None
        numbers = np.concatenate([rows[str(at)] for at, count in self._runs if count], 1)
        if not np.isfinite(numbers).all() and (
            np.isinf(numbers).any() or np.isnan(numbers).all(1).any()
        ):
            return None
        is_named = not self._runs[0][1]
        if is_named and any(special.fullmatch(name.strip()) for name in rows["0"].tolist()):
            return None
        return numbers

    def _spelt_out(self, text: str) -> str:
        """A word that was only part of its cell leaves no number, and so fails again."""
        for word in _MISSING_WORDS:
            text = text.replace(word, "nan")
        for word, number in TRUTHS.items():
            for spelling in (word, word.title(), word.upper()):
                text = text.replace(spelling, f" {number:.0f} ")
        if (mark := self._delimiter) != " ":
            text = f"\n{text}\n"
            for before, after in ((mark, mark), (mark, mark), ("\n", mark), (mark, "\n")):
                text = text.replace(before + after, f"{before}nan{after}")
        return text
