"""Every example, and the README's code, runs and prints what it should."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import tokenizers
import transformers

from tests.footage import RED, clip, write_video
from tests.tiny_models import tiny

ROOT = Path(__file__).parents[1]
#: Each example's arguments, where {data} is the public data, and a pattern in its output.
EXAMPLES = {
    "changing_rank": ("", r"right after 14\d of 150"),
    "compress_model": ("", r"LowRankLinear\(256, 512, rank=12\)"),
    "eigenfaces": ("{data}/faces/orl", r"label -1.*\n.*label 0,"),
    "eight_sources": ("", r"1000 snapshots: auto 8,.*\n750 snapshots: auto 8,"),
    "embedding_collapse": ("", r"step 400.* rank/\w+ 1[012],(.*\n)+.*step 100.* rank/\w+ [1-3],"),
    "embedding_shift": ("", r"before: [0-3]% alarms.*\n(.*: ([5-9]\d|100)% alarms.*\n){3}"),
    "hadamard": ("", r"sigma 0.004: Rank 128 "),
    "hessian": ("{data}/mnist 2 100", r"Density of 431080 eigenvalues.* (\d\d|100) products"),
    "matern": ("24", r"2-D deformed: .* auto (\d+), exact \1\n"),
    "opencv_loop": ("{data}/clips/shop.avi", r"157 frames"),
    "office_sources": ("{data}/streams/office_array.npz 8", r"128 ms: ours \[1, 2, 3,"),
    "rank_scheduler": ("", r"Last rank 10\n"),
    "sensor_array": ("", r"right (9\d|100)% of the time.*within 0\.\d+ degrees"),
    "streaming_classifier": ("", r"default: accuracy 9[6-9].*\n.*whitened: accuracy 9[6-9]"),
    "table_1": ("{data}/matrices lpi_ceria3d", r"auto: Rank 78 "),
    "yale_faces": ("{data}/faces/yaleb", r"yaleB02: KPM .*, exactly 2,"),
}


def test_no_example_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {
        *EXAMPLES,
        "distributed",
        "lora_trainer",
        "smaller_language_model",
        "tracking",
    }


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, request, tmp_path, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    data = request.getfixturevalue("data").absolute() if "{data}" in arguments else None
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *(a.format(data=data) for a in arguments.split())])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert re.search(expected, capsys.readouterr().out)


def test_the_tracking_example(tmp_path, monkeypatch, capsys):
    pytest.importorskip("trackers")  # no extra brings it, since its OpenCV would replace ours
    frames = clip(24, [])
    for step in range(12):
        frames[12 + step, 20:36, 4 * step : 4 * step + 16] = RED
    monkeypatch.setattr(sys, "argv", ["tracking", str(write_video(tmp_path / "a.mp4", frames))])
    runpy.run_path(str(ROOT / "examples/tracking.py"), run_name="__main__")
    assert re.fullmatch(
        r"track 0: 1[0-2] frames, .* to \[5\d.0, 2\d.0\]\n", capsys.readouterr().out
    )


def test_the_language_model_example(tmp_path, monkeypatch, capsys):
    words = ["The", "city", "lies", "on", *(f"w{number}" for number in range(56))]
    tokenizer = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: at for at, word in enumerate(words)}, "w0")
    )
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    monkeypatch.chdir(tmp_path)
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained("model")
    tiny("gpt2").save_pretrained("model")
    Path("text").write_text(" ".join(words * 9))
    monkeypatch.setattr(sys, "argv", ["example", "text", "model"])
    runpy.run_path(str(ROOT / "examples/smaller_language_model.py"), run_name="__main__")
    assert re.search(r"Perplexity: \d.*\nThe city lies on \w", capsys.readouterr().out)
    sizes = [Path(name, "model.safetensors").stat().st_size for name in ("smaller", "model")]
    assert sizes[0] < 0.9 * sizes[1]


def test_the_torchrun_example():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    interface = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [*launcher, *loopback, ROOT / "examples/distributed.py"]
    output = subprocess.check_output(command, env=os.environ | interface, text=True, timeout=120)
    assert "Streamed: rank 8. At once: Rank 8 " in output


def test_the_readme_prints_what_its_comments_say(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    exec(code, {})
    promised = re.findall(r"^print\(.*  # (.*?)(?: \.\.\.)?$", code, re.MULTILINE)
    printed = capsys.readouterr().out.splitlines()
    assert promised and all(a.startswith(b) for a, b in zip(printed, promised, strict=True))
