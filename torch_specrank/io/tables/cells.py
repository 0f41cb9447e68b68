"""Numbers as they are spelt in tables."""

import math
import re
from collections.abc import Iterable

#: Spellings of a cell without a value, in lower case.
MISSING = {"", "-", "--", "?", ".", "na", "<na>", "n/a", "#n/a", "nan", "-nan", "null", "none"}
# What spreadsheets leave of a formula that failed, in English, German, French and Spanish.
MISSING |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
MISSING |= {"#error!", "#nv", "#wert!", "#bezug!", "#zahl!", "#valeur!", "#nombre!", "#nom?"}
MISSING |= {"#\u00a1div/0!", "#\u00a1valor!", "#\u00a1ref!", "#\u00a1num!", "#n/d"}
#: Those, and the infinities: cells that tell nothing about what their column holds.
UNTELLING = MISSING | {"inf", "-inf", "+inf"}
TRUTHS = {"false": 0.0, "true": 1.0}
#: What a machine's log may write for them too.
SWITCHES = {"off": 0.0, "on": 1.0, "no": 0.0, "yes": 1.0}
_SPACES = "\u00a0\u202f\u2009 '\u2019"  # what groups digits, beside the point and the comma
_LOOSE = re.compile(
    rf"[-+\u2212]?(\d[\d.,]*|\d{{1,3}}([{_SPACES}]\d{{3}})+([.,]\d*)?|[.,]\d+)([eEdD][-+\u2212]?\d+)?"
)
_PLAIN = re.compile(r"-?\d+\.?\d*")
_DATE = re.compile(r"\d{1,4}\.\d{1,2}\.\d{1,4}")
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_CURRENCY = re.compile(r"\s?([A-Z]{0,2}\$|[\u00a2-\u00a5\u20a0-\u20c0])\s*")
_PERCENT = re.compile(r"\s?%(?=\)?$)")
_DOLLARS = re.compile(r"[-+(]?[$\u00a3].*,.*")  # whose comma groups thousands


class CellError(ValueError):
    def __init__(self, line: int, column: int, reason: str) -> None:
        self.line, self.column, self.reason = line, column, reason


def could_be_number(cell: str) -> bool:
    """Whether a cell is a number in some notation, so that its column must not be dropped."""
    if _PLAIN.fullmatch(cell) or cell.lower() in TRUTHS:
        return True
    if _DATE.fullmatch(cell):
        return False
    return bool(_LOOSE.fullmatch(_bare(cell)))


def holds_text(cells: list[str], is_log: bool) -> bool:
    """Whether few are numbers. A log's sensor may send text most of the time."""
    count = sum(could_be_number(cell) or (is_log and cell.lower() in SWITCHES) for cell in cells)
    return (10 if is_log else 2) * count < len(cells)


def _bare(cell: str) -> str:
    """Without a currency or a percent sign, and with any minus in front.

    Accountants write a negative as ``(5)`` or ``5-``, and zero as ``$ -``.
    """
    if _CURRENCY.search(cell):
        cell = _CURRENCY.sub("", cell, 1)
        cell = "0" if cell == "-" else cell
    elif "%" in cell:
        cell = _PERCENT.sub("", cell)
    if cell[:1] == "(" and cell[-1] == ")":
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1].rstrip() if cell.endswith(("-", "\u2212")) else cell


class Notation:
    """One decimal mark; the other of point and comma may group digits in threes."""

    def __init__(self, decimal: str) -> None:
        self.decimal = decimal
        grouping = ("," if decimal == "." else ".") + _SPACES
        whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)"
        self._pattern = re.compile(
            rf"[-+\u2212]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+\u2212]?\d+)?"
        )
        plain = {decimal: ".", "\u2212": "-", "d": "e", "D": "e"}
        self._plain = str.maketrans({**dict.fromkeys(grouping), **plain})

    def reads(self, cell: str) -> bool:
        return self._pattern.fullmatch(_bare(cell)) is not None

    def parse_row(self, line: int, row: list[str], columns: list[int]) -> list[float]:
        if self.decimal == ".":
            try:
                numbers = [float(row[column]) for column in columns]
                if math.isfinite(sum(numbers)):
                    return numbers
            except ValueError:
                pass
        return [self._parse(line, column, row[column]) for column in columns]

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, and ``None`` for what is no finite number."""
        if (word := cell.lower()) in MISSING or word in TRUTHS:
            return TRUTHS.get(word, math.nan)
        number = float(_bare(cell).translate(self._plain)) if self.reads(cell) else math.nan
        return None if not math.isfinite(number) else number / 100 if "%" in cell else number

    def reading(self, cell: str) -> float | None:
        """The same for a sensor, which may be a switch."""
        return SWITCHES[cell.lower()] if cell.lower() in SWITCHES else self.number(cell)

    def _parse(self, line: int, column: int, cell: str) -> float:
        if (number := self.number(cell)) is None:
            reason = f"{cell!r} is not a finite number with {self.decimal!r} as the decimal mark"
            raise CellError(line, column, f"{reason}; correct it, or --drop its column.")
        return number


POINT, COMMA = Notation("."), Notation(",")


def detect_notation(cells: Iterable[tuple[int, int, str]], delimiter: str, enough: int) -> Notation:
    """The notation of the first ``(line, column, cell)`` that only one of them reads.

    It looks past ``enough`` cells only while some cell could be read both ways.
    """
    doubtful = None
    for index, (line, column, cell) in enumerate(cells):
        if POINT.reads(cell) != COMMA.reads(cell):
            return POINT if POINT.reads(cell) else COMMA
        # Where commas or spaces part the cells, a point is the decimal mark by convention.
        if _EITHER.fullmatch(_bare(cell)) and ("," in cell or delimiter == ";"):
            if delimiter != ";" and _DOLLARS.fullmatch(cell):
                return POINT
            doubtful = doubtful or (line, column, cell)
        if index >= enough and not doubtful and delimiter != ";":
            break
    if doubtful:
        line, column, cell = doubtful
        reason = f"{cell!r} may be a decimal or a thousand; pass --decimal . or --decimal ,"
        raise CellError(line, column, reason)
    return POINT
