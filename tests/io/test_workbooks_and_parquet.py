import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from torch_specrank.cli.main import main
from torch_specrank.io.errors import FileError
from torch_specrank.io.matrices import MatrixFile
from torch_specrank.io.tables import TableOptions

VALUES = np.random.default_rng(0).normal(size=(600, 4)) * 50
VALUES[5, 2] = np.nan


def frame():
    table = pd.DataFrame(VALUES, columns=["a", "b", "c d", "Länge"])
    table.insert(0, "note", ['two\nlines, a\t"tab"', "plain"] * 300)
    table.insert(1, "when", pd.date_range("2024-01-01 06:00", periods=600, freq="min"))
    return table.assign(label=np.arange(600) % 3)


def saved(table, path):
    getattr(table, {".xlsx": "to_excel", ".parquet": "to_parquet", ".csv": "to_csv"}[path.suffix])(
        path
    )
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_a_frame_is_read_as_its_csv_is(suffix, tmp_path):
    table = frame().sample(frac=1, random_state=0)
    file, text = (MatrixFile(saved(table, tmp_path / f"t{end}")) for end in (suffix, ".csv"))
    assert file.names == text.names == ["a", "b", "c d", "Länge"]
    assert len(file.notices) == len(text.notices) == 4
    np.testing.assert_allclose(file.whole(), VALUES[table.index], rtol=1e-15)


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_watch_keeps_their_times(suffix, tmp_path):
    table = frame()
    table.loc[500:520, "a"] += 2000
    path = saved(table, tmp_path / f"t{suffix}")
    assert main(["watch", str(path), "--train", "400", "--out", str(tmp_path / "out")]) == 0
    assert "2024-01-01 14:20:00" in (tmp_path / "out/alarms.csv").read_text()


def test_a_sheet_as_people_type_it(tmp_path):
    rows = [["Sales"], [], ["day", "price", "share", "ratio"]]
    rows += [[datetime.date(2024, 1, 1 + n), f"$1,46{n}.95", f"{n}%", n / 8] for n in range(9)]
    rows[5][3] = "#DIV/0!"
    file = MatrixFile(workbook(tmp_path / "t.xlsx", Notes=[["Read me"]], Data=rows))
    expected = np.arange(9)[:, None] * [1, 0.01, 0.125] + [1460.95, 0, 0]
    expected[2, 2] = np.nan
    np.testing.assert_allclose(file.whole(), expected)
    rows[7][3] = "oops"
    with pytest.raises(FileError, match=r"row 8, column 4 \('ratio'\)"):
        MatrixFile(workbook(tmp_path / "t.xlsx", Data=rows)).whole()


def test_a_decimal_comma_is_only_for_cells_of_text(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Data=[["a", "b"], ["1,5", 1.234], ["1.000,5", 2.345]])
    file = MatrixFile(path, options=TableOptions(decimal=","))
    assert file.whole().tolist() == [[1.5, 1.234], [1000.5, 2.345]]
    with pytest.raises(FileError, match="decimal mark"):
        MatrixFile(path).whole()


def test_one_of_several_sheets_is_picked_by_key(tmp_path):
    path = workbook(tmp_path / "t.xlsx", May=[[1.5, 2], [3, 4]], June=[[5.5, 6], [7, 8]])
    assert MatrixFile(path, "June").whole().tolist() == [[5.5, 6], [7, 8]]
    for key, message in {None: r"several sheets \(May, June\)", "July": "no sheet 'July'"}.items():
        with pytest.raises(FileError, match=message):
            MatrixFile(path, key)


def test_embeddings_in_lists_keep_their_precision(tmp_path):
    rows = VALUES[6:].astype("f4")
    columns = {"tokens": [[1] * (n % 5) for n in range(594)], "embedding": [None, *rows[1:]]}
    pq.write_table(pa.table(columns), tmp_path / "t.parquet", row_group_size=100)
    file = MatrixFile(tmp_path / "t.parquet")
    assert file.names == [f"embedding[{place}]" for place in range(4)]
    assert file.whole()[0].isnan().all()
    assert torch.equal(file.whole()[1:], torch.from_numpy(rows[1:]))


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_damaged_and_empty_files(suffix, tmp_path):
    path = saved(frame(), tmp_path / f"t{suffix}")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(FileError, match="damaged"):
        MatrixFile(path)
    with pytest.raises(FileError, match="empty"):
        MatrixFile(saved(pd.DataFrame(), path))


def test_a_sheet_of_names_alone_suggests_no_flag_that_it_would_refuse(tmp_path):
    with pytest.raises(FileError, match=r"found no rows of numbers\.$"):
        MatrixFile(saved(frame()[:0], tmp_path / "names.xlsx"))
