"""specrank video: what is done before torch has loaded, or while it does."""

import math
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path

from tqdm import tqdm

from ...io.video.frames import Frame, FrameSource
from ...io.video.live import open_source
from ..outputs import check_outputs, output_paths
from .several import run_all
from .sources import clips_in, named_sources
from .threads import Ahead, quick_turns
from .writer import Destination

_GLANCES = 64  # as many as `fit` keeps; its module can't be imported before torch
_GLANCE_BYTES = 2**27
# What stays for longer than the persistence is background, so later frames say little of the start.
_LOOK_PERSISTENCES, _LEAST_LOOK = 3, 3000


def run(arguments: Namespace) -> None:
    if arguments.fps is not None and not 0 < arguments.fps < math.inf:
        raise ValueError(f"--fps must be positive, but is {arguments.fps}.")
    if not arguments.min_size >= 0:
        raise ValueError(f"--min-size must be a number of pixels, but is {arguments.min_size}.")
    if (sources := named_sources(arguments.input, arguments.out)) is None:
        _run_one(Namespace(**vars(arguments) | {"input": arguments.input[0]}))
    else:
        run_all(sources, arguments, _run_one, _notify)


def _run_one(arguments: Namespace, name: str = "", stop: threading.Event | None = None) -> None:
    """Only one of several sources has a ``name``, and shares the request to ``stop``."""
    out, own_model = arguments.out, arguments.out / "model.pt"
    is_own = arguments.resume is True or (
        arguments.resume and arguments.resume.parent.resolve() == out.resolve()
    )
    adds = bool(is_own and not arguments.overwrite)
    if arguments.resume is True:
        arguments.resume = own_model if own_model.exists() else None
    with ExitStack() as stack:
        source = stack.enter_context(closing(open_source(arguments.input, _notify)))
        recording = source if isinstance(source, FrameSource) else None
        if recording and recording.path.is_dir() and any(clips_in(recording.path, out)):
            _notify(f"{recording.path} is read as its pictures; to scan its clips, name them.")
        inputs = [recording.path if recording else None, arguments.truth]
        inputs += map(Path, [*arguments.ignore, *(region for _, region in arguments.zone)])
        check_outputs(output_paths(out, arguments.write), arguments.overwrite or adds, inputs)
        frames = stack.enter_context(closing(Ahead(_retimed(source.timed(), arguments.fps))))
        first, glance = frames.peek(stop), None
        rate, size = Fraction(arguments.fps or source.rate), first.pixels.shape[:2]
        if recording and not (arguments.one_pass or arguments.resume):
            lasting = arguments.persistence.frames(float(rate))
            reach = min(max(_LEAST_LOOK, _LOOK_PERSISTENCES * lasting), 2**31)
            depth = max(_GLANCE_BYTES // first.pixels.nbytes, 1)
            glanced = recording.glance(_GLANCES, int(reach))
            glance = stack.enter_context(closing(Ahead(glanced, depth)))
        layout = size, rate, arguments.write, source.aspect, recording is None
        destination = Destination(out, *layout, min_area=arguments.min_size, adds=adds, name=name)
        with quick_turns():
            from .footage import process
        process(frames, source.length, destination, glance, arguments, stop)
    if count := source.damaged:
        _notify(
            f"{destination.prefix}{count} damaged packet{'s' * (count > 1)} skipped or patched."
        )


def _notify(message: str) -> None:
    tqdm.write(f"specrank: {message}", file=sys.stderr)


def _retimed(frames: Iterator[Frame], fps: float | None) -> Iterator[Frame]:
    if fps is None:
        return frames
    return (frame._replace(time=index / fps) for index, frame in enumerate(frames))
