"""A workbook's sheet as lines of cells between tabs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ..errors import FileError
from .cells import transcribed

_ROWS_A_BLOCK = 256


class SheetText:
    """Of the sheet named ``key``, or of the only visible one with numbers. Errors are empty."""

    is_single = False

    def __init__(self, path: Path, decimal: str | None, key: str | None) -> None:
        self._decimal = decimal
        with CalamineWorkbook.from_path(path) as book:
            if key is not None and key not in book.sheet_names:
                raise FileError(
                    path, f"it has no sheet {key!r}; it has {_listed(book.sheet_names)}."
                )
            shown = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.typ == SheetTypeEnum.WorkSheet
                and sheet.visible == SheetVisibleEnum.Visible
            ]
            sheets = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in (shown if key is None else [key])
            }
        names = [name for name, rows in sheets.items() if any(map(_has_numbers, rows))]
        names = names or [name for name, rows in sheets.items() if rows]
        if len(names) > 1:
            raise FileError(
                path, f"it holds several sheets ({_listed(names)}); pick one with --key."
            )
        self._rows = sheets[names[0]] if names else []
        if not self._rows:
            raise FileError(path, "the sheet is empty.")
        cells = (cell for row in self._rows for cell in row)
        self.has_fractions = any(type(cell) is float and not cell.is_integer() for cell in cells)

    def blocks(self) -> Iterator[bytes]:
        for start in range(0, len(self._rows), _ROWS_A_BLOCK):
            rows = self._rows[start : start + _ROWS_A_BLOCK]
            yield "".join("\t".join(map(self._text, row)) + "\n" for row in rows).encode()

    def _text(self, cell: Any) -> str:
        if type(cell) is float:
            return repr(cell).removesuffix(".0")
        return transcribed(str(cell), self._decimal)


def _has_numbers(row: list[Any]) -> bool:
    return any(type(cell) in (int, float) for cell in row)


def _listed(names: list[str]) -> str:
    return ", ".join(names)
