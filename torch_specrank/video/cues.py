"""The planes that the network reads. None has a unit, and none depends on the channels' order."""

import torch
from torch import Tensor

from .. import kernels
from .noise import FLARE, brightness, colour_energy

_WEBER = 0.01  # the least contrast that the eye sees, as the unit of contrasts
_LINEAR = 3.0  # deviations; so far the signed residual is kept, and averages out over an area
# Frames of support. More would show where the foreground has been, and so confirm a false alarm.
_SETTLED = 64.0
_SURE = 10.0  # looks, after which a light is known

OF_SCENE = ("background's edges", "noise", "colourfulness", "flicker", "support", "light")
OF_FRAME = (
    *("signed residual", "gain", "residual", "motion", "colour residual", "change of hue"),
    *("frame's edges", "gain's edges"),
)


def scene_cues(background: Tensor, noise: Tensor, support: Tensor, doubt: Tensor) -> Tensor:
    """``(T, 6, H, W)`` from backgrounds, their noise and support, and the light's ``doubt``."""
    if len(background) == 1 and kernels.take(background):
        cues = support.new_empty(1, len(OF_SCENE), *support.shape[1:])
        given = (each.contiguous() for each in (background, noise, support, doubt))
        kernels.run("scene_cues", *given, cues, *background.shape[1:])
        return cues
    grey = brightness(background)
    lit = grey.clamp_min(0).add_(FLARE)
    least = (lit * _WEBER).square_()
    planes = grey.new_zeros(len(OF_SCENE), *grey.shape)
    _add_edges(background, planes[0])
    planes[0].div_(least)
    torch.div(noise[:, 0], least, out=planes[1])
    torch.div(brightness((background - grey[:, None]).square_()), least, out=planes[2])
    torch.div(noise[:, 2], noise[:, 0], out=planes[3])
    torch.clamp(support, max=_SETTLED, out=planes[4])
    torch.mul(doubt, _SURE, out=planes[5])
    return planes.log1p_().transpose(0, 1)


def frame_cues(
    frames: Tensor, backgrounds: Tensor, previous: Tensor | None, noise: Tensor, misfits: Tensor
) -> tuple[Tensor, Tensor]:
    """Cues ``(T, 8, H, W)`` of frames ``(T, C, H, W)``, and their residuals in brightness.

    ``previous`` is the residual of the frame before the first; without it, the frames are no
    sequence. While the ``noise`` is unknown, or the light is, each frame's own misfit stands in.
    """
    if not kernels.take(frames):
        greys = brightness(pictures := torch.stack([frames, backgrounds]))
        residuals = greys[0] - greys[1]
        before = 0 * residuals if previous is None else torch.cat([previous[None], residuals[:-1]])
        variance = noise[:2, None] + misfits[:, None, None]
        return cues_of_pictures(pictures, greys, before, variance), residuals
    count, _, *size = frames.shape
    cues, residuals = frames.new_empty(count, len(OF_FRAME), *size), frames.new_empty(count, *size)
    given = (frames, backgrounds, previous, noise, misfits)
    dense = [None if each is None else each.contiguous() for each in given]
    kernels.run("frame_cues", *dense, cues, residuals, *frames.shape)
    return cues, residuals


def cues_of_pictures(pictures: Tensor, greys: Tensor, previous: Tensor, variance: Tensor) -> Tensor:
    """``(T, 8, H, W)`` from frames and backgrounds ``(2, T, C, H, W)``, and their brightness.

    ``previous`` is the residual of the frame before each. ``variance`` ``(2, T, H, W)`` is what is
    normal in brightness and in colour.
    """
    planes = previous.new_empty(len(OF_FRAME), *previous.shape)
    planes[-2:].zero_()
    signed, gain, residual, motion, colour, hue, edges, gain_edges = planes.unbind()
    (seen, expected), (energy, light) = greys.unbind(), colour_energy(pictures, greys)
    torch.div(energy, variance[1], out=colour)
    torch.div(energy, light.mul_(_WEBER**2), out=hue)
    torch.sub(seen, expected, out=residual)
    torch.sub(residual, previous, out=motion)
    changes = planes[2:4].mul_(variance[0].rsqrt())
    torch.clamp(residual, -_LINEAR, _LINEAR, out=signed)
    changes.square_()
    seen, expected = greys.clamp_min(0).add_(FLARE).mul_(_WEBER).unbind()
    torch.div(seen, expected, out=gain).log_()
    _add_edges(gain[:, None], gain_edges, _WEBER)
    _add_edges(pictures[0], edges)
    edges.div_(seen.square_())
    planes[2:].log1p_()
    return planes.transpose(0, 1)


def _add_edges(pictures: Tensor, planes: Tensor, unit: float = 1.0) -> None:
    """Adds the squared gradient of ``(T, C, H, W)``, averaged over channels, but at the border."""
    across = (pictures[..., 1:-1, 2:] - pictures[..., 1:-1, :-2]).square_()
    down = pictures[..., 2:, 1:-1] - pictures[..., :-2, 1:-1]
    inner, scale = planes[:, 1:-1, 1:-1], 1 / (4 * unit**2 * pictures.shape[1])
    for channel in across.addcmul_(down, down).unbind(1):
        inner.add_(channel, alpha=scale)
