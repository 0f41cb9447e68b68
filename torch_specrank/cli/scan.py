"""Frames through the model into the output, with reading and writing off the detector's path."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from copy import deepcopy
from functools import partial

import numpy as np
import torch
from tqdm import tqdm

from ..io.errors import FileError
from ..io.frames import Frame
from ..vision.background import LARGE_FRAME, BackgroundSubtractor
from ..vision.scene_model import PERIOD
from .threads import Ahead, Behind, stop_requests
from .video_output import Results, VideoOutput

_CHECKPOINT_SECONDS = 60


def scan(
    frames: Ahead[Frame],
    length: int | None,
    model: BackgroundSubtractor,
    output: VideoOutput,
    watch: Callable[[Results], None],
    live: bool = False,
) -> None:
    """After a fault in the source or Ctrl-C, all files are complete up to the same frame."""
    done, saved_at = 0, time.monotonic()
    batch_size = PERIOD if math.prod(output.size) <= LARGE_FRAME else 1
    try:
        with ExitStack() as stack:
            stack.enter_context(_a_core_for_each_helper())
            stop = stack.enter_context(stop_requests())
            stack.callback(lambda: output.save(model.state_dict()))
            stack.enter_context(output)
            writer = stack.enter_context(closing(Behind(depth=4)))
            progress = tqdm(total=length, unit="frame", disable=None, leave=False)
            stack.enter_context(progress)
            for batch in frames.batches(batch_size, stop, promptly=live):
                for results in _detected(batch, done, model):
                    writer.submit(partial(output.write, results))
                    done += len(results.times)
                    watch(results)
                progress.update(len(batch))
                if time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
                    writer.submit(partial(output.save, deepcopy(model.state_dict())))
                    saved_at = time.monotonic()
            if stop.is_set():
                raise KeyboardInterrupt("interrupted.")
    except (FileError, KeyboardInterrupt) as error:
        if done:
            where = f"Stopped after frame {done}; the results so far are in {output.folder}"
            error.args = (f"{error} {where}",)
        raise


def _detected(batch: list[Frame], done: int, model: BackgroundSubtractor) -> Iterator[Results]:
    frames = torch.from_numpy(np.stack([frame.pixels for frame in batch])).permute(0, 3, 1, 2)
    start = 0
    for found in model.segments(frames):
        stop = start + len(found.masks)
        found = found._replace(masks=found.masks.cpu(), backgrounds=found.backgrounds.cpu())
        numbers = range(done + start + 1, done + stop + 1)
        times = [frame.time for frame in batch[start:stop]]
        yield Results(numbers, times, frames[start:stop], found, model.rank)
        start = stop


@contextmanager
def _a_core_for_each_helper() -> Iterator[None]:
    """Torch's idle threads spin, and would take the cores that read and write."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads - 2, 1))
    try:
        yield
    finally:
        torch.set_num_threads(threads)
