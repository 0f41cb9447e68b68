"""A frame, its background and its foreground, side by side."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from ...io.video.pixel_formats import Converter, Pixels, Planes
from ...video.boxes import Box

_WIDEST_PANEL = 1280  # three side by side stay within what players decode
_BACKDROP = (170, 138, 110)  # Y, U and V of a tint against which dark and pale things both show
_MOVING, _STILL = (210, 16, 146), (125, 200, 70)  # yellow, and blue
_BLACK, _WHITE = 16, 235


class Panels:
    """They are put together in 4:2:0, which has half of RGB's bytes and is what gets encoded."""

    def __init__(
        self, size: tuple[int, ...], zones: Sequence[tuple[str, NDArray[np.bool_]]] = ()
    ) -> None:
        shrinkage = min(1, _WIDEST_PANEL / size[1])
        height, width = (2 * max(round(side * shrinkage / 2), 1) for side in size)
        self.size, self._panel = (height, 3 * width), (height, width)
        self._frames, self._backgrounds = Converter(), Converter()
        self._rows, self._columns = (
            ((np.arange(new) + 0.5) * old / new).astype(int)
            for new, old in zip(self._panel, size, strict=True)
        )
        self._scale, self._thickness = width / size[1], 2 * max(width // 800, 1)
        self._font = ImageFont.load_default(max(height // 20, 10))
        self._letters: dict[str, NDArray[np.uint8]] = {}
        self._borders = [_border(self._shrunk(zone)) for _, zone in zones]
        self._labels = [(name, np.argwhere(self._shrunk(zone))[:1]) for name, zone in zones]

    def of(self, frame: Pixels, background: Pixels, mask: NDArray[np.bool_]) -> Planes:
        first = self._frames.yuv(frame, self._panel)
        second = self._backgrounds.yuv(background, self._panel)
        cuts = (mask := self._shrunk(mask), *[mask[::2, ::2].copy()] * 2)
        third = map(_cut_out, first, cuts, _BACKDROP)
        return [np.concatenate(parts, 1) for parts in zip(first, second, third, strict=True)]

    def annotate(self, planes: Planes, boxes: list[Box], still: list[bool], time: float) -> None:
        """Draws the time and the boxes on the frame, and the zones on its background."""
        width = self._panel[1]
        for box, is_still in zip(boxes, still, strict=True):
            for plane, tone, scale in zip(
                planes, _STILL if is_still else _MOVING, (1, 2, 2), strict=True
            ):
                _outline(
                    plane[:, : width // scale],
                    [round(side * self._scale / scale) for side in box],
                    self._thickness // scale,
                    tone,
                )
        for border, (name, corners) in zip(self._borders, self._labels, strict=True):
            planes[0][:, width : 2 * width][border] = _WHITE
            for top, left in corners:
                _paste(planes[0][top:, width + left : 2 * width], self._lettering(name))
        minutes, tenths = divmod(int(10 * time + 1e-6), 600)
        stamp = f"{minutes // 60}:{minutes % 60:02d}:{tenths / 10:04.1f}"
        _paste(planes[0][:, :width], np.concatenate(list(map(self._lettering, stamp)), 1))

    def _shrunk(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return mask if mask.shape == self._panel else mask[self._rows].take(self._columns, 1)

    def _lettering(self, text: str) -> NDArray[np.uint8]:
        if text not in self._letters:
            height = int(self._font.getbbox("0gj")[3]) + 1
            picture = Image.new("L", (math.ceil(self._font.getlength(text)), height), _BLACK)
            ImageDraw.Draw(picture).text((0, 0), text, _WHITE, self._font)
            self._letters[text] = np.asarray(picture)
        return self._letters[text]


def _border(zone: NDArray[np.bool_]) -> tuple[NDArray[np.intp], ...]:
    return np.nonzero(zone & ~scipy.ndimage.binary_erosion(zone))


def _outline(plane: NDArray[np.uint8], box: Box, thickness: int, tone: int) -> None:
    """Just outside the box, so that it hides nothing of a small object."""
    left, top = (max(side - thickness, 0) for side in box[:2])
    outer = plane[top : box[3] + thickness, left : box[2] + thickness]
    outer[:thickness] = outer[-thickness:] = outer[:, :thickness] = outer[:, -thickness:] = tone


def _paste(plane: NDArray[np.uint8], picture: NDArray[np.uint8]) -> None:
    """Into the top left corner, as far as it fits."""
    plane[: len(picture), : picture.shape[1]] = picture[: len(plane), : plane.shape[1]]


def _cut_out(plane: NDArray[np.uint8], mask: NDArray[np.bool_], backdrop: int) -> NDArray[np.uint8]:
    """As ``np.where``, in a fraction of its time. Bytes wrap around, and back."""
    kept: NDArray[np.uint8] = (plane - np.uint8(backdrop)) * mask.view(np.uint8)
    return np.add(kept, np.uint8(backdrop), out=kept)
