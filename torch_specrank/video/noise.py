"""How far each pixel may depart from the background. Pixels run from 0 to 255."""

import torch
from torch import Tensor

# Noise is never taken for less than these deviations in brightness and in colour: grey levels,
# and shares of the pixel's brightness. Codecs smear colour, so it gets more room.
_LEAST_NOISE = (0.8, 1.9)
_LEAST_RELATIVE_NOISE = (0.027, 0.03)
_DIMENSIONS = (1, 2)


def over_channels(pictures: Tensor) -> Tensor:
    """The sum over the channels of ``(T, C, H, W)``, which is quicker so than by ``sum``."""
    first, *others = pictures.unbind(1)
    return (first + others[0]).add_(others[1]) if others else first.clone()


def squared_lengths(pictures: Tensor) -> Tensor:
    first, *others = pictures.unbind(1)
    total = first * first
    for channel in others:
        total.addcmul_(channel, channel)
    return total


def energies(residual: Tensor) -> tuple[Tensor, Tensor]:
    """Squared brightness and colour of ``(T, C, H, W)``, summed over channels in any order."""
    brightness = over_channels(residual).square_().div_(residual.shape[1])
    return brightness, squared_lengths(residual).sub_(brightness)


def noise_weights(noise: Tensor, mean: Tensor) -> Tensor:
    """Factors ``(2, H, W)`` that turn the two energies into squared standard scores."""
    squared, channels = mean.mean(0).square_(), len(mean)
    terms = zip(noise, _DIMENSIONS, _LEAST_NOISE, _LEAST_RELATIVE_NOISE, strict=True)
    variances = [
        energy.div(dimensions).add_(squared, alpha=channels * share**2).add_(channels * least**2)
        for energy, dimensions, least, share in terms
    ]
    return torch.stack(variances).reciprocal_()


def standard_scores(residual: Tensor, weights: Tensor) -> Tensor:
    brightness, colour = energies(residual)
    return brightness.mul_(weights[0]).addcmul_(colour, weights[1])
