"""specrank video"""

import math
import re
import signal
import threading
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ..io.errors import FileError
from ..io.frames import FrameSource
from ..io.images import list_images, read_image
from ..vision.background import BackgroundSubtractor
from ..vision.scoring import Score
from .common import check_outputs
from .video_output import OUTPUTS, VideoOutput

#: Called with each frame's number (from 1), the frame, its background and its mask.
Watcher = Callable[[int, Tensor, Tensor, Tensor], None]


def run(arguments: Namespace) -> None:
    source = FrameSource(arguments.input)
    outputs = [arguments.out / name for name in OUTPUTS]
    check_outputs(outputs, arguments.overwrite, [arguments.input, arguments.truth])
    if arguments.fps is not None and not 0 < arguments.fps < math.inf:
        raise ValueError(f"--fps must be positive, but is {arguments.fps}.")
    truth, score = _truth_files(arguments.truth) if arguments.truth else {}, Score()

    def compare(number: int, _frame: Tensor, _background: Tensor, mask: Tensor) -> None:
        if number in truth:
            expected = read_image(truth[number], grey=True)[0]
            if expected.shape != mask.shape:
                raise FileError(truth[number], "this mask's size differs from the frames'.")
            score.add(mask, expected * 255 if expected.max() == 1 else expected)

    rate = Fraction(arguments.fps or source.rate)
    ranks = process(
        source, source.length, _model(arguments), VideoOutput(arguments.out, rate), compare
    )
    print(f"{len(ranks)} frames; rank {min(ranks)} to {max(ranks)}, last {ranks[-1]}.")
    print(f"Wrote {arguments.out}")
    if arguments.truth:
        print(describe(score))


def describe(score: Score) -> str:
    if not score.frames:
        return "No frame has a mask of its number, so nothing was scored."
    measures = f"Precision {score.precision:.3f}, recall {score.recall:.3f}, F {score.f:.3f}"
    return f"{measures} on {score.frames} frames."


def process(
    frames: Iterable[Tensor],
    length: int | None,
    model: BackgroundSubtractor,
    output: VideoOutput,
    watch: Watcher,
) -> list[int]:
    """Send frames through the model into ``output``, and return the rank at each."""
    with _deferred_interrupt() as interrupted:
        try:
            with output:
                for frame in tqdm(frames, total=length, unit="frame", disable=None, leave=False):
                    mask = model(frame).cpu()
                    assert model.scene is not None
                    background = model.scene.latest.to("cpu", copy=True)
                    output.write(frame, background, mask, model.rank)
                    watch(len(output.ranks), frame, background, mask)
                    if interrupted.is_set():
                        raise KeyboardInterrupt("interrupted.")
        except (FileError, KeyboardInterrupt) as error:
            if output.ranks:
                where = f"Stopped after frame {len(output.ranks)}"
                error.args = (f"{error} {where}; the results so far are in {output.folder}",)
            raise
        finally:
            if output.ranks:
                torch.save(model.state_dict(), output.folder / "model.pt")
    return output.ranks


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Ctrl-C waits for the end of the frame, so that the model and all files agree."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return
    previous = signal.signal(signal.SIGINT, lambda *_: interrupted.set())
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)


def _model(arguments: Namespace) -> BackgroundSubtractor:
    names = ("rank", "half_life", "sensitivity", "persistence")
    model = BackgroundSubtractor(
        **{n: getattr(arguments, n) for n in names if getattr(arguments, n) is not None}
    )
    try:
        model.to(arguments.device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"The device {arguments.device!r} is not available; use --device cpu."
        ) from error
    if arguments.resume:
        try:
            model.load_state_dict(
                torch.load(arguments.resume, map_location="cpu", weights_only=True)
            )
        except (OSError, ValueError):
            raise
        except Exception as error:  # a damaged file fails in many ways
            reason = "not a model.pt of specrank video, or one made with another --rank."
            raise FileError(arguments.resume, reason) from error
    return model


def _truth_files(folder: Path) -> dict[int, Path]:
    files = list_images(folder) if folder.is_dir() else []
    numbered = {int(found[-1]): path for path in files if (found := re.findall(r"\d+", path.stem))}
    if not numbered:
        raise FileError(folder, "expected a folder of masks named by frame, such as gt000001.png.")
    return numbered
