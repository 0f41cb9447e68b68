"""``specrank demo``."""

from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor

from ..arguments import checked_count
from ..extras import needs_extra
from ..io.video.decoding import DEFAULT_RATE
from ..io.video.frames import Frame
from ..io.video.pixel_formats import Converter, Pixels, frame_of
from ..io.writing import replacing
from ..plot import plot_rank_history
from ..video import demo_scene
from ..video.background import BackgroundSubtractor
from ..video.scoring import Score
from .outputs import check_outputs, output_paths
from .video.footage import describe
from .video.panels import Panels
from .video.scan import a_core_for_each_helper, scan
from .video.threads import Ahead
from .video.writer import Destination, Results, Writer

with needs_extra("vision"):  # which brings the plots too
    from ..figures.axes import offscreen_axes

_SHOWN_FRAME = 460


def run(arguments: Namespace) -> None:
    out, length = arguments.out, arguments.frames
    checked_count("--frames", length)
    check_outputs([*output_paths(out), out / "demo.png"], arguments.overwrite)
    score, truths, shown, ranks = Score(), deque[Tensor](), list[Pixels](), list[int]()

    def frames() -> Iterator[Frame]:
        for index, (frame, truth) in enumerate(demo_scene.render(length)):
            truths.append(truth)
            yield Frame(frame.permute(1, 2, 0).numpy(), float(index / DEFAULT_RATE))

    def watch(results: Results) -> None:
        for mask in torch.from_numpy(results.masks):
            score.add(mask, truths.popleft())
            ranks.append(results.rank)
        if results.pictures and (number := min(_SHOWN_FRAME, length)) in results.numbers:
            at, (seen, backgrounds) = results.numbers.index(number), results.pictures
            planes = Panels(demo_scene.SIZE).of(seen[at], backgrounds[at], results.masks[at])
            shown.append(Converter().rgb(frame_of(planes)))

    print("Three lamps start to switch, one after another, and then all go out.", flush=True)
    model = BackgroundSubtractor(half_life=demo_scene.HALF_LIFE)
    writer = Writer(Destination(out, demo_scene.SIZE, DEFAULT_RATE))
    with a_core_for_each_helper(), closing(Ahead(frames())) as rendered:
        scan(rendered, length, model, writer, watch)
    for rank, run_of_frames in groupby(enumerate(ranks, 1), lambda pair: pair[1]):
        print(f"  from frame {next(run_of_frames)[0]:4}: rank {rank}")
    _draw_summary(out / "demo.png", shown[0], ranks)
    print(f"{describe(score)}\nWrote {out}: see demo.png and video.mp4.")


def _draw_summary(path: Path, panels: Pixels, ranks: list[int]) -> None:
    figure, _ = offscreen_axes()
    figure.clear()
    picture, history = figure.subplots(2, height_ratios=[3, 2])
    picture.imshow(panels)
    picture.set_xticks(
        [panels.shape[1] * part / 6 for part in (1, 3, 5)], ["frame", "background", "foreground"]
    )
    picture.tick_params(length=0, labelleft=False, labeltop=True, labelbottom=False)
    plot_rank_history(ranks, history, unit="frame")
    with replacing(path) as file:
        figure.savefig(file, format="png")
