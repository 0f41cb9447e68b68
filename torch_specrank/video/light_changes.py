"""Which of a frame's departures from its background are light, and so for ``Light`` to learn."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.deterministic import quantile_along
from .filters import box, step
from .light import cells
from .noise import ABNORMAL, FLARE, brightness

SPREAD = 0.15  # of the frame; a sudden light covers so much
LOCAL = 0.015  # or so much, in a scene that is known to have lamps
_CORRELATED = 0.25  # with less, the slope is the chance of an object's outline
_WITHIN = 0.9  # of a window
_EVERYWHERE = 0.7  # of the frame; no object changes so much at once
_FAINT, _WIDE = 2.0, 0.25  # levels, and the share of the frame in which a slow change is news
_STARKEST = 0.075  # of the frame; a missed object or a shadow covers less, and light more
_ERROR = 0.2  # of the brightness: how far a light that was seen once may be off


def relit_share(
    frame: Tensor,
    expected: Tensor,
    before: Tensor,
    noise: Tensor,
    hidden: Tensor,
    least: tuple[float, float],
) -> float:
    """The share of a frame in a light that is not ``expected``; ``before`` is the last background.

    A sudden light changes nearly all the ground a little. Or it lets the texture through: the slope
    of the frame's log contrasts on the background's is then 1, where on an object it is 0. Each of
    the two has its ``least`` share.
    """
    greys, is_open = brightness(torch.stack([frame, expected, before])), 1 - hidden
    differences, usual = (greys[0] - greys[1:]) * is_open, box(noise, 4)
    # A wide window averages water out, but alone it would spread an object to the ground nearby.
    misfit, change = box(differences, 4).square_().minimum(box(differences, 1).square_())
    changed = step(misfit, ABNORMAL * usual).mul_(is_open)
    if (share := float(changed.mean())) > least[0] and step(change, usual).mean() > _EVERYWHERE:
        return share
    if share < least[1] + hidden.mean():  # objects move, and bring their shadows
        return 0.0
    logs = greys[:2].clamp_min_(0).add_(FLARE).log_()
    is_within = step(box(changed, 3), _WITHIN)  # near its edge, the ground's own texture counts
    contrasts = (box(logs, 1) - box(logs, 3)).mul_(is_within).flatten(1)
    (seen, shared), (_, known) = (contrasts @ contrasts.T).tolist()
    return share if shared > max(known / 2, _CORRELATED * math.sqrt(seen * known)) else 0.0


def is_news(residuals: Tensor, is_open: Tensor, noise: Tensor) -> bool:
    """Whether the light has drifted visibly in both of two frames, by more than they differ.

    A passing shadow has not, and nor has surf.
    """
    noise = noise.maximum((residuals[1] - residuals[0]).square_())
    coarse = F.avg_pool2d(torch.cat([residuals * is_open, noise[None]]), 8, ceil_mode=True)
    return bool(
        step(coarse[:-1].square_().amin(0), coarse[-1].clamp_min_(_FAINT**2)).mean() > _WIDE
    )


def open_cells(hidden: Tensor) -> Tensor:
    """``(1, h, w)``: 1 on the cells of which no pixel is ``hidden``."""
    return 1 - cells(hidden[None]).sign_()


def lit_cells(frame: Tensor, expected: Tensor, hidden: Tensor, doubt: Tensor) -> Tensor:
    """The open cells whose change is no starker than that of the others, or than their doubt."""
    seen, expected = cells(torch.stack([frame, expected]))
    is_open, change = open_cells(hidden), brightness((seen - expected).square_())[None]
    usual = quantile_along((change * is_open).flatten()[::3], 0, 1 - _STARKEST)
    allowed = brightness(expected).mul_(_ERROR).square_().mul_(doubt).add_(1)
    return step(allowed.add_(usual, alpha=ABNORMAL) - change).mul_(is_open)
