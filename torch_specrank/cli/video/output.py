"""The files that specrank video writes, kept valid wherever the stream stops."""

import json
import pickle
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ...io.video.writer import MaskWriter, VideoWriter
from ...io.writing import replacing
from ...video.boxes import Box, find_boxes
from ...video.events import Event, EventFinder, Move, MoveFinder, Stillness
from .clips import Clips, clip_name
from .earlier import appending, read_table
from .panels import Panels
from .sources import free_name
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
        with replacing(path) as file:
            figure.savefig(file, format="png")


class VideoOutput(ExitStack):
    """A context manager. Nothing is written, or replaced, until the first frame arrives."""

    def __init__(self, destination: Destination) -> None:
        super().__init__()
        self._to, self.history, self.events = destination, RankHistory(), 0
        if "rank" in destination.chosen:
            import_module("...figures.axes", __package__)  # now, while there is nothing else to do
        self._texts, self._stillness, self._moves = dict[str, TextIO](), Stillness(), MoveFinder()
        zones = destination.zones or [("", None)]
        self._finders = [
            (EventFinder(name, destination.start.seconds), zone) for name, zone in zones
        ]
        self._columns = (
            _EVENT_COLUMNS.split(",")
            + ["zone"] * bool(destination.zones)
            + ["clip"] * ("clips" in destination.chosen)
        )

    def write(self, results: Results) -> None:
        if not self.history.frames:
            self._open()
        for at, (number, time) in enumerate(zip(results.numbers, results.times, strict=True)):
            mask, boxes, still = results.masks[at], [], []
            if "masks" in self._to.chosen:
                self._masks.write(self._to.folder / "masks" / f"{number:06d}.png", mask)
            if results.changes is not None:
                boxes = find_boxes(mask, min_area=self._to.min_area).tolist()
                still = self._stillness.of(boxes, mask, results.changes[at], time)
                line = {
                    "frame": number,
                    "time": round(time, 6),
                    "boxes": boxes,
                    "stationary": still,
                }
                self._print("boxes", json.dumps(line))
                moving = [box for box, is_still in zip(boxes, still, strict=True) if not is_still]
                for finder, zone in self._finders:
                    inside = [box for box in moving if zone is None or _touches(box, mask, zone)]
                    self._print_event(finder.add(number, time, inside))
            if results.pictures is not None:
                frame, background = (each[at] for each in results.pictures)
                if "video" in self._to.chosen:
                    planes = self._panels.of(frame, background, mask)
                    self._panels.annotate(planes, boxes, still, time)
                    self._video.write(planes, time - self._to.start.seconds)
                if "clips" in self._to.chosen:
                    ongoing = [event for finder, _ in self._finders if (event := finder.ongoing)]
                    self._clips.write(frame, time, ongoing)
            self._print("rank", f"{number},{results.rank}")
            self.history.add(results.rank)
            self._print_move(self._moves.add(number, time, results.camera_moved[at]))
        for text in self._texts.values():
            text.flush()  # others may be following it

    def _open(self) -> None:
        folder, chosen, adds = self._to.folder, self._to.chosen, self._to.adds
        folder.mkdir(parents=True, exist_ok=True)
        for name, suffix in (("masks", "png"), ("clips", "mp4")):
            if name in chosen:
                (folder / name).mkdir(exist_ok=True)
                for stale in [] if adds else (folder / name).glob("[0-9]" * 6 + f"*.{suffix}"):
                    stale.unlink()
        if "masks" in chosen:
            self._masks = MaskWriter(self._to.size)
        if "clips" in chosen:
            self._clips = self.enter_context(closing(Clips(self._to)))
        if "video" in chosen:
            for stale in [] if adds else folder.glob("video_*.mp4"):
                if stale.stem.removeprefix("video_").isdecimal():
                    stale.unlink()
            kept = [video.stem for video in folder.glob("video*.mp4")] if adds else []
            path = folder / f"{free_name('video', kept)}.mp4"
            self._panels = Panels(self._to.size, self._to.zones)
            layout = (self._panels.size, self._to.rate, self._to.aspect, self._to.endless)
            self._video = self.enter_context(closing(VideoWriter(path, *layout)))
        if "boxes" in chosen:
            self._open_text("boxes", "boxes.jsonl")
        if "rank" in chosen:
            self.callback(self._plot_ranks)
            self._open_text("rank", "rank.csv", "frame,rank")
        if "events" in chosen:
            self._open_events()
            self._open_text("moves", "moves.csv", "start,end,first_frame,last_frame")
        self.callback(lambda: self._print_move(self._moves.finish()))
        self.callback(self._finish_events)

    def _finish_events(self) -> None:
        for finder, _ in self._finders:
            self._print_event(finder.finish())

    def _open_text(self, name: str, file: str, header: str | None = None) -> None:
        path = self._to.folder / file
        text = appending(path) if self._to.adds else path.open("w", encoding="utf-8")
        self._texts[name] = self.enter_context(text)
        if header and not text.tell():
            self._print(name, header)

    def _open_events(self) -> None:
        """The earlier run may have had other columns."""
        earlier = read_table(path := self._to.folder / "events.csv") if self._to.adds else []
        self._columns = list(dict.fromkeys([*(earlier[0] if earlier else ()), *self._columns]))
        if self._to.adds:
            with replacing(path) as file:
                lines = [",".join(self._columns), *map(self._event_line, earlier)]
                file.write("".join(f"{line}\n" for line in lines).encode())
        self._open_text("events", "events.csv", ",".join(self._columns))

    def _plot_ranks(self) -> None:
        history = RankHistory() if self._to.adds else self.history
        if self._to.adds:
            with (self._to.folder / "rank.csv").open() as rows:
                for row in islice(rows, 1, None):
                    history.add(int(row.partition(",")[2]))
        history.plot(self._to.folder / "rank.png")

    def _print(self, name: str, line: str) -> None:
        if name in self._texts:
            self._texts[name].write(f"{line}\n")

    def _event_line(self, row: Mapping[str, object]) -> str:
        return ",".join(str(row.get(column, "")) for column in self._columns)

    def _print_event(self, event: Event | None) -> None:
        if event is not None:
            self.events += 1
            times = f"{event.start:.3f}", f"{event.end:.3f}"
            values = *times, event.first_frame, event.last_frame, *event.box, event.box_frame
            row = dict(zip(_EVENT_COLUMNS.split(","), values, strict=True)) | {"zone": event.zone}
            row |= {"clip": clip_name(event)} if "clips" in self._to.chosen else {}
            self._print("events", self._event_line(row))

    def _print_move(self, move: Move | None) -> None:
        if move is not None:
            self._print(
                "moves", f"{move.start:.3f},{move.end:.3f},{move.first_frame},{move.last_frame}"
            )


def _touches(box: Box, mask: NDArray[np.bool_], zone: NDArray[np.bool_]) -> bool:
    place = np.s_[box[1] : box[3], box[0] : box[2]]
    return bool((mask[place] & zone[place]).any())
