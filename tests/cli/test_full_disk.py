"""A limit on a file's size stands for a full disk."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from torch_specrank.cli.main import main

pytest.importorskip("resource")
LIMITED = """
import resource, sys
import matplotlib.pyplot
from torch_specrank.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    np.save(folder / "rows.npy", random.normal(size=(300, 2)) @ random.normal(size=(2, 90)))
    for person in "ab":
        (folder / "people" / person).mkdir(parents=True)
        for number in range(12):
            picture = Image.fromarray(random.integers(0, 256, (48, 64), "u1"))
            picture.save(folder / "people" / person / f"{number}.png")
    return folder


@pytest.mark.parametrize(
    ("command", "saved"),
    [
        ("rank {}/rows.npy --plot {}/plot.png", "*"),
        ("pca {}/rows.npy --out {}", "*"),
        ("faces {}/people --out {}", "*"),
        ("watch {}/rows.npy --train 200 --out {}", "model.pt"),
        ("video {}/people/a --out {}", "model.pt"),
    ],
)
def test_it_is_one_line_and_spares_what_was_saved(inputs, tmp_path, command, saved):
    places = iter([inputs, tmp_path])
    words = [word.format(next(places)) if "{}" in word else word for word in command.split()]
    assert main(words) == 0
    for path in tmp_path.glob(saved):
        path.write_bytes(b"earlier")
    limited = [sys.executable, "-c", LIMITED, "15000", *words, "--overwrite"]
    done = subprocess.run(limited, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "too large" in line
    assert {path.read_bytes() for path in tmp_path.glob(saved)} == {b"earlier"}
    assert not list(tmp_path.rglob("*.partial"))
