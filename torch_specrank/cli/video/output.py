"""The files that specrank video writes, kept valid wherever the stream stops."""

import json
import pickle
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TextIO

from ...io.video.writer import MaskWriter, VideoWriter
from ...video.events import Event, EventFinder, Move, MoveFinder, bounding_boxes
from ..outputs import VIDEO_OUTPUTS
from .panels import Panels
from .writer import Destination, Results, RunSummary

_EVENT_COLUMNS = "start,end,first_frame,last_frame,left,top,right,bottom,box_frame"
_MOST_PLOTTED = 20_000


def serve() -> None:
    """The far end of a ``Writer``: it writes until its input ends, and answers once."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a service manager signals every process
        signal.signal(number, signal.SIG_IGN)
    outcome: RunSummary | Exception
    try:
        messages = _messages()
        with VideoOutput(next(messages)) as output:
            for results in messages:
                output.write(results)
        history = output.history
        outcome = RunSummary(history.frames, history.seen, history.last, output.events)
    except (OSError, ValueError, ModuleNotFoundError) as error:
        # FFmpeg's own errors don't survive pickling.
        outcome = error if type(error).__module__ == "builtins" else OSError(str(error))
    with suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb", closefd=False) as answer:
        pickle.dump(outcome, answer)


def _messages() -> Iterator[Any]:
    with suppress(EOFError, pickle.UnpicklingError):  # a kill may cut the last one short
        while True:
            yield pickle.load(sys.stdin.buffer)


class RankHistory:
    """The rank of every ``stride``-th frame, thinned as a run grows, and its extremes."""

    def __init__(self) -> None:
        self.ranks, self.stride, self.frames = list[int](), 1, 0
        self.seen, self.last = set[int](), 0

    def add(self, rank: int) -> None:
        if not self.frames % self.stride:
            if len(self.ranks) == _MOST_PLOTTED:
                self.ranks, self.stride = self.ranks[::2], 2 * self.stride
            self.ranks.append(rank)
        self.frames, self.last = self.frames + 1, rank
        self.seen.add(rank)

    def plot(self, path: Path) -> None:
        from ...figures.axes import offscreen_axes, plot_rank_history  # slow, often not needed

        figure, ax = offscreen_axes()
        unit = "frame" if self.stride == 1 else f"frame / {self.stride}"
        plot_rank_history(self.ranks, ax, unit=unit)
        figure.savefig(path)


class VideoOutput(ExitStack):
    """A context manager. Nothing is written, or replaced, until the first frame arrives."""

    def __init__(self, destination: Destination) -> None:
        super().__init__()
        self._to, self.history, self.events = destination, RankHistory(), 0
        if "rank" in destination.chosen:
            import_module("...figures.axes", __package__)  # now, while there is nothing else to do
        self._texts, self._finder = dict[str, TextIO](), EventFinder()
        self._moves = MoveFinder()

    def write(self, results: Results) -> None:
        if not self.history.frames:
            self._open()
        if results.pictures is not None:
            pictures = self._panels.of(*results.pictures, results.masks)
            for planes, time in zip(pictures, results.times, strict=True):
                self._video.write(planes, time)
        for number, time, mask in zip(results.numbers, results.times, results.masks, strict=True):
            if "masks" in self._to.chosen:
                self._masks.write(self._to.folder / "masks" / f"{number:06d}.png", mask)
            if "boxes" in self._to.chosen or "events" in self._to.chosen:
                boxes = bounding_boxes(mask)
                line = {"frame": number, "time": round(time, 6), "boxes": boxes}
                self._print("boxes", json.dumps(line))
                self._print_event(self._finder.add(number, time, boxes))
            self._print("rank", f"{number},{results.rank}")
            self.history.add(results.rank)
        for frame in zip(results.numbers, results.times, results.camera_moved, strict=True):
            self._print_move(self._moves.add(*frame))
        for text in self._texts.values():
            text.flush()  # others may be following it

    def _open(self) -> None:
        self._to.folder.mkdir(parents=True, exist_ok=True)
        if "masks" in self._to.chosen:
            (self._to.folder / "masks").mkdir(exist_ok=True)
            for stale in (self._to.folder / "masks").glob("[0-9]" * 6 + "*.png"):
                stale.unlink()
            self._masks = MaskWriter(self._to.size)
        if "rank" in self._to.chosen:
            self.callback(self.history.plot, self._to.folder / "rank.png")
        if "video" in self._to.chosen:
            self._panels = Panels(self._to.size)
            layout = (self._to.rate, self._to.aspect, self._to.endless)
            video = VideoWriter(self._to.folder / "video.mp4", self._panels.size, *layout)
            self._video = self.enter_context(closing(video))
        for name in {"boxes", "events", "rank"}.intersection(self._to.chosen):
            path = self._to.folder / VIDEO_OUTPUTS[name][0]
            self._texts[name] = self.enter_context(path.open("w"))
        if "events" in self._to.chosen:
            self._texts["moves"] = self.enter_context((self._to.folder / "moves.csv").open("w"))
        self._print("rank", "frame,rank")
        self._print("moves", "start,end,first_frame,last_frame")
        self.callback(lambda: self._print_move(self._moves.finish()))
        self._print("events", _EVENT_COLUMNS)
        self.callback(lambda: self._print_event(self._finder.finish()))

    def _print(self, name: str, line: str) -> None:
        if name in self._texts:
            self._texts[name].write(f"{line}\n")

    def _print_event(self, event: Event | None) -> None:
        if event is not None:
            self.events += 1
            counts = (event.first_frame, event.last_frame, *event.box, event.box_frame)
            self._print("events", f"{event.start:.3f},{event.end:.3f},{','.join(map(str, counts))}")

    def _print_move(self, move: Move | None) -> None:
        if move is not None:
            self._print(
                "moves", f"{move.start:.3f},{move.end:.3f},{move.first_frame},{move.last_frame}"
            )
