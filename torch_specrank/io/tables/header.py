"""Where a table's titles and names end, and its data begins."""

from itertools import pairwise, takewhile

from ..errors import FileError
from .cells import TRUTHS, UNTELLING, could_be_number
from .delimited import DelimitedText, Record, usual_width
from .options import TableOptions


def split_header(
    text: DelimitedText, sample: list[Record], options: TableOptions
) -> tuple[list[str] | None, list[Record]]:
    """The names, if there are any, and the rows of ``sample`` from the first one of data."""
    width, has_header = usual_width([row for _, row in sample]), options.header
    full = [row for _, row in sample if len(row) == width][-20:]
    numeric = [
        c for c in range(width) if 2 * sum(could_be_number(row[c]) for row in full) >= len(full) > 0
    ]
    numeric = [c for c in numeric if could_be_number(full[-1][c]) or len(full) > 2] or numeric

    def is_data(row: list[str]) -> bool:
        cells = [row[c] for c in numeric if c < len(row) and row[c].lower() not in UNTELLING]
        numbers = sum(map(could_be_number, cells))
        # A full row with a fraction in it is data with a fault, and must not pass for names.
        fraction = len(row) == width and any(
            could_be_number(c) and not (c.isdecimal() or c.lower() in TRUTHS) for c in cells
        )
        return (fraction or 2 * numbers > len(cells)) and not text.is_comment(row)

    def has_values(index: int) -> bool:
        cells = (sample[index][1][c].lower() for c in numeric)
        return any(cell == "-" or cell not in UNTELLING for cell in cells)  # a dash may be a unit

    start = next((index for index, (_, row) in enumerate(sample) if is_data(row)), None)
    if start is None:
        remedy = "" if options.delimiter else "; if there are, set --delimiter"
        raise FileError(text.path, f"found no rows of numbers{remedy}.")
    # The first rows may have only their names, as those of differences and moving means do.
    full_above = [at for at in range(start) if len(sample[at][1]) == width and has_values(at)]
    if full_above and all(len(row) == width for _, row in sample[full_above[-1] : start]):
        start = full_above[-1] + 1
    above = sample[start - 1][1] if start else []
    above = above[1:] if above[:1] == ["#"] and len(above) > width else above
    # The levels of an index have no names.
    levels = takewhile(lambda c: not above[c] and full and full[-1][c].isdecimal(), range(width))
    to_name = len(numeric) - (len(list(levels)) if len(above) == width else 0)
    names_above = len(above) >= width - 1 and 2 * sum(map(bool, above)) > to_name
    if text.delimiter == " " and len(above) > width:
        names_above = False
    first = sample[start][1]
    if has_header is None and not names_above and start + 1 < len(sample):
        has_header = _has_numbered_header(text, sample[start], sample[start + 1 :], numeric)
    if has_header and not names_above:
        header, titles, start = first, start, start + 1
    elif names_above and has_header is not False:
        # R leaves the column of row names without a name.
        header, titles = (["row"] * (width - len(above)) + above), start - 1
        if titles and _are_units(header, sample[titles - 1][1], numeric):
            header = sample[titles - 1][1]
        header[0] = header[0].removeprefix("# ")
    else:
        header, titles = None, start
    if titles:
        text.notices.append(f"passed over {titles} line(s) of text above the table.")
    if start == len(sample):
        raise FileError(text.path, "the table has a header and no rows.")
    return header, sample[start:]


def _are_units(row: list[str], above: list[str], numeric: list[int]) -> bool:
    """Whether ``row`` has units under the names ``above``: they recur, or stand in brackets."""
    if len(above) != len(row) or len({above[c] for c in numeric} - {""}) < max(len(numeric), 2):
        return False
    cells = [row[c] for c in numeric]
    return len(set(cells)) < len(cells) or all(cell.startswith(("(", "[")) for cell in cells)


def _has_numbered_header(
    text: DelimitedText, first: Record, rest: list[Record], numeric: list[int]
) -> bool:
    """Whether a first row of numbers names the columns, as pandas' 0, 1, 2 does."""
    line, row = first
    cells = [row[c].strip("()") for c in numeric if c < len(row)]
    cells = cells[1:] if cells and not could_be_number(cells[0]) else cells
    if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
        return False
    steps = {int(b) - int(a) for a, b in pairwise(cells)}
    below = [other[c] for _, other in rest for c in numeric[1:] if c < len(other)]
    if len(steps) > 1 or min(steps) <= 0:
        return False
    if not could_be_number(row[0]) and (not row[0] or len(cells) < len(numeric)):
        return True
    if all(cell.lstrip("+-").isdecimal() for cell in below) and cells[0] != "0":
        return False
    if (
        steps == {1}
        and cells[0] == "0"
        and not all(cell.lstrip("+-").isdecimal() for cell in below)
    ):
        text.notices.append(f"row {line} numbers the columns; --no-header reads it as data.")
        return True
    raise FileError(
        text.path,
        f"row {line}, column 1: it may be data or names; pass --header or --no-header.",
    )
