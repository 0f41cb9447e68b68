"""For how long each pixel has been foreground, and when that must end."""

from torch import Tensor

from .filters import box, step
from .noise import ABNORMAL, brightness

_NEARBY, _FIDGETING = 10, 0.02  # a radius, and the share within it that must move
_FIDGETING_AGE = 0.25  # beside such motion, foreground ages this fast
_VOUCHING = 0.1  # of the foreground within that radius; noise alone changes a hundredth


def fidgeting(touched: Tensor, flicker: Tensor, noise: Tensor) -> Tensor:
    """1 near foreground that moves. A plain object shows that only where it came or went."""
    moving = step(flicker, (noise + noise.mean()).mul_(ABNORMAL)).mul_(touched)
    return step(box(moving, _NEARBY), _FIDGETING)


def crept_in(inside: Tensor, age: Tensor, change: Tensor, noise: Tensor) -> Tensor:
    """1 on new foreground around which too little is known already, or differs from just before.

    ``change`` ``(C, H, W)`` is that of the residual since each pixel was last background.
    An object arrives. What grows unseen until it is flagged is a cloud, or a patch of sun.
    """
    is_known = step(age)
    vouching = step(brightness(box(change, 1).square_()), noise).maximum(is_known)
    lack = box((_VOUCHING - vouching).mul_(inside), _NEARBY)
    return step(lack).mul_(inside).mul_(1 - is_known)


def grow_older(age: Tensor, inside: Tensor, restless: Tensor, frames: int) -> None:
    age.add_(restless.mul(_FIDGETING_AGE - 1).add_(1), alpha=frames).mul_(inside)
