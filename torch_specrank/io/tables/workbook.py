"""A workbook's sheet as lines of cells between tabs.

Its types and marks settle the totals, the index and the durations. A sheet says nothing of where
its titles and names end, so those are found as they are in text.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import python_calamine
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ..errors import FileError
from .cells import COMMA, could_be_number
from .delimited import TextSource
from .options import TableOptions
from .totals import TOTAL, sums_up

_LONGEST_NUMBER = 100  # characters
_BREAKS = str.maketrans('\t\r\n\0"', "    '")

Rows = dict[int, list[Any]]  # those that hold anything, by their place from 0
Span = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, as (row, column)


def sheet_as_text(path: Path, options: TableOptions, key: str | None) -> TextSource:
    """Of the sheet named ``key``, or of the only visible one with numbers. Errors are empty."""
    name, rows, merged = _chosen_sheet(path, key)
    notices = []
    if not options.all_rows:
        for place in sorted({*_marked_totals(path, name), *_named_totals(rows)} & rows.keys()):
            del rows[place]
            notices.append(f"left out row {place + 1}: it holds totals; --all-rows takes it in.")
    for place in _notes_below(rows):
        del rows[place]
        notices.append(f"left out row {place + 1}: it is a note under the table.")
    kinds = {(at, type(cell)) for row in rows.values() for at, cell in enumerate(row)}
    spans = sorted(at for at, kind in kinds if kind is timedelta)
    notices += [f"column {at + 1} holds durations, and is read in seconds." for at in spans]
    index = _spread_merged(rows, merged)
    width = max(map(len, rows.values()), default=0)
    lines = [""] * (max(rows, default=-1) + 1)  # a message gives the sheet's own row numbers
    for place, row in rows.items():
        cells = [_text(cell, options.decimal) for cell in row]
        lines[place] = "\t".join(cells) + "\t" * (width - len(row))
    content = "\n".join(lines).encode()
    has_fractions = any(type(c) is float and c % 1 for row in rows.values() for c in row)
    decimal = "." if has_fractions or spans or options.decimal else None
    options = replace(options, delimiter="\t", encoding="utf-8", decimal=decimal, all_rows=True)
    return TextSource(lambda: io.BytesIO(content), options, index, tuple(notices))


def _chosen_sheet(path: Path, key: str | None) -> tuple[str, Rows, list[Span]]:
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        if key is not None and key not in book.sheet_names:
            raise FileError(path, f"it has no sheet {key!r}; it has {', '.join(book.sheet_names)}.")
        shown = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        sheets = {name: _read(path, book, name) for name in (shown if key is None else [key])}
    names = [name for name, (rows, _) in sheets.items() if any(map(_has_numbers, rows.values()))]
    names = names or [name for name, (rows, _) in sheets.items() if rows]
    if len(names) > 1:
        raise FileError(path, f"it holds several sheets ({', '.join(names)}); pick one with --key.")
    if not names:
        raise FileError(path, "the sheet is empty.")
    return names[0], *sheets[names[0]]


def _read(path: Path, book: Any, name: str) -> tuple[Rows, list[Span]]:
    # Later versions read merged cells only on request, and those of .ods never.
    asks = hasattr(python_calamine, "MergedCellsNotLoaded")
    try:
        try:
            sheet = book.get_sheet_by_name(name, **{"load_merged_cells": True} if asks else {})
            merged = sheet.merged_cell_ranges or []
        except getattr(python_calamine, "MergedCellsNotSupported", ()):
            sheet, merged = book.get_sheet_by_name(name, load_merged_cells=False), []
    except CalamineError as error:
        if "limit" not in str(error):
            raise
        reason = f"the sheet {name!r} spans too many cells, maybe up to a stray one"
        raise FileError(path, f"{reason}; delete that, or pick another with --key.") from error
    rows = {}
    for place, row in enumerate(sheet.iter_rows() if sheet.end else ()):
        if row.count("") < len(row):
            row = [""] * (sheet.end[1] + 1 - len(row)) + row
            while row and type(row[-1]) is str and not row[-1].strip():
                row.pop()
            rows[place] = row
    return {place: row for place, row in rows.items() if row}, merged


def _has_numbers(row: list[Any]) -> bool:
    return any(type(cell) in (int, float) for cell in row)


def _marked_totals(path: Path, sheet: str) -> Iterator[int]:
    """The last rows of those of Excel's tables that have a ``totalsRowCount`` (ECMA-376)."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        entries = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(each for each in entries if each.get("name") == sheet)
        link = next(value for name, value in entry.items() if name.endswith("}id"))
        part = _linked(archive, "xl/workbook.xml", "worksheet").get(link, "")
        for table in _linked(archive, part, "table").values():
            root = ElementTree.fromstring(archive.read(table))
            if int(root.get("totalsRowCount", "0")):
                yield int(re.findall(r"\d+", root.attrib["ref"])[-1]) - 1


def _linked(archive: zipfile.ZipFile, part: str, kind: str) -> dict[str, str]:
    """The parts of a ``kind`` that ``part`` refers to, by their identifiers."""
    folder, name = posixpath.split(part)
    if (links := f"{folder}/_rels/{name}.rels") not in archive.namelist():
        return {}
    return {
        link["Id"]: posixpath.normpath(posixpath.join("/", folder, link["Target"]))[1:]
        for link in (each.attrib for each in ElementTree.fromstring(archive.read(links)))
        if link["Type"].endswith(f"/{kind}")
    }


def _named_totals(rows: Rows) -> Iterator[int]:
    """Those that are named so, and are the sums of all rows above or of those since the last."""
    named = {at for at, row in rows.items() if any(_is_total(cell) for cell in row[:3])}
    width = max(map(len, rows.values()))
    whole, part = np.zeros((2, width))
    for place, row in rows.items() if named else ():
        numbers = np.full(width, np.nan)
        numbers[: len(row)] = [cell if type(cell) in (int, float) else np.nan for cell in row]
        if place in named and (sums_up(numbers, whole) or sums_up(numbers, part)):
            part[:] = 0
            yield place
        else:
            whole += np.nan_to_num(numbers)
            part += np.nan_to_num(numbers)


def _notes_below(rows: Rows) -> list[int]:
    """Those past the last number, and past an empty row."""
    with_numbers = (at for at in reversed(rows) if any(map(could_be_number, map(str, rows[at]))))
    end = next(with_numbers, max(rows))
    while end in rows:
        end += 1
    return [place for place in rows if place > end]


def _is_total(cell: Any) -> bool:
    return type(cell) is str and TOTAL.fullmatch(cell.strip()) is not None


def _spread_merged(rows: Rows, merged: list[Span]) -> frozenset[int]:
    """Give a merged cell's value to all its rows, and return the columns that are an index.

    pandas merges the outer levels of an index. The innermost starts anew under each.
    """
    groups: dict[int, list[list[list[Any]]]] = {}
    last = max(rows, default=0)
    for (top, column), (bottom, _) in sorted(merged):
        members = [rows[at] for at in range(top, min(bottom, last) + 1) if at in rows]
        if len(members) > 1 and all(_has_numbers(row[column + 1 :]) for row in members):
            groups.setdefault(column, []).append(members)
            for row in members:
                row[column] = members[0][column]
    levels = next(column for column in range(len(groups) + 1) if column not in groups)
    inner = [[row[levels] for row in members] for members in groups.get(levels - 1, [])[:2]]
    starts_anew = len(inner) == 2 and all(a == b for a, b in zip(*inner, strict=False))
    return frozenset(range(levels + starts_anew))


def _text(cell: Any, decimal: str | None) -> str:
    """Fit to stand between tabs, among decimal points."""
    if type(cell) is timedelta:
        cell = cell.total_seconds()
    if type(cell) is float:
        return repr(cell).removesuffix(".0")
    text = str(cell).strip()
    text = text if len(text) <= _LONGEST_NUMBER else text[:_LONGEST_NUMBER] + "\u2026"
    if decimal == "," and COMMA.reads(text):
        text = text.translate(str.maketrans(".,", ",."))
    return text.translate(_BREAKS)
