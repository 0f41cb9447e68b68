"""How many independent rows a time series is worth, and how high its noise then reaches."""

from typing import NamedTuple

import torch
from torch import Tensor

_EDGE_POINTS = 32
_LEAKAGE = 1.5  # Haar's octaves overlap, and so show only two thirds of an AR(1) series' excess


class Autocorrelation(NamedTuple):
    #: The rows that are worth one independent row.
    time: float
    #: How much higher the edge lies than that of so many independent rows.
    stretch: float

    @staticmethod
    def of(energies: Tensor, samples: float, chance: float) -> "Autocorrelation":
        """From the energies ``(2, octaves, features)`` of the columns, and of their noise.

        An octave with the share ``s`` of a column's variance in ``m`` details weighs like ``m``
        rows of weight ``s / m``. So the time is ``samples Σ s² / m``, which is Bartlett's
        ``1 + 2 Σ r(lag)²``. Strong components may hide slower noise, so the slower one counts.
        So does ``chance``, the same sum by a periodogram, if a cycle makes it larger.
        """
        energies = energies.cpu()
        octaves = torch.arange(1, energies.shape[-2] + 1, dtype=energies.dtype, device="cpu")
        counts = (samples / 2**octaves).clamp_min(1)
        variances = energies.sum(-2)
        shares = energies / variances[:, None].clamp_min(1e-300)
        # The slow columns set the edge, so each has its own time before they are averaged.
        times = (shares.square() / counts[:, None]).sum(-2) * variances
        time, slower = (times.sum(-1) / variances.sum(-1).clamp_min(1e-300)).max(0)
        if not time:
            return Autocorrelation(1.0, 1.0)
        excess = max(_LEAKAGE * (samples * float(time) - 1), 0.0)
        if samples * chance > 1 + excess:
            return Autocorrelation(min(samples * chance, samples), 1.0)
        pooled = shares[slower] @ times[slower]
        stretch = _stretch(pooled / pooled.sum(), counts, int((variances[0] > 0).sum()))
        return Autocorrelation(min(1 + excess, samples), stretch)


def _stretch(shares: Tensor, counts: Tensor, features: int) -> float:
    """The edge ``min of features / u + Σ s / (1 - u s / m)``, over that of equal weights."""
    weights = shares / counts
    u = torch.linspace(-5, 5, _EDGE_POINTS, device="cpu").sigmoid().to(shares) / weights.max()
    edge = (features / u + (shares / (1 - u[:, None] * weights)).sum(-1)).min()
    return max(float(edge / (1 + (features * (shares @ weights)).sqrt()) ** 2), 1.0)
