"""specrank demo"""

from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from torch import Tensor

from ..arguments import check_count
from ..io.frames import DEFAULT_RATE
from ..plot import offscreen_axes, plot_rank_history
from ..vision import demo_scene
from ..vision.background import BackgroundSubtractor
from ..vision.scoring import Score
from .common import check_outputs
from .video import describe, process
from .video_output import OUTPUTS, VideoOutput, side_by_side

_SHOWN_FRAME = 460


def run(arguments: Namespace) -> None:
    out, length = arguments.out, arguments.frames
    check_count("--frames", length)
    check_outputs([out / name for name in (*OUTPUTS, "demo.png")], arguments.overwrite)
    score, truths, shown = Score(), list[Tensor](), list[Tensor]()

    def frames() -> Iterator[Tensor]:
        for frame, truth in demo_scene.render(length):
            truths.append(truth)
            yield frame

    def watch(number: int, frame: Tensor, background: Tensor, mask: Tensor) -> None:
        score.add(mask, truths.pop())
        if number == min(_SHOWN_FRAME, length):
            shown.append(side_by_side(frame, background, mask))

    print("Three lamps start to switch, one after another, and then all go out.", flush=True)
    model = BackgroundSubtractor(half_life=demo_scene.HALF_LIFE)
    ranks = process(frames(), length, model, VideoOutput(out, DEFAULT_RATE), watch)
    for rank, run_of_frames in groupby(enumerate(ranks, 1), lambda pair: pair[1]):
        print(f"  from frame {next(run_of_frames)[0]:4}: rank {rank}")
    _draw_summary(out / "demo.png", shown[0], ranks)
    print(f"{describe(score)}\nWrote {out}: see demo.png and video.mp4.")


def _draw_summary(path: Path, panels: Tensor, ranks: list[int]) -> None:
    figure, _ = offscreen_axes()
    figure.clear()
    picture, history = figure.subplots(2, height_ratios=[3, 2])
    picture.imshow(panels.permute(1, 2, 0))
    picture.set_xticks(
        [panels.shape[2] * part / 6 for part in (1, 3, 5)], ["frame", "background", "foreground"]
    )
    picture.tick_params(length=0, labelleft=False, labeltop=True, labelbottom=False)
    plot_rank_history(ranks, history, unit="frame")
    figure.savefig(path)
