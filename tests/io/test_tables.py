import gzip
import re

import numpy as np
import pytest

from torch_specrank.io.errors import FileError
from torch_specrank.io.limits import LONGEST_LINE, MOST_COLUMNS
from torch_specrank.io.matrices import MatrixFile
from torch_specrank.io.tables import TableOptions, delimited

VALUES = np.round(np.random.default_rng(0).normal(size=(30, 4)) * 50, 4)
NAMES = ["Länge", "b", "c d", "e"]


def text(delimiter=",", decimal=".", header=True, before=lambda row: [], first=(), end="\n"):
    rows = [
        [*before(i), *(f"{v:.4f}".replace(".", decimal) for v in row)]
        for i, row in enumerate(VALUES)
    ]
    return "".join(delimiter.join(row) + end for row in [[*first, *NAMES]] * header + rows)


def read(tmp_path, content, name="table.csv", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    file = MatrixFile(path, options=TableOptions(**options))
    return file, file.whole().numpy()


NAMED = {
    "clean": text(),
    **{
        code: text().encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows lines": text(end="\r\n"),
    "old mac lines": text(end="\r"),
    "semicolons and decimal commas": text(";", ","),
    "tabs and decimal commas": text("\t", ","),
    "padded": text(" , "),
    "title": "Measurements, March 2026\n\n" + text(),
    "dashes for units": text().replace("\n", "\n-,-,-,-\n", 1),
    "padded title": "Run 12;;;\n;;;\n" + text(";"),
    "declared delimiter": "sep=;\n" + text(";"),
    "empty rows": text(end="\n\n") + ",,,\n",
    "trailing delimiter": text(end=",\n"),
    "pandas index": text(before=lambda row: [str(row)], first=[""]),
    "R row names": text(before=lambda row: [f'"{row + 1}"']),
    "id and label": text(
        before=lambda row: [str(7 * row + 3), f'"a, {row}"'], first=["ID", "name"]
    ),
    "dates": text(";", ",", before=lambda row: [f"{row + 1:02}.03.2026"], first=["Datum"]),
    "class": text(before=lambda row: [str(row % 3)], first=["label"]),
}
NAMELESS = {
    "no header": text(header=False),
    "title and no header": "My data\n" + text(header=False),
    "spaces": text("   ", header=False),
    "spaces and decimal commas": text(" ", ",", header=False),
    "quoted decimal commas": "".join(
        '"' + line + '"\n' for line in text('","', ",", False).splitlines()
    ),
    "numbered columns": "0,1,2,3\n" + text(header=False),
    "numbered columns and rows": ",0,1,2,3\n" + text(header=False, before=lambda row: [str(row)]),
    "counted rows": text(header=False, before=lambda row: [str(row + 1)]),
}


@pytest.mark.parametrize("form", NAMED | NAMELESS)
def test_tables_as_people_save_them(tmp_path, form):
    file, values = read(tmp_path, (NAMED | NAMELESS)[form], "TABLE.CSV")
    np.testing.assert_array_equal(values, VALUES)
    assert form in NAMELESS or file.names == NAMES


def test_a_compressed_table_and_notices(tmp_path):
    file, values = read(tmp_path, gzip.compress(NAMED["id and label"].encode()), "table.csv.gz")
    assert (
        np.array_equal(values, VALUES) and "'ID'" in file.notices[0] and "'name'" in file.notices[1]
    )
    assert read(tmp_path, NAMED["class"], keep=("label",), drop=("b", "5"))[0].names == [
        "label",
        "Länge",
        "c d",
    ]


@pytest.mark.parametrize("row", [1, 2, 20, 700])
@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("inf", "finite"),
        ("1.2.3", "finite"),
        ("oops", "finite"),
        ("#####", "finite"),
        ("1,2", "cells"),
    ],
)
def test_a_bad_cell_is_named_by_row_and_column(tmp_path, row, cell, message):
    lines = ["1.5,2.5,3.5"] * 800
    lines[row - 1] = f"1.5,{cell},3.5"
    with pytest.raises(FileError, match=rf"table.csv: row {row}, column \d.*{message}"):
        read(tmp_path, "\n".join(lines))


@pytest.mark.parametrize("row", [1, 2, 20, 700])
@pytest.mark.parametrize("cell", ["", " ", "NA", "N/A", "NaN", "#N/A", "null"])
def test_empty_and_na_cells_are_missing(tmp_path, row, cell):
    lines, expected = ["1.5,2.5,3.5"] * 800, np.tile([1.5, 2.5, 3.5], (800, 1))
    lines[row - 1], expected[row - 1, 1] = f"1.5,{cell},3.5", np.nan
    np.testing.assert_array_equal(read(tmp_path, "\n".join(lines))[1], expected)


@pytest.mark.parametrize("mark", [".", ","])
def test_an_ambiguous_mark_is_not_guessed(tmp_path, mark):
    content = f"a;b\n1{mark}234;5\n7;2{mark}500\n"
    with pytest.raises(FileError, match=r"row 2, column 1.*--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=mark)[1][0, 0] == 1.234
    assert read(tmp_path, content + "3;0,5\n")[1][0, 0] == (1234 if mark == "." else 1.234)


def test_a_first_row_that_may_be_names_is_not_guessed(tmp_path):
    content = "400,410,420,430\n" + text(header=False)
    with pytest.raises(FileError, match="--header"):
        read(tmp_path, content)
    assert [len(read(tmp_path, content, header=h)[1]) for h in (True, False)] == [30, 31]


@pytest.mark.parametrize(
    ("content", "shape"),
    [("1,2,3\n4,5,6\n", (2, 3)), ("x\n1.5\n2\n", (2, 1)), ("5", (1, 1)), ("a b\n1 2\n", (1, 2))],
)
def test_tiny_tables(tmp_path, content, shape):
    assert read(tmp_path, content)[1].shape == shape


def test_a_total_or_a_faulty_first_row_is_not_passed_over(tmp_path):
    with pytest.raises(FileError, match=r"row 32, column 1.*Total"):
        read(tmp_path, text(before=lambda row: ["x"], first=["name"]) + "Total,1,2,3,4\n")
    with pytest.raises(FileError, match="row 1, column 1"):
        read(tmp_path, "oops,oops,oops,1.5\n" + text(header=False))
    with pytest.raises(FileError, match="row 1, column 1"):
        read(tmp_path, "oops,oops,oops,1e5\n" + text(header=False))


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", ".")])
@pytest.mark.parametrize("form", ["({})", "{}-", "{}\u2212", "( {} )"])
def test_negatives_as_accountants_write_them(tmp_path, delimiter, decimal, form):
    content = re.sub(
        rf"-(\d+[{decimal}]\d+)", lambda found: form.format(found[1]), text(delimiter, decimal)
    )
    assert "-1" not in content
    np.testing.assert_array_equal(read(tmp_path, content)[1], VALUES)


def test_brackets_that_are_no_negatives(tmp_path):
    assert read(tmp_path, 'a,b\n"(1,234.5)",2.5\n')[1].tolist() == [[-1234.5, 2.5]]
    for cell in ("(-5)", "-5-", "(5", "()"):
        with pytest.raises(FileError, match="row 32, column 2"):
            read(tmp_path, text() + f"1,{cell},3,4\n")
    with pytest.raises(FileError, match="--header"):
        read(tmp_path, "(1),(2),(3),(4)\n" + text(header=False))


@pytest.mark.parametrize("name", ["", "note"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_an_empty_column(tmp_path, name, place):
    rows = [line.split(",") for line in text().splitlines()]
    for index, row in enumerate(rows):
        row.insert(place, "" if index else name)
    file, values = read(tmp_path, "\n".join(map(",".join, rows)))
    assert file.names == NAMES and np.array_equal(values, VALUES)


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
def test_a_column_that_fills_late_is_not_lost(tmp_path, header):
    content = header + "1.5,,2.5\n" * 300 + "1.5,7,2.5\n"
    assert read(tmp_path, content)[1][-1].tolist() == [1.5, 7, 2.5]


@pytest.mark.parametrize("seed", range(12))
def test_a_long_table_reads_as_it_was_written(tmp_path, monkeypatch, seed):
    """Oddities are rare, so that both parsers take turns."""
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 700)
    random = np.random.default_rng(seed)
    delimiter, decimal = [(",", "."), (";", ","), ("\t", ".")][seed % 3]
    values = random.normal(size=(600, 3)).round(3) - 0.0005
    values[random.random(values.shape) < 0.01] = np.nan
    lines = ["title", delimiter.join(["name", "1", "20", "300"] if seed % 2 else "nabc")]
    for index, row in enumerate(values):
        missing = random.choice(["", "NA", "-", "#N/A"])
        cells = [missing if np.isnan(v) else repr(float(v)).replace(".", decimal) for v in row]
        name = '"two\n1.5 lines"' if index % 17 == 0 else "x"
        lines.append(delimiter.join([name, *cells]))
        oddities = [lines[1], "", delimiter * 3, delimiter.join(["# no", "1", "2", "3"])]
        lines += [oddities[index // 40 % 4]] * (index % 40 == 39 and index > 200)
    content = "\n".join(lines) + "\n"
    options = {"header": True}
    content = content.removeprefix("title\n") if seed % 2 else content
    np.testing.assert_array_equal(read(tmp_path, content, **options)[1], values)
    with pytest.raises(FileError, match=f"row {content.count(chr(10)) + 1}, column 3"):
        read(tmp_path, content + delimiter.join(["x", "1", "1NA", "1"]), **options)


def test_limits_on_lines_and_columns(tmp_path):
    for start in ("", text()):
        packed = gzip.compress(start.encode() + b"1" * (LONGEST_LINE + 1), 1)
        with pytest.raises(FileError, match="line is longer than the limit of 64,000,000"):
            read(tmp_path, packed, "long.csv.gz")
    for mark in ", ":
        with pytest.raises(FileError, match="limit of 2,000,000 columns"):
            read(tmp_path, f"1{mark}" * MOST_COLUMNS + "1\n")
    assert read(tmp_path, ("1.5," * 30_000 + "2\n") * 3)[1].shape == (3, 30_001)


@pytest.mark.parametrize(
    ("cell", "number"),
    {
        "$1,467.95": 1467.95,
        "$1,467": 1467,
        "-$5": -5,
        "$-5": -5,
        "($5.25)": -5.25,
        "$ (5.25)": -5.25,
        "$ -": 0,
        "1.467,95 €": 1467.95,
        "R$ 3,50": 3.5,
        "¥300": 300,
        "12%": 0.12,
        "-12,5 %": -0.125,
        "(3%)": -0.03,
        "#DIV/0!": np.nan,
        "#WERT!": np.nan,
    }.items(),
)
def test_money_shares_and_failed_formulas(cell, number, tmp_path):
    _, found = read(tmp_path, f'a,b,c\n"{cell}",7,3\n4,9,2\n"{cell}",5,8\n')
    np.testing.assert_allclose(found[:, 0], [number, 4, number])


def test_a_long_text_cell_is_passed_over(tmp_path):
    content = text(before=lambda row: ["word " * 30_000 if row == 3 else "word"], first=["note"])
    np.testing.assert_array_equal(read(tmp_path, content)[1], VALUES)
