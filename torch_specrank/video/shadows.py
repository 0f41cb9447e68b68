"""Telling a change of light from an object. The constants come from ``benchmarks.video``."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.deterministic import running_sum
from .filters import box, step
from .noise import energies, over_channels, squared_lengths

_GAINS = (0.35, 2.5)  # what a shadow or a lamp may do to a surface
# A relit surface may misfit by these shares of its own colour and texture.
_COLOUR_SHARE, _TEXTURE_SHARE = 0.19, 0.29
_NOISE_IN_MEAN = 0.05  # a young mean keeps some of the noise, which is no texture
_SOFT_GAIN = 0.48  # the darkest that a shadow with a soft edge gets
_SOFT_MISFIT = 0.0045  # squared, as a share of the shadow's brightness
_DEEP_MISFIT = 0.009  # the same, of the lit ground's
_DEEP_REACH = 7  # pixels from such a shadow up to its object, and down to the ground
_DEEP_CUT = 1.55
_UNLIKE = 7.3  # the inverse of the contrast at which an object is surely not its own shadow


def signature(mean: Tensor, noise: Tensor) -> Tensor:
    """What an object would have to copy of each spot, as a share of its squared brightness."""
    grey = mean.sum(0)
    local = box(grey, 2)
    texture = (grey - local).square_().mul_(_TEXTURE_SHARE / len(mean))
    features = texture.add_(energies(mean[None])[1][0], alpha=_COLOUR_SHARE)
    features.sub_(noise.sum(0), alpha=_NOISE_IN_MEAN)
    return box(features, 2).div_(local.square_().add_(1))


class Lighting(NamedTuple):
    """Planes ``(T, H, W)`` from 0 to 1: where a frame looks like its background in other light."""

    relit: Tensor  # it shows the background's own texture and colour
    soft: Tensor  # it is evenly darker, on ground that may have neither
    deep: Tensor  # the same at any depth, under something that looks different

    @classmethod
    def of(cls, frames: Tensor, background: Tensor, signature: Tensor) -> "Lighting":
        channels, seen, lit = frames.shape[1], over_channels(frames), over_channels(background)
        local = box(seen, 2)
        gain = local / box(lit, 2).clamp_min_(1e-3)
        contrast = _moved(local, _DEEP_REACH).sub_(local).abs_()
        misfit = squared_lengths(torch.addcmul(frames, gain[:, None], background, value=-1))
        share, darker = box(misfit, 2).div_(local.square_().add_(1)), step(lit, seen)
        relit = step(signature.expand_as(share), share)
        relit.mul_(torch.eq(gain.clamp(*_GAINS), gain, out=local))
        soft = step(share.neg_(), -_SOFT_MISFIT / channels).mul_(step(gain, _SOFT_GAIN))
        room = lit.square_().add_(30 * channels).mul_(_DEEP_MISFIT / channels)
        unlike = contrast.div_(seen.abs_().add_(30 * channels)).mul_(_UNLIKE).sub_(0.5).clamp_(0, 1)
        return cls(relit, soft.mul_(darker), unlike.mul_(darker).mul_(room).div_(misfit.add_(room)))

    def remove_soft_shadows(self, evidence: Tensor) -> None:
        """On plain ground they look like a grey thing, but that has a sharp outline all round."""
        outline = step(torch.addcmul(evidence, evidence, self.soft, value=-1), 0.5)
        open_ground = _enclosed(outline).neg_().add_(1).mul_(self.soft)
        evidence.addcmul_(evidence, open_ground, value=-1)

    def remove_deep_shadows(self, evidence: Tensor, mass: Tensor) -> None:
        """They lie at the foot of an object. ``mass`` is the local mean of ``evidence``."""
        foot = _moved(mass, _DEEP_REACH).sub_(_moved(mass, -_DEEP_REACH)).clamp_min_(0)
        evidence.addcmul_(evidence, foot.mul_(self.deep), value=-_DEEP_CUT)


def relit(background: Tensor, frames: Tensor, visible: Tensor, radius: int) -> Tensor:
    """``background`` in the light that ``frames`` show on the ``visible`` pixels nearby."""
    seen, expected = box(torch.stack([frames, background]).abs_().mul_(visible[:, None]), radius)
    return background.mul(seen.add_(0.5).div_(expected.add_(0.5)))


def _moved(planes: Tensor, rows: int) -> Tensor:
    """Moved down, with the edge repeated."""
    return planes.index_select(1, _source_rows(planes.shape[1], rows, planes.device))


@lru_cache(maxsize=16)
def _source_rows(height: int, rows: int, device: torch.device) -> Tensor:
    return torch.arange(-rows, height - rows, device=device).clamp_(0, height - 1)


def _enclosed(outline: Tensor) -> Tensor:
    """1 where some of ``outline`` lies in each of the four directions."""
    above, left = running_sum(outline, 1), running_sum(outline, 2)
    below, right = above[:, -1:] - above, left[:, :, -1:] - left
    return above.mul_(below).mul_(left).mul_(right).clamp_max_(1)
