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


def changing_stream(features, ranks, rows_each, batch, deviation=6.0, seed=0):
    """Yields ``(rows since the change, rank, batch)``: unit noise, a mean, and signals.

    Signal deviations run from ``deviation`` to 1.5 times it.
    """
    generator = torch.Generator().manual_seed(seed)
    most = max(*ranks, 1)
    basis = torch.linalg.qr(torch.randn(features, most, generator=generator)).Q.T
    mixing = basis * deviation * torch.linspace(1.5, 1, most)[:, None]
    mean = 5 * torch.randn(features, generator=generator)
    for rank in ranks:
        for seen in range(batch, rows_each + 1, batch):
            signal = torch.randn(batch, rank, generator=generator) @ mixing[:rank]
            yield seen, rank, signal + mean + torch.randn(batch, features, generator=generator)


def tracking_score(tracker, batch, deviation=6.0, seed=0, ranks=(5, 12, 3, 0, 8)):
    """The share of right ranks, and the number of changes, once each change has had its time.

    That is one half-life after a rise and eight after a fall.
    """
    half_life, before, right, changes = tracker.half_life, 0, [], 0
    stream = changing_stream(tracker.num_features, ranks, 11 * half_life, batch, deviation, seed)
    for seen, rank, x in stream:
        if seen == batch:
            wait, before = (1 if rank > before else 8) * half_life, rank
        previous = tracker.rank
        tracker.update(x)
        if seen >= wait:
            right.append(tracker.rank == rank)
            changes += seen >= wait + batch and tracker.rank != previous
    return sum(right) / len(right), changes
