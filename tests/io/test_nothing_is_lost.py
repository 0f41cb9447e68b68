"""A table is read whole, in every format and through a pipe, and what is left out is told."""

import gzip
import json
import os
import threading
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import torch
from openpyxl.worksheet.table import Table

from tests.io.test_workbooks_and_parquet import saved, workbook
from torch_specrank.cli.main import main
from torch_specrank.io.errors import FileError
from torch_specrank.io.matrices import MatrixFile
from torch_specrank.io.tables import TableOptions

VALUES = np.random.default_rng(0).normal(size=(60, 4)).round(5)
FORMATS = [".csv", ".xlsx", ".parquet"]
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")


def frame():
    return pd.DataFrame(VALUES).add_prefix("x")


def read(path, **options):
    file = MatrixFile(path, options=TableOptions(**options))
    return file.whole().numpy(), " ".join(file.notices + file.findings)


def piped(path):
    """A pipe without an ending, into which the file is written once."""
    os.mkfifo(pipe := path.with_name(f"pipe{len(os.listdir(path.parent))}"))
    threading.Thread(target=pipe.write_bytes, args=[path.read_bytes()], daemon=True).start()
    return pipe


def random_frame(random):
    """It, and the numbers in it."""
    rows = int(random.choice([12, 90, 400]))
    words = ["cat", "# Title\nbody", "a, b; c", 'a "quote"', "größe", "sum of parts", "12 Main St"]
    features = {
        "real": lambda: random.normal(size=rows) * 10.0 ** random.integers(-8, 9),
        "count": lambda: random.poisson(20, rows) - 3,
        "large": lambda: 10**12 + random.integers(0, 99, rows),
        "flag": lambda: random.random(rows) < 0.5,
        "gaps": lambda: np.where(random.random(rows) < 0.3, np.nan, random.normal(size=rows)),
        "late": lambda: np.where(np.arange(rows) < 0.7 * rows, np.nan, random.normal(size=rows)),
    }
    others = {
        "note": lambda: random.choice(words, rows),
        "when": lambda: pd.date_range("2025-03-01", periods=rows, freq=random.choice(["D", "7s"])),
        "blank": lambda: np.full(rows, np.nan),
        "Order date": lambda: 45_000 + np.arange(rows) / 24,
    }
    kinds = random.permutation(
        ["real", *random.choice([*features, *others], random.integers(1, 8))]
    )
    table = pd.DataFrame({f"{k} {at}": (features | others)[k]() for at, k in enumerate(kinds)})
    numbers = table.loc[:, np.isin(kinds, list(features))].to_numpy(float)
    table.index = [
        table.index,
        random.permutation(3 * rows)[:rows],
        np.arange(rows) % 7,
        pd.MultiIndex.from_arrays(divmod(np.arange(rows), 5)),
        pd.date_range("2020-01-01", periods=rows),
        [f"case {row}" for row in range(rows)],
    ][random.integers(6)]
    return table, numbers


@pytest.mark.parametrize("seed", range(25))
def test_a_random_frame_reads_back_from_every_format_and_a_pipe(tmp_path, seed):
    table, numbers = random_frame(np.random.default_rng(seed))
    for suffix in FORMATS:
        path = saved(table, tmp_path / f"t{suffix}")
        for source in [path, *([piped(path)] if hasattr(os, "mkfifo") else [])]:
            # openpyxl writes 16 digits.
            np.testing.assert_allclose(read(source)[0], numbers, 1e-15 * (suffix == ".xlsx"))


@needs_pipes
def test_a_pipe_of_any_format_and_length(tmp_path):
    long = np.arange(1_200_000).reshape(-1, 4) / 8
    (path := tmp_path / "a").write_bytes(gzip.compress(pd.DataFrame(long).to_csv().encode(), 1))
    np.testing.assert_array_equal(read(piped(path))[0], long)
    savers = [np.save, np.savez, scipy.io.mmwrite, lambda f, x: scipy.io.savemat(f, {"x": x})]
    for save in [*savers, lambda file, x: torch.save(torch.from_numpy(x), file)]:
        with path.open("wb") as file:
            save(file, VALUES)
        np.testing.assert_array_equal(read(piped(path))[0], VALUES)
    for content, message in {"": "the file is empty", "1.5,2\n" * 9 + "3,x": "row 10"}.items():
        path.write_text(content)
        with pytest.raises(FileError, match=f"^{(pipe := piped(path))}: {message}"):
            read(pipe)


@needs_pipes
def test_pca_reads_a_pipe_twice(tmp_path):
    pipe = piped(saved(frame(), tmp_path / "t.csv"))
    assert main(["pca", str(pipe), "--rank", "2", "--out", str(tmp_path / "out")]) == 0
    assert len(pd.read_csv(tmp_path / "out/scores.csv")) == len(VALUES)


@pytest.mark.parametrize("suffix", FORMATS)
def test_words_like_totals_and_comments(tmp_path, suffix):
    table = frame().set_axis(["# Title", "sum", "Total", "#", "word"] * 12)
    path = saved(table, tmp_path / f"t{suffix}")
    np.testing.assert_array_equal(read(path, all_rows=suffix == ".csv")[0], VALUES)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("missing", ["", "NA"])
def test_first_rows_without_a_value(tmp_path, suffix, missing):
    table = frame().set_axis([f"day {row}" for row in range(60)]).diff(3)
    path = tmp_path / f"t{suffix}"
    table.to_csv(path, na_rep=missing) if suffix == ".csv" else saved(table, path)
    assert MatrixFile(path).names == list(table)
    np.testing.assert_allclose(read(path)[0], table.to_numpy(), 1e-15)


def test_the_lines_that_text_passes_over_are_counted(tmp_path, capsys):
    lines = frame().to_csv(index=False, lineterminator="\n").splitlines()
    lines[20:20] = ["# a pause", "# 1.5,2,3,4", lines[0], ",,,", ""]
    (path := tmp_path / "t.csv").write_text("\n".join(lines))
    for flags in (["rank", "--json"], ["pca", "--out", tmp_path / "p"]):
        assert main([flags[0], str(path), *map(str, flags[1:])]) == 0
        out, told = capsys.readouterr()
        assert json.loads(out)["shape"] == [60, 4] if flags[0] == "rank" else "60 x 4" in out
        assert all(each in told for each in ("2 comment", "1 repeat", "1 row(s) of empty"))
    assert main(["watch", str(path), "--train", "40", "--out", str(tmp_path / "w")]) == 0
    out = capsys.readouterr().out
    assert all(each in out for each in ("40 rows", "20 rows", "4 columns", "2 comment", "1 repeat"))


def test_totals_in_a_workbook(tmp_path):
    rows = [["name", *"abcd"], *([f"p{at}", *row] for at, row in enumerate(VALUES.tolist()))]
    book = openpyxl.load_workbook(workbook(tmp_path / "t.xlsx", Data=rows))
    book["Data"].append(["Moyenne", *VALUES.mean(0).tolist()])
    book["Data"].add_table(Table(displayName="Marked", ref="A1:E62", totalsRowCount=1))
    book.save(path := tmp_path / "t.xlsx")
    values, told = read(path)
    assert np.array_equal(values, VALUES) and "row 62" in told
    assert len(read(path, all_rows=True)[0]) == 61
    rows[31:31] = [["Subtotal", *VALUES[:30].sum(0).tolist()]]
    rows += [["Subtotal", *VALUES[30:].sum(0).tolist()], ["Total", *VALUES.sum(0).tolist()]]
    values, told = read(workbook(path, Data=rows))
    assert np.array_equal(values, VALUES) and told.count("totals") == 3


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_total_under_any_name_is_pointed_out(tmp_path, suffix):
    table = frame().rename(index="p{}".format)
    assert "sum" not in read(saved(table, tmp_path / f"t{suffix}"))[1]
    table.loc["Yhteensä"] = table.sum()
    assert "last row is the sum" in read(saved(table, tmp_path / f"t{suffix}"))[1]


def test_a_named_index_of_two_levels_in_a_workbook(tmp_path):
    table = frame().set_axis(
        pd.MultiIndex.from_product([range(6), range(10)], names=["lot", "try"])
    )
    np.testing.assert_array_equal(read(saved(table, tmp_path / "t.xlsx"))[0], VALUES)
    values = read(tmp_path / "t.xlsx", keep=("lot",))[0]
    np.testing.assert_array_equal(values[:, 0], np.arange(60) // 10)


@pytest.mark.parametrize(("cell", "text"), [("F200000", " "), ("XFD70", " "), ("B63", "Source")])
def test_a_stray_cell_changes_nothing(tmp_path, cell, text):
    book = openpyxl.load_workbook(saved(frame(), path := tmp_path / "t.xlsx"))
    book.active[cell] = text
    book.save(path)
    np.testing.assert_array_equal(read(path)[0], VALUES)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("name", "numbers", "is_date"),
    [
        ("Date", 45_292.25 + VALUES[:, 0], True),
        ("shipped_day", 45_292 + np.arange(60) ** 2, True),
        ("A", np.busday_offset("2024-01-01", np.arange(60)).astype(int) + 25_569, True),
        ("salary", 45_292 + np.sort(3000 * VALUES[:, 0]).round(), False),
        ("OrderDate", 45_292.25 + VALUES[:, 0], True),
        ("monthly income", 45_292 + 3000 * VALUES[:, 0], False),
        ("lifetime value", 45_292 + 3000 * VALUES[:, 0], False),
        ("days ill", np.arange(60) % 9, False),
    ],
)
def test_spreadsheet_dates(tmp_path, suffix, name, numbers, is_date):
    path = saved(frame().assign(**{name: numbers}), tmp_path / f"t{suffix}")
    values, told = read(path)
    assert values.shape[1] == 5 - is_date and ("dates" in told) == is_date
    assert read(path, keep=(name,))[0].shape[1] == 5


@pytest.mark.parametrize("suffix", FORMATS)
def test_booleans_are_features_and_that_is_told(tmp_path, suffix):
    flags = VALUES[:, 0] > 0
    values, told = read(saved(frame().assign(ok=flags, label=flags), tmp_path / f"t{suffix}"))
    assert np.array_equal(values, np.c_[VALUES, flags])
    assert "('ok') as 1 and 0" in told and "('label'): it holds labels" in told


def test_durations_are_seconds(tmp_path):
    spans = pd.to_timedelta([90, None, 100_000.5], "s")
    pd.DataFrame({"a": [1.5, 2, 3], "wait": spans}).to_parquet(tmp_path / "t.parquet")
    rows = [["a", "wait"], [1.5, spans[0].to_pytimedelta()], [2], [3, spans[2].to_pytimedelta()]]
    for path in (tmp_path / "t.parquet", workbook(tmp_path / "t.xlsx", Data=rows)):
        values, told = read(path)
        np.testing.assert_allclose(values[:, 1], [90, np.nan, 100_000.5])
        assert "seconds" in told


def test_each_of_parquets_types(tmp_path):
    nan = np.nan
    kept = {
        "flag": (pa.array([True, None, False]), [[1, nan, 0]]),
        "half": (pa.array(np.array([1, 2, 0.5], "f2")), [[1, 2, 0.5]]),
        "money": (pa.array([Decimal("1.25"), None, Decimal(3)]), [[1.25, nan, 3]]),
        "huge": (pa.array([2**63 + 1, 0, 5], pa.uint64()), [[2.0**63, 0, 5]]),
        "typed": (pa.array(["1.5", None, "n/a"]), [[1.5, nan, nan]]),
        "place": (pa.array([{"x": 1.5, "name": "a"}, None, {"x": 2}]), [[1.5, nan, 2]]),
        "vector": (pa.array([[1, None], [], [3, 4]]), [[1, nan, 3], [nan, nan, 4]]),
        "fixed": (pa.array([[1.0], [2.0], [3.0]], pa.list_(pa.float32(), 1)), [[1, 2, 3]]),
        "grid": (pa.array([[[1], [2]], None, [None, [4]]]), [[1, nan, nan], [2, nan, 4]]),
    }
    others = {
        "zip": pa.array(["01067", "10115", "80331"]),
        "kind": pa.array(["a", "b", "a"]).dictionary_encode(),
        "tokens": pa.array([[1], [2, 3], [4]]),
        "words": pa.array([["a"], ["b"], ["c"]]),
        "picture": pa.array([b"1", b"2", b"3"]),
        "clock": pa.array([1, 2, 3], pa.time64("ns")),
        "moment": pa.array([1, 2, 3], pa.timestamp("ns", "UTC")),
        "nothing": pa.nulls(3),
        "mood": pa.array([2, 0, 1]),
    }
    marks = {"huggingface": json.dumps({"info": {"features": {"mood": {"_type": "ClassLabel"}}}})}
    table = pa.table({name: array for name, (array, _) in kept.items()} | others, metadata=marks)
    pq.write_table(table, path := tmp_path / "t.parquet")
    values, told = read(path)
    np.testing.assert_array_equal(values.T, [row for _, rows in kept.values() for row in rows])
    assert all(f"({name!r})" in told for name in [*others, "place.name"])
    assert read(path, keep=("zip",), drop=("grid", "vector"))[0][0, -1] == 1067
    with pytest.raises(FileError, match=r"row 1, column \d+ \('kind'\): 'a' is not"):
        read(path, keep=("kind",))


def test_vectors_that_start_late_and_rows_of_nulls(tmp_path):
    pq.write_table(pa.table({"v": [None] * 700 + VALUES.tolist()}), path := tmp_path / "t.parquet")
    np.testing.assert_array_equal(read(path)[0], np.r_[np.full((700, 4), np.nan), VALUES])


@pytest.mark.parametrize(("start", "dtype"), [(0, "f4"), (1_700_000_000, "f8")])
def test_integers_beside_float32_stay_exact(tmp_path, start, dtype):
    counter = np.r_[np.arange(59) % 7, start + 1]
    values = read(saved(frame().astype("f4").assign(n=counter), tmp_path / "t.parquet"))[0]
    assert values.dtype == dtype and values[:, -1].tolist() == counter.tolist()


def test_a_folder_of_parts(tmp_path):
    for part in range(12):
        rows = frame()[5 * part : 5 * part + 5]
        rows = rows.iloc[:, ::-1].set_axis([9, 3, 5, 1, 7]) if part == 2 else rows
        (folder := tmp_path / f"year={8 + part // 4}").mkdir(exist_ok=True)
        rows.to_parquet(folder / f"part.{part}.parquet")
    for stray in ("_SUCCESS", ".part.0.parquet.crc", "README.md"):
        (tmp_path / stray).write_text("")
    values, told = read(tmp_path)
    assert np.array_equal(values, VALUES) and "12 part(s)" in told and "'year'" in told
    frame().assign(more=1.5).to_parquet(tmp_path / "z.parquet")
    with pytest.raises(FileError, match=r"z\.parquet has the column 'more'"):
        read(tmp_path)
    (tmp_path / "z.parquet").write_bytes(b"")
    with pytest.raises(FileError, match=r"z\.parquet: the file is truncated"):
        read(tmp_path)
