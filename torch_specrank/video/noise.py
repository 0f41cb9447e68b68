"""What is normal for each pixel: running quantiles of how far it departs from the background."""

import torch
from torch import Tensor

from .. import kernels
from ..operators.deterministic import quantile_along
from .filters import box, step

ROUNDING = 1 / 12  # the variance of rounding to whole levels, which is the least noise there is
FLARE = 16.0  # levels added to the light, or the darkest pixels would be all noise
ABNORMAL = 9.0  # times the noise: three deviations
_PER_QUARTILE = 9.85  # a Gaussian's variance, over the lower quartile of its square
_QUANTILE = 0.9  # of the energies; so they rise nine times as fast as they fall, as after a gust
_GAIN = 4.0  # about 1 / (a log energy's density at its quantile), which is the best gain
_MEMORY = 64.0  # samples, of which a period has two
_UNDER_OBJECTS = 0.1  # the weight of what is flagged, or a tree would alarm for ever


def brightness(pictures: Tensor) -> Tensor:
    """The mean over the channels of ``(..., C, H, W)``, which is quicker so than by ``mean``."""
    first, *others = pictures.unbind(-3)
    return (first + others[0]).add_(others[1]).mul_(1 / 3) if others else first.clone()


def colour_energy(pictures: Tensor, greys: Tensor) -> tuple[Tensor, Tensor]:
    """The squared change that no gain explains, and the square of the light that it is seen in.

    ``pictures`` ``(2, T, C, H, W)`` are frames ``f`` and backgrounds ``b``, with brightness ``f'``
    and ``b'``. The change is ``(f b' - b f') / light``, where ``light = (f' + b') / 2 + FLARE``.
    That is symmetric, bounded, and the same in any order of the channels.
    """
    (frames, background), (seen, expected) = pictures.unbind(), greys.unsqueeze(2).unbind()
    light = seen.lerp(expected, 0.5).abs_().add_(FLARE).square_().squeeze(1)
    cross = (frames * expected).addcmul_(background, seen, value=-1)
    return brightness(cross.square_()).div_(light), light


def misfit(squares: Tensor) -> Tensor:
    """Variances ``(T, 1)`` from rows of squared residuals. Objects may cover most of them."""
    return quantile_along(squares, 1, 0.25).mul_(_PER_QUARTILE).add_(ROUNDING)


def first_noise(residual: Tensor) -> Tensor:
    """A variance from the differences of near pixels, to which a change of light adds little."""
    return misfit((residual - residual.roll(2, 1)).square_().div_(2).view(1, -1))


def sway(noise: Tensor) -> Tensor:
    """The variance of what is no light, as water or shake: a geometric mean of energy and flicker.

    A lamp that is not yet learnt swells the energy, and the flicker misses a slow swell of the sea.
    """
    return (noise[0] * noise[2]).sqrt_().mul_(2)


def pooled_energies(frames: Tensor, backgrounds: Tensor) -> Tensor:
    """Means ``(5, H, W)`` over 3 x 3, for two frames: brightness twice, colour twice, and flicker.

    Flicker is the squared change of the residual from one to the other, so it is zero on whatever
    stands still.
    """
    count, channels, height, width = frames.shape
    energies = frames.new_empty(2 * count + 1, height, width)
    residuals, colours, flicker = energies.split([count, count, 1])
    if kernels.take(frames):
        given = frames.contiguous(), backgrounds.contiguous()
        kernels.run("energies", *given, energies, count, channels, height * width)
    else:
        greys = brightness(pictures := torch.stack([frames, backgrounds]))
        torch.sub(greys[0], greys[1], out=residuals)
        colours.copy_(colour_energy(pictures, greys)[0])
    torch.sub(residuals[1:], residuals[:1], out=flicker).square_()
    residuals.square_()
    return box(energies, 1)


def learn_noise(
    noise: Tensor, count: Tensor, energies: Tensor, clear: Tensor, hidden: Tensor
) -> None:
    """Update ``noise`` ``(3, H, W)``, in brightness, colour and flicker, from ``pooled_energies``.

    What is ``hidden`` counts a little if it moves or is faint, since it may be a false alarm.
    Flicker counts everywhere, so it is a median, which passing traffic seldom moves.
    """
    doubtful = step(-energies[:2], -ABNORMAL * noise[0]).add_(step(energies[4], noise[0]))
    weights = torch.addcmul(clear, hidden, doubtful, value=_UNDER_OBJECTS)
    follow_quantile(noise[:2], count[0], energies[:4].unflatten(0, (2, 2)), weights, _QUANTILE)
    follow_quantile(noise[2:], count[1], energies[4:, None], torch.ones_like(weights[:1]), 0.5)


def follow_quantile(
    level: Tensor, count: Tensor, values: Tensor, weights: Tensor, share: float
) -> None:
    """Move ``level`` ``(N, H, W)`` towards a quantile of ``values`` ``(N, T, H, W)``.

    ``log q += gain / n * sum(w ([x > q] - (1 - share)))`` (Robbins and Monro, 1951), where ``n``,
    the ``count`` of samples so far, stops at the memory. So it starts quickly, at any scale.
    """
    if kernels.take(level) and level.is_contiguous() and count.is_contiguous():
        given, sizes = (
            (values.contiguous(), weights.contiguous()),
            (*values.shape[:2], count.numel()),
        )
        return kernels.run("follow_quantile", level, count, *given, *sizes, share, _GAIN, _MEMORY)
    excess = step(values, level[:, None]).sub_(1 - share).mul_(weights).sum(1)
    count.add_(weights.sum(0)).clamp_max_(_MEMORY)
    level.mul_(excess.mul_(_GAIN).div_(count + 1).exp_()).clamp_min_(ROUNDING)
