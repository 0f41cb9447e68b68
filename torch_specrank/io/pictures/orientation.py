"""Turns and mirroring, which pictures and videos both declare."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# By the EXIF tag, from 1: the steps down and across. From 5 on, after transposing.
_STEPS = [(1, 1), (1, -1), (-1, -1), (-1, 1)]


class Orientation(NamedTuple):
    transposed: bool = False
    down: int = 1
    across: int = 1

    @classmethod
    def of_tag(cls, tag: int) -> "Orientation":
        transposed, turn = divmod((tag - 1) % 8, 4)
        return cls(bool(transposed), *_STEPS[turn])

    def upright(self, pixels: NDArray[Any]) -> NDArray[Any]:
        turned = pixels.swapaxes(0, 1) if self.transposed else pixels
        return np.ascontiguousarray(turned[:: self.down, :: self.across])
