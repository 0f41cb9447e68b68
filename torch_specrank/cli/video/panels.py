"""A frame, its background and its foreground, side by side."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...io.video.pixel_formats import Converter, Pixels, Planes

_WIDEST_PANEL = 1280  # three side by side stay within what players decode
_BACKDROP = (170, 138, 110)  # Y, U and V of a tint against which dark and pale things both show


class Panels:
    """They are put together in 4:2:0, which has half of RGB's bytes and is what gets encoded."""

    def __init__(self, size: tuple[int, ...]) -> None:
        shrinkage = min(1, _WIDEST_PANEL / size[1])
        height, width = (2 * max(round(side * shrinkage / 2), 1) for side in size)
        self.size, self._panel = (height, 3 * width), (height, width)
        self._frames, self._backgrounds = Converter(), Converter()
        self._rows, self._columns = (
            ((np.arange(new) + 0.5) * old / new).astype(int)
            for new, old in zip(self._panel, size, strict=True)
        )

    def of(self, frames: Pixels, backgrounds: Pixels, masks: NDArray[np.bool_]) -> Iterator[Planes]:
        for frame, background, mask in zip(frames, backgrounds, masks, strict=True):
            if mask.shape != self._panel:
                mask = mask[self._rows].take(self._columns, 1)
            first = self._frames.yuv(frame, self._panel)
            second = self._backgrounds.yuv(background, self._panel)
            cuts = (mask, *[mask[::2, ::2].copy()] * 2)
            third = map(_cut_out, first, cuts, _BACKDROP)
            yield [np.concatenate(parts, 1) for parts in zip(first, second, third, strict=True)]


def _cut_out(plane: NDArray[np.uint8], mask: NDArray[np.bool_], backdrop: int) -> NDArray[np.uint8]:
    """As ``np.where``, in a fraction of its time. Bytes wrap around, and back."""
    kept: NDArray[np.uint8] = (plane - np.uint8(backdrop)) * mask.view(np.uint8)
    return np.add(kept, np.uint8(backdrop), out=kept)
