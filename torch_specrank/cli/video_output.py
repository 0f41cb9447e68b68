"""The files that specrank video writes, kept valid wherever the stream stops."""

import json
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path

import scipy.ndimage
import torch
from torch import Tensor

from ..io.frames import VideoWriter
from ..io.images import write_image
from ..plot import offscreen_axes, plot_rank_history
from ..vision.filters import enlarge, shrink

OUTPUTS = ("masks", "video.mp4", "rank.csv", "rank.png", "boxes.jsonl", "model.pt")
_WIDEST_PANEL = 1280  # three side by side stay within what players decode
_BACKDROP = (150, 190, 200)  # a tint against which dark and pale things both show
_SMALLEST_BOX = 2e-4  # as a share of the frame


def bounding_boxes(mask: Tensor) -> list[list[int]]:
    """``[left, top, right, bottom]`` of each connected region; right and bottom lie outside it."""
    labels, _ = scipy.ndimage.label(mask.numpy(), structure=[[1] * 3] * 3)
    boxes = [[x.start, y.start, x.stop, y.stop] for y, x in scipy.ndimage.find_objects(labels)]
    least = _SMALLEST_BOX * mask.numel()
    return [box for box in boxes if (box[2] - box[0]) * (box[3] - box[1]) >= least]


def side_by_side(frame: Tensor, background: Tensor, mask: Tensor) -> Tensor:
    """The frame, its background (at any resolution) and its foreground."""
    width = min(frame.shape[2], _WIDEST_PANEL)
    size = (round(frame.shape[1] * width / frame.shape[2]), width)
    foreground = torch.where(mask, frame, frame.new_tensor(_BACKDROP)[:, None, None])
    seen, found = shrink(torch.stack([frame, foreground]), size)
    return torch.cat([seen, enlarge(background, size), found], 2).round_().to(torch.uint8)


class VideoOutput(ExitStack):
    """A context manager. Nothing is written, or replaced, until the first frame arrives."""

    def __init__(self, folder: Path, rate: Fraction) -> None:
        super().__init__()
        self.folder, self.rate = folder, rate
        self.ranks: list[int] = []

    def write(self, frame: Tensor, background: Tensor, mask: Tensor, rank: int) -> None:
        panels, number = side_by_side(frame, background, mask), len(self.ranks) + 1
        if not self.ranks:
            self._open(*panels.shape[1:])
        write_image(self.folder / "masks" / f"{number:06d}.png", mask)
        self._video.write(panels)
        self._ranks.write(f"{number},{rank}\n")
        self._boxes.write(json.dumps({"frame": number, "boxes": bounding_boxes(mask)}) + "\n")
        self.ranks.append(rank)

    def _open(self, height: int, width: int) -> None:
        (self.folder / "masks").mkdir(parents=True, exist_ok=True)
        for stale in (self.folder / "masks").glob("[0-9]" * 6 + "*.png"):
            stale.unlink()
        self.callback(self._plot)
        self._video = self.enter_context(
            closing(VideoWriter(self.folder / "video.mp4", self.rate, height, width))
        )
        self._ranks = self.enter_context((self.folder / "rank.csv").open("w"))
        self._boxes = self.enter_context((self.folder / "boxes.jsonl").open("w"))
        self._ranks.write("frame,rank\n")

    def _plot(self) -> None:
        figure, ax = offscreen_axes()
        plot_rank_history(self.ranks, ax, unit="frame")
        figure.savefig(self.folder / "rank.png")
