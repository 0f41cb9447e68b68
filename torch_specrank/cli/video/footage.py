"""specrank video: the model that the flags describe, its run, and its score."""

import re
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ...io.errors import FileError
from ...io.pictures.files import list_images
from ...io.pictures.images import read_image
from ...io.video.frames import Frame
from ...io.video.pixel_formats import Pixels
from ...video.background import BackgroundSubtractor
from ...video.events import Move, MoveFinder
from ...video.scoring import Score
from .scan import a_core_for_each_helper, scan
from .threads import Ahead
from .writer import Results, Writer

_RECTANGLE = re.compile(r"(-?\d+), *(-?\d+), *(-?\d+), *(-?\d+)")


def process(
    frames: Ahead[Frame],
    length: int | None,
    writer: Writer,
    glance: Iterable[Pixels] | None,
    arguments: Namespace,
) -> None:
    size = writer.destination.size
    truth, score = _truth_files(arguments.truth) if arguments.truth else {}, Score()

    moves = MoveFinder()

    def watch(results: Results) -> None:
        for frame in zip(results.numbers, results.times, results.camera_moved, strict=True):
            _announce(moves.add(*frame))
        for number, mask in zip(results.numbers, results.masks, strict=True):
            if number in truth:
                score.add(torch.from_numpy(mask), _read_mask(truth[number], size))

    model = _model(arguments, _ignored(arguments.ignore, size))
    with a_core_for_each_helper():
        if glance is not None:
            model.fit(glance)
        try:
            scan(frames, length, model, writer, watch)
        finally:
            _announce(moves.finish())
    count, ranks, last_rank, events = writer.summary
    print(f"{count} frames; rank {min(ranks)} to {max(ranks)}, last {last_rank}.")
    if "events" in arguments.write:
        print(f"{events} event{'s' * (events != 1)}.")
    print(f"Wrote {arguments.out}")
    if arguments.truth:
        print(describe(score))


def _announce(move: Move | None) -> None:
    if move is not None:
        frames = f"frames {move.first_frame} to {move.last_frame}"
        tqdm.write(f"The camera moved in {frames} ({move.start:.1f} s to {move.end:.1f} s).")


def describe(score: Score) -> str:
    if not score.frames:
        return "No frame has a mask of its number, so nothing was scored."
    measures = f"Precision {score.precision:.3f}, recall {score.recall:.3f}, F {score.f:.3f}"
    return f"{measures} on {score.frames} frames."


def _ignored(regions: list[str], size: tuple[int, ...]) -> Tensor | None:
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
                f"--ignore {text} marks nothing. Give a picture that is white on the region, or "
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


def _model(arguments: Namespace, ignore: Tensor | None) -> BackgroundSubtractor:
    names = ("rank", "half_life", "sensitivity", "persistence")
    given = {n: getattr(arguments, n) for n in names if getattr(arguments, n) is not None}
    model = BackgroundSubtractor(ignore=ignore, **given)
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
