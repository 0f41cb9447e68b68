"""Problems whose rank is known."""

import itertools
import math

import numpy as np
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


def covariances(seed=0):
    """Yields 48 of ``(rank, samples, covariance)``, for KPM and Lanczos quadrature."""
    cases = itertools.product((700, 1200), (5, 30, 120), PROFILES, (2, 5))
    for number, (features, rank, profile, margin) in enumerate(cases):
        X = spiked(features, 3 * features, rank, margin, profile, 48 * seed + number)
        yield rank, len(X), X.T @ X / len(X)


def surveys(seed=0):
    """Yields 108 of ``(factors, rows)``: each item loads on one factor, and those may overlap."""
    rng = np.random.default_rng(seed)
    cases = itertools.product((2, 3, 5), (3, 4, 6), (0.5, 0.7), (0, 0.3, 0.5), (200, 500))
    for factors, items, loading, overlap, rows in cases:
        strengths = rng.uniform(loading - 0.1, loading + 0.1, (factors * items, 1))
        loadings = np.kron(np.eye(factors), np.ones((items, 1))) * strengths
        common = loadings @ (overlap + (1 - overlap) * np.eye(factors)) @ loadings.T
        correlation = common + np.diag(1 - common.diagonal())
        X = rng.multivariate_normal(np.zeros(len(common)), correlation, rows)
        yield factors, torch.from_numpy(X)


NOISES = (
    *("white", "columns1", "columns2", "columns4", "rows_and_columns", "poisson", "genotype"),
    *("student", "outliers", "ar0.5", "ar0.9"),
)


def real_noise_grid(seeds=(0, 1), ranks=(3, 10, 25), shape=(1000, 300)):
    """Yields 132 of ``(noise, strong, rank, X)``; the rank is that of the centred matrix.

    Signals fall by 4x. The weakest is 1.5 times the edge of white noise of the same variance, or
    (strong) 3 times the noise's own norm.
    """
    for strong, kind, rank, seed in itertools.product((False, True), NOISES, ranks, seeds):
        rng = np.random.default_rng([seed, rank, NOISES.index(kind)])
        X = _under_noise(kind, rank, strong, *shape, rng)
        yield kind, strong, rank, torch.from_numpy(X.astype("f4"))


def _under_noise(kind, rank, strong, m, n, rng):
    def needed(noise):
        return 3 * np.linalg.norm(noise, 2) if strong else 1.5 * noise.std() * (m**0.5 + n**0.5)

    def weakest(signal):
        return np.linalg.svd(signal - signal.mean(0), compute_uv=False)[rank - 1]

    if kind == "poisson":
        cells = rng.dirichlet(np.full(rank, 0.1), m) * rng.lognormal(0, 0.5, (m, 1))
        rates = cells @ (rng.gamma(1, 1, (rank, n)) * rng.lognormal(0, 1, n))
        rates /= rates.mean()
        return rng.poisson(rates * (needed(rng.poisson(rates) - rates) / weakest(rates)) ** 2)
    if kind == "genotype":
        p, population = rng.uniform(0.05, 0.95, n), rng.permutation(m) % (rank + 1)
        for drift in np.geomspace(0.02, 0.8, 20):
            odds = (1 - drift) / drift
            shares = rng.beta(p * odds, (1 - p) * odds, (rank + 1, n))[population]
            X = rng.binomial(2, shares)
            if weakest(2 * shares) >= needed(X - 2 * shares):
                break
        return X
    noise = _noise(kind, m, n, rng)
    U, V = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (m, n))
    return (U * np.geomspace(4, 1, rank) * needed(noise)) @ V.T + noise


def _noise(kind, m, n, rng):
    noise = rng.standard_t(3, (m, n)) if kind == "student" else rng.normal(size=(m, n))
    if kind.startswith("columns"):  # variances spread over that many decades
        noise *= 10 ** (int(kind[-1]) * rng.random(n) / 2)
    if kind == "rows_and_columns":
        noise *= 10 ** rng.random(n) * 10 ** rng.random((m, 1))
    if kind == "outliers":
        hit = rng.random((m, n)) < 0.01
        noise += hit * rng.choice([-1, 1], (m, n)) * rng.uniform(10, 50, (m, n))
    if kind.startswith("ar"):
        a = float(kind[2:])
        for j in range(1, n):
            noise[:, j] = a * noise[:, j - 1] + (1 - a * a) ** 0.5 * noise[:, j]
    return noise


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
