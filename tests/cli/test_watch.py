import csv
import gzip
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from PIL import Image

import torch_specrank as sr
from benchmarks import planted_troubles as troubled
from tests.cli.test_matrix_commands import specrank
from torch_specrank.figures.axes import offscreen_axes
from torch_specrank.figures.scores import ScoreHistory

GENERATOR = torch.Generator().manual_seed(0)
X = troubled.low_rank(900, troubled.directions(6, 2, GENERATOR), 5, GENERATOR).numpy()
X[600:650, 4] += 12
NAMES = ["T", "b", "c", "d", "flow", "f"]
CLOCKS = {
    "when": lambda row: f"2026-03-01 {row // 60:02}:{row % 60:02}:00",
    "time (s)": lambda row: f"{row / 2}",
    "timestamp": lambda row: str(1_700_000_000 + 60 * row),
    "": lambda row: f"{1e9 + row * 0.25}",
}


def lines(clock="when", delimiter=","):
    rows = ([CLOCKS[clock](at), *(f"{v:.4f}" for v in row)] for at, row in enumerate(X))
    return [delimiter.join(cells) + "\n" for cells in ([clock, *NAMES], *rows)]


def alarms(folder):
    with (folder / "alarms.csv").open(newline="") as file:
        return [(row["start"], row["end"], row["columns"]) for row in csv.DictReader(file)]


def watch(file, out, *flags):
    return specrank("watch", file, "--train", 400, "--out", out, *flags)


@pytest.mark.parametrize("clock", CLOCKS)
def test_times_label_the_alarm_and_are_no_feature(tmp_path, capsys, clock):
    (tmp_path / "x.csv").write_text("".join(lines(clock)))
    assert watch(tmp_path / "x.csv", tmp_path / "out") == 0
    assert alarms(tmp_path / "out") == [(CLOCKS[clock](600), CLOCKS[clock](649), "flow")]
    said = capsys.readouterr()
    assert "400 rows of 6 columns" in said.out and "tells the time" in said.err
    assert Image.open(tmp_path / "out/score.png").width > 500
    detector = sr.AnomalyDetector(6).eval()
    detector.load_state_dict(torch.load(tmp_path / "out/model.pt", weights_only=True))
    scores = np.loadtxt(tmp_path / "out/scores.csv", delimiter=",", skiprows=1, usecols=2)
    np.testing.assert_allclose(scores, detector(X[400:]).score, rtol=2e-3, atol=1e-3)
    assert watch(tmp_path / "x.csv", tmp_path / "out") == 1


def test_other_files(tmp_path):
    np.save(tmp_path / "x.npy", X)
    european = "".join(lines(delimiter=";")).replace(".", ",").replace("\n", "\r\n")
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(european.encode("utf-16")))
    assert watch(tmp_path / "x.npy", tmp_path / "a", "--half-life", 500) == 0
    assert watch(tmp_path / "x.csv.gz", tmp_path / "b") == 0
    assert alarms(tmp_path / "a") == [("601", "650", "column 5")]
    assert alarms(tmp_path / "b") == [(CLOCKS["when"](600), CLOCKS["when"](649), "flow")]


@pytest.mark.parametrize("units", [",K,K,bar,m,l/s,-\n", "(UTC),(K),(V),(bar),(m),(l/s),(A)\n"])
def test_a_row_of_units_does_not_name_the_columns(tmp_path, units):
    names, *rows = lines()
    (tmp_path / "x.csv").write_text("".join([names, units, *rows]))
    assert watch(tmp_path / "x.csv", tmp_path / "out") == 0
    assert [columns for *_, columns in alarms(tmp_path / "out")] == ["flow"]


def test_bad_lines_are_reported_by_number(tmp_path, capsys):
    text = lines()
    text[9], text[450], text[460] = 'half,"a line\n', text[450].replace(",", ",x", 1), "\0\0\n"
    text[470], text[480] = text[0], text[480].rpartition(",")[0] + ",\n"
    (tmp_path / "x.csv").write_text("".join(text))
    assert watch(tmp_path / "x.csv", tmp_path / "out") == 0
    reported = [
        line.split()[2] for line in capsys.readouterr().err.splitlines() if "passed" in line
    ]
    assert [number.strip(",:") for number in reported] == ["10", "461"]
    assert [columns for *_, columns in alarms(tmp_path / "out")] == ["flow"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--train", 5000], "ended after 900 rows"),
        (["--train", 3], "--train needs"),
        (["--time", "nothing"], "no column 'nothing'"),
        (["--false-alarms", 2], "false_alarms"),
    ],
)
def test_errors_are_one_line_and_write_nothing(tmp_path, capsys, flags, words):
    (tmp_path / "x.csv").write_text("".join(lines()))
    assert watch(tmp_path / "x.csv", tmp_path / "out", *flags) == 1
    assert words in capsys.readouterr().err.splitlines()[-1] and not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGTERM to catch")
def test_a_live_run_writes_an_alarm_as_it_happens(tmp_path):
    command = [sys.executable, "-m", "torch_specrank", "watch", "-", "--train", "400", "--out"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    text, start = lines(), CLOCKS["when"](600)

    def send(part, expected):
        process.stdin.write(part)
        process.stdin.flush()
        deadline = time.monotonic() + 60
        while not ((tmp_path / "alarms.csv").exists() and alarms(tmp_path) == expected):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.02)

    with subprocess.Popen([*command, tmp_path], text=True, **pipes) as process:
        try:
            send("".join(text[:401]), [])
            send("".join(text[401:606]) + "oops\n" + text[606][:15], [(start, "", "flow")])
            send(text[606][15:] + "".join(text[607:700]), [(start, CLOCKS["when"](649), "flow")])
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 130 and "row 607" in process.stderr.read()
        assert f"Alarm since {start}: flow" in process.stdout.read()
    assert (tmp_path / "score.png").exists()


def test_the_picture_of_a_long_run_keeps_its_peak():
    history, scores = ScoreHistory(), [0.5] * 50_001
    scores[33_333] = 9.0
    history.add(scores, map(str, range(len(scores))))
    history.plot(ax := offscreen_axes()[1], "row")
    drawn = ax.lines[0].get_ydata()
    assert len(drawn) <= 4096 and np.argmax(drawn) / len(drawn) == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.parametrize("command", ["rank", "pca"])
def test_the_other_commands_advise_on_a_time_series(tmp_path, capsys, command):
    np.save(tmp_path / "x.npy", troubled.drifting(2000, 64, 0.9, torch.Generator()).numpy())
    rest = ["--center"] if command == "rank" else ["--out", tmp_path, "--overwrite", "--robust"]
    assert specrank(command, tmp_path / "x.npy", *rest) == 0
    assert "--autocorrelated allows for that" in capsys.readouterr().out
    assert specrank(command, tmp_path / "x.npy", *rest, "--autocorrelated") == 0
    assert capsys.readouterr().out.split()[1] == "0"
