import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from sklearn.decomposition import PCA

from benchmarks import planted
from tests.operators.test_columns import in_mixed_units
from torch_specrank.cli.main import main

X = planted.spiked(30, 5000, 4, 3).numpy() + 7


def specrank(*arguments):
    return main([str(argument) for argument in arguments])


def test_rank_in_words_json_and_a_plot(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    assert specrank("rank", tmp_path / "x.npy", "--center") == 0
    words = capsys.readouterr()
    assert "Rank:      4 " in words.out and "Gap:       yes" in words.out and not words.err
    command = ("rank", tmp_path / "x.npy", "--json", "--plot", tmp_path / "plot.png")
    assert specrank(*command) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["rank"], result["interval"], result["has_gap"]) == (5, [5, 5], True)
    assert result["gaps"][-1]["low"] < result["threshold"] < result["gaps"][-1]["high"]
    assert Image.open(tmp_path / "plot.png").width > 500
    assert specrank(*command) == 1 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["rank", "pca"])
def test_rules_scaling_and_advice(tmp_path, capsys, command):
    np.save(tmp_path / "x.npy", in_mixed_units(900, 30, 4).numpy())
    rest = ["--center"] if command == "rank" else ["--out", tmp_path, "--overwrite"]

    def words(*flags):
        assert specrank(command, tmp_path / "x.npy", *rest, *flags) == 0
        return " ".join(capsys.readouterr().out.split()).replace("Rank:", "Rank")

    assert "--scale" in words() and "exact" not in words()
    scaled = words("--scale")
    assert "Rank 4 " in scaled and "the main components" in scaled and "--scale" not in scaled
    assert "auto 4 (main), signal 4 (above the noise), numerical 30" in scaled
    assert "Rank 30 " in words("--scale", "--rule", "numerical")


@pytest.mark.parametrize("command", ["rank", "pca"])
def test_missing_cells(tmp_path, capsys, command):
    cells, absent = X[:2000].round(4).astype(str), np.random.default_rng(0).random((2000, 30)) < 0.1
    cells[absent] = np.resize(["", "NA"], absent.sum())
    (tmp_path / "x.csv").write_text("\n".join(map(",".join, cells)))
    rest = ["--center"] if command == "rank" else ["--out", tmp_path / "out"]
    assert specrank(command, tmp_path / "x.csv", *rest) == 0
    words = capsys.readouterr()
    assert words.out.split()[1] == "4" and f"{absent.sum():,} of 60,000 entries" in words.err


def test_pca_agrees_with_scikit_learn_and_keeps_names_as_text(tmp_path, capsys):
    names = ["=1+1", "@x", *(f"v{n}" for n in range(28))]
    np.savetxt(tmp_path / "x.csv", X, delimiter=",", header=",".join(names), comments="")
    command = ("pca", tmp_path / "x.csv", "--out", tmp_path / "out")
    assert specrank(*command) == 0 and "Rank 4" in capsys.readouterr().out
    scores = np.loadtxt(tmp_path / "out/scores.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(abs(scores), abs(PCA(4).fit_transform(X)), atol=1e-5)
    rows = list(csv.reader((tmp_path / "out/components.csv").read_text().splitlines()))
    assert [row[0] for row in rows[:4]] == ["column", "'=1+1", "'@x", "v0"]
    assert (tmp_path / "out/scree.png").exists()
    assert specrank(*command) == 1 and specrank(*command, "--overwrite", "--rank", 2) == 0


@pytest.mark.parametrize("command", ["rank", "pca", "video", "faces"])
@pytest.mark.parametrize("name", ["missing.npy", "junk.mp4", "nan.npy"])
def test_bad_input_gets_one_line_and_no_output(tmp_path, capsys, command, name):
    (tmp_path / "junk.mp4").write_bytes(np.random.default_rng(0).bytes(999))
    np.save(tmp_path / "nan.npy", X * np.nan)
    out = [] if command == "rank" else ["--out", tmp_path / "out"]
    assert specrank(command, tmp_path / name, *out) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line and not (tmp_path / "out").exists()


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_does_not_import_torch(flag):
    result = python(
        "import sys; sys.modules['torch'] = None; from torch_specrank.cli.main import main; main()",
        flag,
    )
    assert result.returncode == 0 and "specrank" in result.stdout


def test_without_the_extras(tmp_path):
    result = python(
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['av', 'PIL', 'torchvision', 'matplotlib', 'sklearn']))\n"
        "import torch\n"
        "from torch_specrank import *\n"
        "from torch_specrank.cli.main import main\n"
        "StreamingPCA(5)(torch.randn(9, 5))\n"
        "print(int(estimate_rank(torch.ones(4, 4))))\n"
        "sys.exit(main())",
        *("demo", "--out", str(tmp_path)),
    )
    assert result.stdout == "1\n" and result.returncode == 1
    assert 'pip install ".[vision]"' in result.stderr and len(result.stderr.splitlines()) == 1


def test_json_stays_json_where_notices_share_its_output(tmp_path, monkeypatch):
    (tmp_path / "x.csv").write_text("name,a,b\n" + "x,1.5,2\ny,3,1\n" * 5)
    with (tmp_path / "out").open("w") as out, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        patch.setattr(sys, "stderr", out)
        assert specrank("rank", tmp_path / "x.csv", "--json") == 0
    assert "left out column 1" in json.loads((tmp_path / "out").read_text())["notices"][0]


def test_a_degree_fixes_the_cost(tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.diag(np.linspace(0.01, 1, 400)))
    products = []
    for degree in (20, 40):
        flags = ("--atol", 0.5, "--method", "lanczos", "--degree", degree, "--json")
        assert specrank("rank", tmp_path / "x.npy", *flags) == 0
        products.append(json.loads(capsys.readouterr().out)["matvecs"])
    assert products[1] - products[0] == 20 * 30
