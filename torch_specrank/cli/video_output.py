"""The files that specrank video writes, kept valid wherever the stream stops."""

import json
import os
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, TextIO

import torch
from torch import Tensor

from ..io.video_writer import MaskWriter, VideoWriter
from ..vision.background import Segment
from ..vision.events import Event, EventFinder, bounding_boxes
from .outputs import VIDEO_OUTPUTS
from .panels import Panels

_EVENT_COLUMNS = "start,end,first_frame,last_frame,left,top,right,bottom,box_frame"
_MOST_PLOTTED = 20_000


class Results(NamedTuple):
    """Of a few consecutive frames, on the CPU."""

    numbers: range
    times: list[float]
    frames: Tensor
    found: Segment
    rank: int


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
        from ..plot import offscreen_axes, plot_rank_history  # slow, and often not needed

        figure, ax = offscreen_axes()
        unit = "frame" if self.stride == 1 else f"frame / {self.stride}"
        plot_rank_history(self.ranks, ax, unit=unit)
        figure.savefig(path)


class VideoOutput(ExitStack):
    """A context manager. Nothing is written, or replaced, until the first frame arrives."""

    def __init__(
        self,
        folder: Path,
        size: tuple[int, ...],
        rate: Fraction,
        chosen: Collection[str] = VIDEO_OUTPUTS,
        aspect: Fraction = Fraction(1),
        endless: bool = False,
    ) -> None:
        super().__init__()
        self.folder, self.chosen, self.history, self.events = folder, chosen, RankHistory(), 0
        self.size, self._format = size, (rate, aspect, endless)
        self._texts, self._finder = dict[str, TextIO](), EventFinder()

    def write(self, results: Results) -> None:
        masks = results.found.masks.numpy()
        if not self.history.frames:
            self._open()
        if "video" in self.chosen:
            pictures = self._panels.of(results.frames, results.found)
            for planes, time in zip(pictures, results.times, strict=True):
                self._video.write(planes, time)
        for number, time, mask in zip(results.numbers, results.times, masks, strict=True):
            if "masks" in self.chosen:
                self._masks.write(self.folder / "masks" / f"{number:06d}.png", mask)
            if "boxes" in self.chosen or "events" in self.chosen:
                boxes = bounding_boxes(mask)
                line = {"frame": number, "time": round(time, 6), "boxes": boxes}
                self._print("boxes", json.dumps(line))
                self._print_event(self._finder.add(number, time, boxes))
            self._print("rank", f"{number},{results.rank}")
            self.history.add(results.rank)
        for text in self._texts.values():
            text.flush()  # others may be following it

    def save(self, state: Mapping[str, Tensor]) -> None:
        """Replace model.pt in one step, so that a kill leaves the old one or the new."""
        if "model" not in self.chosen or not self.history.frames:
            return
        draft = self.folder / ".model.pt.partial"
        try:
            with draft.open("wb") as file:
                torch.save(state, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / "model.pt")
        finally:
            draft.unlink(missing_ok=True)

    def _open(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if "masks" in self.chosen:
            (self.folder / "masks").mkdir(exist_ok=True)
            for stale in (self.folder / "masks").glob("[0-9]" * 6 + "*.png"):
                stale.unlink()
            self._masks = MaskWriter(self.size)
        if "rank" in self.chosen:
            self.callback(self.history.plot, self.folder / "rank.png")
        if "video" in self.chosen:
            self._panels = Panels(self.size)
            video = VideoWriter(self.folder / "video.mp4", self._panels.size, *self._format)
            self._video = self.enter_context(closing(video))
        for name in {"boxes", "events", "rank"}.intersection(self.chosen):
            self._texts[name] = self.enter_context((self.folder / VIDEO_OUTPUTS[name][0]).open("w"))
        self._print("rank", "frame,rank")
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
