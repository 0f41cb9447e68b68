"""Each pixel's running mean, with the light divided out."""

import torch
from torch import Tensor

from .. import kernels
from .noise import ABNORMAL

MOST_SUPPORT = 1600.0  # frames; a pixel's mean forgets at least so fast
_DIM = 0.15  # a gain under which a pixel says ever less of its mean


def learn_mean(
    mean: Tensor,
    support: Tensor,
    noise: Tensor,
    frames: Tensor,
    backgrounds: Tensor,
    gain: Tensor,
    looks: Tensor,
    stale: Tensor,
) -> Tensor:
    """Update ``mean`` and ``support``, and return the last background with the same correction.

    ``gain`` is the slope of that background on the mean. ``looks`` ``(T, H, W)`` is for how many
    frames each pixel stands. ``stale`` ``(H, W)``, up to 1, takes support away, so that the mean
    starts again there.
    """
    if kernels.take(frames):
        given = [each.contiguous() for each in (noise, frames, backgrounds, gain, looks, stale)]
        corrected, sizes = torch.empty_like(mean), (*frames.shape[:2], stale.numel())
        kernels.run("learn_mean", mean, support, *given, corrected, *sizes, MOST_SUPPORT, _DIM)
        return corrected
    trust = 1 - stale
    shares = looks / support.mul_(trust).mul_(trust).add_(looks.sum(0)).clamp_(1, MOST_SUPPORT)
    support.mul_(trust)
    # What is stark and no ghost may be a shadow, or a hole in a mask, and so counts for less.
    most = (noise[0] + noise[1]).mul_(ABNORMAL).sqrt_().add_(stale, alpha=1e3)
    patch = (frames - backgrounds).clamp_(-most, most).mul_(shares[:, None]).sum(0)
    mean.addcmul_(patch, gain.clamp_min(0).div_(gain.square().clamp_min_(_DIM**2)))
    return patch.add_(backgrounds[-1])
