"""Frames through the model into the output, with reading and writing off the detector's path."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from copy import deepcopy
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ...io.errors import FileError
from ...io.states import write_state
from ...io.video.frames import Frame
from ...io.video.pixel_formats import Pixels
from ...io.writing import replacing
from ...video.background import LARGE_FRAME, BackgroundSubtractor, Segment
from ...video.motion import MotionWatch
from ...video.scene_model import PERIOD
from ..durations import Duration
from .threads import Ahead, Behind, stop_requests
from .writer import Destination, Results, Writer

_CHECKPOINT_SECONDS = 60


def scan(
    frames: Ahead[Frame],
    length: int | None,
    model: BackgroundSubtractor,
    writer: Writer,
    watch: Callable[[Results], None],
    persistence: Duration | None = None,
    stop: threading.Event | None = None,
) -> None:
    """After a fault in the source or Ctrl-C, all files are complete up to the same frame."""
    done, saved_at, to = 0, time.monotonic(), writer.destination
    motion = MotionWatch()
    batch_size = PERIOD if math.prod(to.size) <= LARGE_FRAME else 1

    def save(state: Mapping[str, Tensor]) -> None:
        if done and "model" in to.chosen:
            with replacing(to.folder / "model.pt") as file:
                write_state(state, file)

    try:
        with ExitStack() as stack:
            stop = stack.enter_context(stop_requests(stop))
            stack.enter_context(closing(writer))
            stack.callback(lambda: save(model.state_dict()))
            behind = stack.enter_context(closing(Behind(depth=4)))
            progress = tqdm(desc=to.name, total=length, unit="frame", disable=None, leave=False)
            stack.enter_context(progress)
            for batch in frames.batches(batch_size, stop, promptly=to.endless):
                for results in _detected(batch, done, model, motion, to):
                    behind.submit(partial(writer.send, results))
                    done += len(results.times)
                    watch(results)
                progress.update(len(batch))
                if persistence and batch[-1].time > 0:  # a camera may not keep to its stated rate
                    model.persistence = persistence.frames((done - 1) / batch[-1].time)
                if time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
                    behind.submit(partial(save, deepcopy(model.state_dict())))
                    saved_at = time.monotonic()
            if stop.is_set():
                raise KeyboardInterrupt("interrupted.")
    except (FileError, KeyboardInterrupt) as error:
        if done:
            last = to.start.frames + done
            where = f"Stopped after frame {last}; the results so far are in {to.folder}"
            error.args = (f"{error} {where}",)
        raise


def _detected(
    batch: list[Frame], done: int, model: BackgroundSubtractor, motion: MotionWatch, to: Destination
) -> Iterator[Results]:
    frames = torch.from_numpy(np.stack([frame.pixels for frame in batch])).permute(0, 3, 1, 2)
    start = 0
    for found in model.segments(frames):
        stop = start + len(found.masks)
        is_shown = "video" in to.chosen or "clips" in to.chosen
        pictures, changes = _pictures(frames[start:stop], found) if is_shown else None, None
        if to.needs_boxes and model.scene is not None:
            small = found.levels.reduced(
                frames[start:stop].to(found.masks.device), found.backgrounds.shape[2:]
            )
            changes = motion.changes(small, found.backgrounds, model.scene.noise[0]).cpu().numpy()
        numbers = range(to.start.frames + done + start + 1, to.start.frames + done + stop + 1)
        times = [to.start.seconds + frame.time for frame in batch[start:stop]]
        masks = found.masks.cpu().numpy()
        yield Results(numbers, times, model.rank, masks, pictures, changes, model.camera_moved)
        start = stop


def _pictures(frames: Tensor, found: Segment) -> tuple[Pixels, Pixels]:
    seen = found.levels.as_bytes(frames).permute(0, 2, 3, 1).contiguous()
    backgrounds = found.backgrounds.add(0.5).clamp_(0, 255).to("cpu", torch.uint8)
    return seen.numpy(), torch.stack(backgrounds.unbind(1), -1).numpy()


def a_core_for_each_helper() -> AbstractContextManager[None]:
    """Torch's idle threads spin, and would take the cores that read and write."""
    return torch_threads(max(torch.get_num_threads() - 2, 1))


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
