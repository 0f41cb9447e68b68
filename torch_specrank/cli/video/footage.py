"""specrank video: the model that the flags describe, its run, and its score."""

import re
import threading
from argparse import Namespace
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ... import kernels
from ...io.errors import FileError
from ...io.pictures.files import list_images
from ...io.pictures.images import read_image
from ...io.video.frames import Frame
from ...io.video.pixel_formats import Pixels
from ...video.background import BackgroundSubtractor
from ...video.events import Move, MoveFinder
from ...video.scoring import Score
from .earlier import Start
from .scan import a_core_for_each_helper, scan
from .threads import Ahead
from .writer import Destination, Results, Writer

_RECTANGLE = re.compile(r"(-?\d+), *(-?\d+), *(-?\d+), *(-?\d+)")


def process(
    frames: Ahead[Frame],
    length: int | None,
    to: Destination,
    glance: Iterable[Pixels] | None,
    arguments: Namespace,
    stop: threading.Event | None,
) -> None:
    truth, score = _truth_files(arguments.truth) if arguments.truth else {}, Score()
    moves, ignored = MoveFinder(), _union("--ignore ", arguments.ignore, to.size)
    model = _model(arguments, ignored, float(to.rate))
    regions = {
        name: [text for own, text in arguments.zone if own == name] for name, _ in arguments.zone
    }
    zones = [(name, _union(f"--zone {name}=", texts, to.size)) for name, texts in regions.items()]
    to = to._replace(zones=tuple((name, zone.numpy()) for name, zone in zones if zone is not None))
    if to.adds:
        learnt = 0 if model.scene is None else int(model.scene.frames_seen)
        to = to._replace(start=Start.after(to.folder, float(to.rate), learnt))

    def announce(move: Move | None) -> None:
        if move is not None:
            frames = f"frames {move.first_frame} to {move.last_frame}"
            when = f"{move.start:.1f} s to {move.end:.1f} s"
            tqdm.write(f"{to.prefix}The camera moved in {frames} ({when}).")

    def watch(results: Results) -> None:
        for frame in zip(results.numbers, results.times, results.camera_moved, strict=True):
            announce(moves.add(*frame))
        for number, mask in zip(results.numbers, results.masks, strict=True):
            if path := truth.get(number - to.start.frames):
                score.add(torch.from_numpy(mask), _read_mask(path, to.size))

    with closing(Writer(to)) as writer, a_core_for_each_helper():
        if glance is not None:
            model.fit(glance)
        try:
            scan(frames, length, model, writer, watch, arguments.persistence, stop)
        finally:
            announce(moves.finish())
    count, ranks, last_rank, events = writer.summary
    lines = [f"{count} frames; rank {min(ranks)} to {max(ranks)}, last {last_rank}."]
    lines += [f"{events} event{'s' * (events != 1)}."] * bool({"events", "clips"} & {*to.chosen})
    if to.name:
        tqdm.write(to.prefix + " ".join(lines))
        return
    print(
        *lines,
        f"Kernels: {kernels.IN_USE if arguments.device == 'cpu' else 'torch'}.",
        f"Wrote {to.folder}",
        sep="\n",
    )
    if arguments.truth:
        print(describe(score))


def describe(score: Score) -> str:
    if not score.frames:
        return "No frame has a mask of its number, so nothing was scored."
    measures = f"Precision {score.precision:.3f}, recall {score.recall:.3f}, F {score.f:.3f}"
    return f"{measures} on {score.frames} frames."


def _union(flag: str, regions: list[str], size: tuple[int, ...]) -> Tensor | None:
    union = torch.zeros(size, dtype=torch.bool)
    for text in regions:
        region = torch.zeros_like(union)
        if rectangle := _RECTANGLE.fullmatch(text):
            left, top, right, bottom = (max(int(side), 0) for side in rectangle.groups())
            region[top:bottom, left:right] = True
        elif Path(text).is_file():
            region = _read_mask(Path(text), size) > 127
        if not region.any():
            raise ValueError(
                f"{flag}{text} marks nothing. Give a picture that is white on the region, or "
                f"LEFT,TOP,RIGHT,BOTTOM within the frames' {size[1]} x {size[0]}."
            )
        union |= region
    return union if regions else None


def _read_mask(path: Path, size: tuple[int, ...]) -> Tensor:
    mask = read_image(path, grey=True)[0]
    if mask.shape != size:
        sizes = f"{mask.shape[1]} x {mask.shape[0]}, but the frames are {size[1]} x {size[0]}"
        raise FileError(path, f"this mask is {sizes}; give it their size.")
    return mask * 255 if mask.max() == 1 else mask


def _model(arguments: Namespace, ignore: Tensor | None, rate: float) -> BackgroundSubtractor:
    names = ("rank", "half_life", "sensitivity", "resolution")
    given = {n: getattr(arguments, n) for n in names if getattr(arguments, n) is not None}
    model = BackgroundSubtractor(
        ignore=ignore, persistence=arguments.persistence.frames(rate), **given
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
