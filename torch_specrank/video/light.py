"""What the PCA gets to see: the scene's light and sway, without its people."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..rules.criterion import Capped
from .filters import box, enlarge, step
from .noise import ABNORMAL, misfit

MAX_RANK = 16
_VISIBLE = 1.0  # the variance for each pixel under which a component changes no mask
_LONG_MEMORY = 32  # rows
_CELL = 4  # pixels; light is measured in such squares
_MARGIN = 2  # cells around an object, which hold its shadow and what was missed of it
_REACH = 5  # cells from which the light behind an object is taken
_PRIOR = 0.05  # the weight of no change there, since a little open ground may be a missed object


def visible_rule(features: int, half_life: float | None) -> Capped:
    """Compression noise is real structure, but too faint to be worth a component.

    ``half_life`` is in rows. In a short memory, the flaws of a single row have a large share.
    """
    shortness = _LONG_MEMORY / min(half_life or math.inf, _LONG_MEMORY)
    return Capped("signal", MAX_RANK, _VISIBLE * features * shortness)


def spreads(residuals: Tensor, sudden: Tensor, noise: Tensor) -> list[float]:
    """The shares of the frame in a light that is not predicted, and in one that has just come.

    Light shows in both frames' ``residuals``, which a passing shadow doesn't, and its local mean
    exceeds a single pixel's ``noise``. A ``sudden`` change must be abnormal, too.
    """
    usual, *changes = _cells(torch.cat([noise[None], residuals, sudden[None]]), 2 * _CELL).unbind()
    first, second, jump = (change.square() for change in changes)
    return step(torch.stack([first.minimum(second), jump / ABNORMAL]), usual).mean((1, 2)).tolist()


def unpeopled(frame: Tensor, background: Tensor, clear: Tensor, is_news: bool) -> Tensor:
    """``frame`` where all around is ``clear``, and elsewhere ``background`` in the same light.

    Light is spread out. So without news of it, an abnormal local change is taken for someone's
    doing, such as a shadow.
    """
    cells, channels = _cells(torch.cat([frame, background, clear[None]]), _CELL), len(frame)
    if not is_news:
        change = (cells[:channels] - cells[channels:-1]).square_().mean(0)
        usual = misfit((frame[:, ::8, ::8] - background[:, ::8, ::8]).square_().reshape(1, -1))
        cells[-1].mul_(step(-change, -ABNORMAL * usual))
    open_ground = step(box(cells[-1:], _MARGIN), 0.95)
    pair = cells[:-1].abs_().unflatten(0, (2, channels))
    seen, expected = box(pair * open_ground, _REACH).add_(pair[1] + 1, alpha=_PRIOR)
    planes = enlarge(torch.cat([seen / expected, open_ground]), frame.shape[1:])
    return (background * planes[:-1]).lerp_(frame, planes[-1].mul_(clear))


def _cells(planes: Tensor, side: int) -> Tensor:
    return F.avg_pool2d(planes, [min(side, extent) for extent in planes.shape[1:]])
