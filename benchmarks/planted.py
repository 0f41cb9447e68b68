"""Problems whose rank is known."""

import itertools
import math

import torch

SHAPES = [(200, 2000), (1000, 1000), (1000, 3000), (4000, 400)]
RANKS = [2, 8, 25, 60]
MARGINS = [1.5, 4.0]
PROFILES = ["equal", "3x", "100x", "dominant"]


def deviations(rank, profile):
    """Signal deviations, as multiples of the weakest."""
    spread = {"equal": 1, "3x": 3, "100x": 100, "dominant": 2}[profile]
    values = torch.logspace(math.log10(spread), 0, rank, dtype=torch.float64)
    if profile == "dominant":
        values[0] = 300
    return values


def spiked(features, samples, rank, margin=1.5, profile="3x", seed=0):
    """Rows of ``rank`` signals in unit white noise; the weakest is ``margin`` times its edge."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator).double()

    strength = margin * (1 + math.sqrt(features / samples)) * deviations(rank, profile)
    basis = torch.linalg.qr(normal(features, rank)).Q
    return (normal(samples, rank) * strength) @ basis.T + normal(samples, features)


def grid(shapes=SHAPES, ranks=RANKS):
    """The 128 cases, as arguments of ``spiked``."""
    for shape, rank, margin, profile in itertools.product(shapes, ranks, MARGINS, PROFILES):
        yield (*shape, rank, margin, profile)
