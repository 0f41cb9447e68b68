"""Restarts, and logs as machines write them."""

import csv
import io
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torch_specrank as sr
from tests.anomalies.test_real_troubles import plant
from tests.cli.test_matrix_commands import specrank
from torch_specrank.io.tables.times import time_steps


def log(rows=1500, memory=0.9, **options):
    frame = pd.DataFrame(plant(rows, memory=memory, **options).round(4)).add_prefix("s")
    frame.insert(0, "time", pd.date_range("2025-03-01", periods=rows, freq="min"))
    return frame


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path


def watch(file, out, *flags):
    """Its alarms."""
    assert specrank("watch", file, "--out", out, *flags) == 0
    with (out / "alarms.csv").open(newline="", encoding="utf-8") as lines:
        return list(csv.DictReader(lines))


def long_ones(alarms):
    return [(a["columns"].split(";")[0], a["note"]) for a in alarms if int(a["rows"]) > 30]


def results(out):
    return [(out / name).read_text("utf-8") for name in ("alarms.csv", "scores.csv")]


def eventful():
    frame = log(2500).assign(kwh=np.random.default_rng(0).gamma(4, 0.25, 2500).cumsum().round(2))
    frame.loc[1100:1150, "s2"] += 3
    frame.loc[1400:, "s5"] += 5
    frame.loc[1450:1700, "s7"] = 20.5432
    return frame


LEARNING = ("--train", 1000, "--half-life", 2000, "--accept-after", 500)


def test_each_trouble_is_one_alarm(tmp_path, capsys):
    alarms = watch(saved(eventful(), tmp_path / "x.csv"), tmp_path, *LEARNING)
    assert long_ones(alarms) == [("s2", ""), ("s7", "stuck"), ("s5", "accepted")]
    said = capsys.readouterr()
    assert said.out.count("accepted as normal") == 1 and "'kwh' counts up" in said.err
    (detector := sr.AnomalyDetector(11)).load_state_dict(torch.load(tmp_path / "model.pt"))
    assert detector.lags == 2


@pytest.mark.parametrize("how", ["grown", "another file", "killed"])
def test_a_resumed_run_writes_what_an_unbroken_one_does(tmp_path, how):
    frame, out, file = eventful(), tmp_path / "out", tmp_path / "x.csv"
    watch(saved(frame, file), tmp_path / "whole", *LEARNING)
    watch(saved(frame[:1500], file), out, *LEARNING)
    if how == "killed":  # the files are then ahead of the model
        shutil.copy(out / "model.pt", tmp_path)
        watch(saved(frame[:2100], file), out, "--resume", out / "model.pt")
        shutil.copy(tmp_path / "model.pt", out)
    rest = frame[1500:].iloc[:, ::-1] if how == "another file" else frame
    watch(saved(rest, file), out, "--resume", out / "model.pt")
    assert results(out)[0] == results(tmp_path / "whole")[0]
    found, expected = (pd.read_csv(each / "scores.csv") for each in (out, tmp_path / "whole"))
    assert found[["time", "score"]].equals(expected[["time", "score"]])


def test_alarms_after_the_last_save_outlive_a_kill(tmp_path):
    frame, file = eventful(), tmp_path / "x.csv"
    watch(saved(frame[:1050], file), tmp_path, "--train", 1000)
    model = (tmp_path / "model.pt").read_bytes()
    before = watch(saved(frame[:1440], file), tmp_path, "--resume", tmp_path / "model.pt")
    (tmp_path / "model.pt").write_bytes(model)
    alarms, scores = results(tmp_path)
    (tmp_path / "alarms.csv").write_text(alarms.replace(before[-1]["end"], ""))
    (tmp_path / "scores.csv").write_text(scores + "1441,2025-")
    after = watch(saved(frame[2000:], file), tmp_path, "--resume", tmp_path / "model.pt")
    assert after[: len(before)] == before and long_ones(after[len(before) :]) == [("s5", "")]
    assert len(pd.read_csv(tmp_path / "scores.csv").dropna()) == 440 + 500


def test_it_trains_on_another_file(tmp_path, capsys):
    frame = log().astype({"s7": object})
    frame.loc[1000:1100, "s2"] += 3
    frame.loc[1000:1400, "s7"] = "unavailable"
    flags = ("--train", saved(frame[:1000], tmp_path / "normal.csv"))
    alarms = watch(saved(frame[1000:].drop(columns="time"), tmp_path / "x.csv"), tmp_path, *flags)
    assert (alarms[0]["start"], alarms[0]["columns"]) == ("1", "s2")
    said = capsys.readouterr()
    assert "401 cell(s) not a number" in said.out and len(said.err.splitlines()) < 15
    lacking = saved(frame.drop(columns="s3"), tmp_path / "y.csv")
    assert specrank("watch", lacking, "--out", tmp_path / "y", *flags) == 1
    assert "no column 's3'" in capsys.readouterr().err and not (tmp_path / "y").exists()


def test_a_bare_state_dict_is_resumed_and_others_are_refused(tmp_path, capsys):
    X = plant(1200)
    X[1100:, 4] += 3
    torch.save(
        sr.AnomalyDetector(10, lags=1).fit(X[:1000]).state_dict(), model := tmp_path / "m.pt"
    )
    np.save(file := tmp_path / "x.npy", X[1000:])
    assert long_ones(watch(file, tmp_path / "a", "--resume", model)) == [("column 5", "")]
    for flags in (("--resume", model, "--lags", 2), ("--resume", file), ()):
        assert specrank("watch", file, "--out", tmp_path / "b", *flags) == 1
        assert len(capsys.readouterr().err.splitlines()) == 1 and not (tmp_path / "b").exists()


def test_row_numbers_are_the_files_own(tmp_path, capsys):
    frame = log().drop(columns="time")
    frame.loc[1200:1299, "s2"] += 3
    lines = frame.to_csv(index=False).splitlines(keepends=True)
    lines[501:551], lines[1100] = ["ERR\n"] * 50, "," * 9 + "x\n"
    (tmp_path / "x.csv").write_text("".join(lines))
    alarms = watch(tmp_path / "x.csv", tmp_path, "--train", 1000)
    assert ("1201", "1300") in [(each["start"], each["end"]) for each in alarms]
    summary = capsys.readouterr().out.splitlines()[-1]
    assert "50 bad line(s)" in summary and "1 row(s) without any value" in summary


@pytest.mark.parametrize("words", [("True", "False"), ("ON", "OFF")])
def test_booleans_are_watched_and_labels_are_not(tmp_path, capsys, words):
    frame, is_on = log(), np.arange(1500) // 50 % 2 == 0
    frame["s0"] += 10 * is_on
    is_on[1200:1250] = False
    frame = frame.assign(pump=np.where(is_on, *words), anomaly=1.0 * (frame.index > 1400))
    alarms = watch(saved(frame, tmp_path / "x.csv"), tmp_path, "--train", 1000)
    assert len(long_ones(alarms)) == 1 and any("pump" in each["columns"] for each in alarms)
    assert "'anomaly': it holds labels" in capsys.readouterr().err


@pytest.mark.parametrize("clock", ["dates", "epoch"])
def test_a_log_that_runs_backwards_is_turned_round(tmp_path, capsys, clock):
    frame = log(3000)
    frame.loc[2500:, "s2"] += 3
    frame["time"] = frame["time"] if clock == "dates" else 1_700_000_000 + 60 * frame.index
    found, expected = (
        watch(saved(rows, tmp_path / f"{name}.csv"), tmp_path / name, "--train", 1000)
        for name, rows in (("backwards", frame[::-1]), ("forwards", frame))
    )
    assert found == expected and "newest row comes first" in capsys.readouterr().err


def test_lags_do_not_reach_across_a_gap(tmp_path, capsys):
    frame = log(4000, noise=0.02, memory=0.99)
    file = saved(pd.concat([frame[:2500], frame[2800:3200], frame[3600:]]), tmp_path / "x.csv")
    starts = [each["start"] for each in watch(file, tmp_path, "--train", 2000, "--lags", 2)]
    assert not {str(frame["time"][row]) for row in (2800, 3600)} & set(starts)
    assert capsys.readouterr().err.count("gap in time") == 2


@pytest.mark.parametrize(
    "times",
    [
        ("2025-03-01 23:59:30", "2025-03-02T00:00:30Z"),
        ("01.03.2025 23:59:30", "02.03.2025 00:00:30"),
        ("3/1/2025 11:59:30 PM", "3/2/2025 12:00:30 AM"),
        ("2025-03-30 01:59:30+01:00", "2025-03-30 03:00:30+02:00"),
        ("23:59:30", "00:00:30"),
        ("0,5", "60,5"),
    ],
)
def test_a_minute_in_each_notation(times):
    np.testing.assert_equal(time_steps([*times, "soon"]), [60, np.nan])


def test_a_name_that_the_output_cannot_encode(tmp_path, monkeypatch):
    frame = log().rename(columns={"s2": "Δp"})
    frame.loc[1100:1150, "Δp"] += 3
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    alarms = watch(saved(frame, tmp_path / "x.csv"), tmp_path, "--train", 1000)
    assert long_ones(alarms) == [("Δp", "")]
