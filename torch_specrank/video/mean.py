"""Each pixel's running mean, with the light divided out."""

import torch
from torch import Tensor

from .. import kernels
from .noise import ABNORMAL, FLARE

MOST_SUPPORT = 1600.0  # frames; a pixel's mean forgets at least so fast
_MOST_GAIN = 4.0  # by which what is seen in dim light, and so in much noise, is scaled up


def learn_mean(
    mean: Tensor,
    support: Tensor,
    noise: Tensor,
    frames: Tensor,
    backgrounds: Tensor,
    shown: Tensor,
    looks: Tensor,
    stale: Tensor,
) -> Tensor:
    """Update ``mean`` and ``support``, and return the last background with the same correction.

    ``shown``, up to 1, is how far the mean shows in that background. ``looks`` ``(T, H, W)`` is for
    how many frames each pixel stands. ``stale`` ``(H, W)``, up to 1, takes support away, so that
    the mean starts again there.
    """
    if kernels.take(frames):
        given = [each.contiguous() for each in (noise, frames, backgrounds, shown, looks, stale)]
        corrected, sizes = torch.empty_like(mean), (*frames.shape[:2], stale.numel())
        kernels.run(
            "learn_mean", mean, support, *given, corrected, *sizes, MOST_SUPPORT, _MOST_GAIN
        )
        return corrected
    trust = 1 - stale
    shares = looks / support.mul_(trust).mul_(trust).add_(looks.sum(0)).clamp_(1, MOST_SUPPORT)
    support.mul_(trust)
    # What is stark and no ghost may be a shadow, or a hole in a mask, and so counts for less.
    most = (noise[0] + noise[1]).mul_(ABNORMAL).sqrt_().add_(stale, alpha=1e3)
    patch = (frames - backgrounds).clamp_(-most, most).mul_(shares[:, None]).sum(0)
    lit, unlit = (each.clamp_min(0).add_(FLARE / 2) for each in (backgrounds[-1], mean))
    mean.addcmul_(patch, unlit.div_(lit).clamp_max_(_MOST_GAIN).mul_(shown))
    return patch.add_(backgrounds[-1])
