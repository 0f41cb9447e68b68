"""Planted streams with the troubles of real ones: outliers, memory and sudden changes."""

import math

import torch


def directions(features, count, generator):
    return torch.linalg.qr(torch.randn(features, count, generator=generator)).Q.T


def drifting(rows, features, correlation, generator):
    """Independent AR(1) columns of unit variance; ``correlation`` may differ between them."""
    correlation = torch.as_tensor(correlation)
    X = torch.randn(rows, features, generator=generator)
    X[1:] *= (1 - correlation**2).sqrt()
    for row in range(1, rows):
        X[row] += correlation * X[row - 1]
    return X


def low_rank(rows, basis, deviation, generator, noise_memory=0.0, signal_memory=0.0):
    """Components whose deviations fall from twice ``deviation`` to it, in noise of deviation 1."""
    rank, features = basis.shape

    def draw(columns, memory):
        if memory:
            return drifting(rows, columns, memory, generator)
        return torch.randn(rows, columns, generator=generator)

    scores = draw(rank, signal_memory) * deviation * torch.linspace(2, 1, rank)
    return scores @ basis + draw(features, noise_memory)


def spoiled(X, kind, generator, share=0.05, of_noise=False):
    """With outlying ``"cells"``, ``"rows"``, or ``"alike rows"``, which stray in one direction.

    They are ten deviations off: of their column, or of the noise.
    """
    size = 10 * (1.0 if of_noise else X.std(0))
    is_outlier = (
        torch.rand(X.shape if kind == "cells" else (len(X), 1), generator=generator) < share
    )
    errors = torch.randn(X.shape[1:] if kind == "alike rows" else X.shape, generator=generator)
    return X + is_outlier * size * (errors if kind == "rows" else errors.sign())


def subspace_error(components, basis):
    """The share of the planted subspace that the leading ``components`` miss."""
    return 1 - float((basis @ components[: len(basis)].mH).abs().square().sum()) / len(basis)


def changing(kind, features, rank, deviation, generator, rows=1000):
    """Rows in which components are replaced, added or removed after ``rows``; and the new rank."""
    some = math.ceil(0.6 * rank)
    pool = directions(features, rank + some, generator)
    later = {"replaced": pool[some:], "added": pool, "removed": pool[some:rank]}[kind]
    parts = [low_rank(rows, basis, deviation, generator) for basis in (pool[:rank], later)]
    return torch.cat(parts), len(later)


def shifted_apart(X, generator):
    """Each column turned round in time by its own amount, which leaves no true component."""
    shifts = torch.randint(len(X), (X.shape[1],), generator=generator).tolist()
    return torch.stack([column.roll(shift) for column, shift in zip(X.T, shifts, strict=True)], 1)


def pump(generator, rows=1100, fault=range(600, 950), size=6):
    """Eight sensors: two temperatures that drift, two with a little drift, and four without.

    The flow, which is the last, falls by ``size`` deviations during the ``fault``.
    """
    X = torch.randn(rows, 8, generator=generator)
    walks = torch.randn(rows, 4, generator=generator).cumsum(0)
    X[:, :4] += walks * torch.tensor([0.5, 0.2, 0.05, 0.03])
    X[:, 1] += 0.03 * torch.arange(rows)
    X[fault, 7] -= size
    return X * torch.logspace(-2, 2, 8) + 20
