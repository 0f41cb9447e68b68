"""specrank video: what is done before torch has loaded, or while it does."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path

from tqdm import tqdm

from ...io.video.frames import Frame, FrameSource
from ...io.video.live import open_source
from ..outputs import check_outputs, output_paths
from .threads import Ahead, quick_turns
from .writer import Destination, Writer

_GLANCES = 64  # as many as `fit` keeps; its module can't be imported before torch
_GLANCE_BYTES = 2**27
# What stays for longer than the persistence is background, so later frames say little of the start.
_LOOK_PERSISTENCES, _LEAST_LOOK = 3, 3000


def run(arguments: Namespace) -> None:
    if arguments.fps is not None and not 0 < arguments.fps < math.inf:
        raise ValueError(f"--fps must be positive, but is {arguments.fps}.")
    with ExitStack() as stack:
        source = stack.enter_context(closing(open_source(arguments.input, _notify)))
        recording = source if isinstance(source, FrameSource) else None
        inputs = [recording.path if recording else None, arguments.truth]
        inputs += map(Path, arguments.ignore)
        check_outputs(output_paths(arguments.out, arguments.write), arguments.overwrite, inputs)
        frames = stack.enter_context(closing(Ahead(_retimed(source.timed(), arguments.fps))))
        first, glance = frames.peek(), None
        if recording and not (arguments.one_pass or arguments.resume):
            reach = min(max(_LEAST_LOOK, _LOOK_PERSISTENCES * (arguments.persistence or 0)), 2**31)
            depth = max(_GLANCE_BYTES // first.pixels.nbytes, 1)
            glanced = recording.glance(_GLANCES, int(reach))
            glance = stack.enter_context(closing(Ahead(glanced, depth)))
        rate, size = Fraction(arguments.fps or source.rate), first.pixels.shape[:2]
        live = recording is None
        destination = Destination(arguments.out, size, rate, arguments.write, source.aspect, live)
        with quick_turns():
            from .footage import process
        writer = stack.enter_context(closing(Writer(destination)))
        process(frames, source.length, writer, glance, arguments)
    if source.damaged:
        _notify(f"{source.damaged} damaged packet{'s' * (source.damaged > 1)} skipped or patched.")


def _notify(message: str) -> None:
    tqdm.write(f"specrank: {message}", file=sys.stderr)


def _retimed(frames: Iterator[Frame], fps: float | None) -> Iterator[Frame]:
    if fps is None:
        return frames
    return (frame._replace(time=index / fps) for index, frame in enumerate(frames))
