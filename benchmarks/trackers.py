"""The classical one-row tracker that streams are compared with, and the streams for it."""

import numpy as np
import torch

import torch_specrank as sr


class FAPI:
    """Badeau, David and Richard's fast approximated power iteration, in NumPy.

    It is told the rank, doesn't centre, and checks nothing. ``basis`` is (features, rank).
    """

    def __init__(self, features, rank, half_life):
        self.basis = np.linalg.qr(np.random.default_rng(9).normal(size=(features, rank)))[0]
        self.inverse, self.decay = np.eye(rank), 0.5 ** (1 / half_life)

    def update(self, x):
        y = x @ self.basis.conj()
        h = self.inverse @ y
        gain = h / (self.decay + np.vdot(y, h))
        missed, size = max((np.vdot(x, x) - np.vdot(y, y)).real, 0), np.vdot(gain, gain).real
        tau = missed / (1 + missed * size + np.sqrt(1 + missed * size))
        eta = 1 - tau * size
        y = eta * y + tau * gain
        h = self.inverse.conj().T @ y
        correction = tau / eta * (self.inverse @ gain - np.vdot(h, gain) * gain)
        change = correction[:, None] * gain.conj() - gain[:, None] * h.conj()
        self.inverse = (self.inverse + change) / self.decay
        self.basis += (eta * x - self.basis @ y)[:, None] * gain.conj()


class Turns:
    """Each call feeds the next ``count`` rows, one at a time."""

    def __init__(self, take, rows, count):
        self.take, self.rows, self.count, self.start = take, rows, count, 0

    def __call__(self):
        for x in self.rows[self.start : self.start + self.count]:
            self.take(x)
        self.start += self.count


def turning(features, rows, rank, turn=2e-4):
    """Rows of unit noise around a subspace that turns by ``turn`` radians a row."""
    generator = torch.Generator().manual_seed(0)
    planes = torch.linalg.qr(torch.randn(features, 2 * rank, generator=generator)).Q.T
    scores = torch.randn(rows, rank, generator=generator) * torch.linspace(2, 1, rank)
    angles = turn * torch.arange(rows)[:, None]
    signal = torch.cat([scores * angles.cos(), scores * angles.sin()], 1) @ planes
    return features**0.5 * signal + torch.randn(rows, features, generator=generator)


def next_row_errors(X, rank, half_life, **options):
    """The share of each row that the model so far misses, after 500 rows: FAPI's, and ours.

    Ours is from the buffers that ``forward`` scores with; a read would bring them up to date.
    """
    fapi = FAPI(X.shape[1], rank, half_life)
    pca = sr.StreamingPCA(X.shape[1], half_life=half_life, **{"rank": rank, **options})
    missed = torch.zeros(2, len(X), dtype=torch.float64)
    for step, x in enumerate(X):
        theirs, own = torch.from_numpy(fapi.basis.T), pca.basis[: int(pca.current_rank)].double()
        for errors, basis, d in zip(missed, (theirs, own), (x, x - pca.running_mean), strict=True):
            errors[step] = (d - (basis @ d.double()) @ basis).square().sum()
        fapi.update(x.double().numpy())
        pca(x)
    return (missed[:, 500:].sum(1) / X[500:].square().sum()).tolist()
