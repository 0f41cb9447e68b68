"""Kernels, Hessians and text: python -m benchmarks.large_matrices [SECTION ...]"""

import itertools
import warnings
from collections import Counter, defaultdict
from functools import partial

import numpy as np
import scipy.fft
import scipy.sparse.linalg
import torch

import torch_specrank as sr
from benchmarks import planted, spectra
from benchmarks.rank_speed import two_lines
from benchmarks.timing import race, row, run_sections, table


def answers(problem, density):
    """For each question: its name, the truth, the estimate, its interval, and whether it warned."""
    values = problem.values
    questions = [
        (
            f"count from {low:g} to {high:g}",
            ((values > low) & (values <= high)).sum(),
            "count",
            (low, high),
        )
        for low, high in problem.ranges
    ]
    if values.min() > 0:
        questions.append(("log-determinant", values.log().sum(), "trace", (torch.log,)))
    for name, truth, kind, arguments in questions:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = getattr(density, kind)(*arguments)
        low, high = getattr(density, f"{kind}_interval")(*arguments)
        yield name, float(truth), float(found), (float(low), float(high)), bool(caught)


def _densities(held_out):
    scores = defaultdict(Counter)
    columns = ("Method", "Degree", "Products", "Question", "Exact", "Ours", "Interval", "Warned")
    table("Counts and log-determinants", "Matrix", *columns)
    for name, problem in spectra.problems(held_out).items():
        for degree, method in itertools.product((None, 50), ("lanczos", "kpm")):
            density = sr.spectral_density(problem.matrix, method=method, degree=degree)
            for question, truth, found, (low, high), warned in answers(problem, density):
                numbers = (f"{truth:.0f}", f"{found:.0f}", f"{low:.0f} to {high:.0f}")
                row(name, method, degree, density.matvecs, question, *numbers, warned)
                error, score = abs(found / truth - 1), scores[method, degree]
                silent, inside = error > 0.2 and not warned, low <= truth <= high
                score.update(all=1, near=error <= 0.2, silent=silent, inside=inside, warned=warned)
                score["worst"] = max(score["worst"], error)
    columns = ("Within 20%", "Wrong in silence", "Inside the interval", "Warned", "Worst error")
    table("In all", "Method", "Degree", "Questions", *columns)
    for names, score in scores.items():
        counts = (int(score[key]) for key in ("all", "near", "silent", "inside", "warned"))
        row(*names, *counts, f"{score['worst']:.1%}")


def densities():
    _densities(held_out=False)


def held_out():
    _densities(held_out=True)


def _as_operator(problem):
    """So that no solver reads the entries."""
    if isinstance(matrix := problem.matrix, sr.Operator):
        return matrix
    return sr.Operator(matrix.matmul, len(matrix), dtype=matrix.dtype)


def _products_of_eigsh(operator, count):
    calls = Counter()

    def product(vector):
        calls.update(products=1)
        return (operator @ torch.from_numpy(vector).to(operator.dtype)).double().numpy()

    linear = scipy.sparse.linalg.LinearOperator(tuple(operator.shape), product, dtype=float)
    scipy.sparse.linalg.eigsh(linear, count, tol=1e-3, v0=np.cos(np.arange(operator.size)))
    return calls["products"]


def products():
    columns = ("Held out", "Size", "By every eigenvalue", "Ours", "Products", "eigsh's")
    table("The default rank; eigsh is told that rank and ten more", "Matrix", *columns)
    for is_held_out in (False, True):
        for name, problem in spectra.problems(is_held_out).items():
            estimate = sr.estimate_rank(operator := _as_operator(problem))
            peer = _products_of_eigsh(operator, int(estimate) + 10)
            exact = spectra.rank_by_every_value(problem.values, operator.dtype)
            row(name, is_held_out, operator.size, exact, int(estimate), estimate.matvecs, peer)


def deep_gaps():
    table("Gaps under power laws of 8,000 values", "Exponent", "Ratio", "Rank", "Ours", "Products")
    for exponent, ratio, rank in itertools.product((0.5, 1, 1.5), (1.3, 3), (100, 600, 3000)):
        values = spectra.power_law(8000, exponent)
        values[rank:] /= ratio
        estimate = sr.estimate_rank(spectra.rotated(values, torch.float32))
        row(exponent, ratio, rank, int(estimate), estimate.matvecs)


def text():
    from sklearn.decomposition import PCA

    from torch_specrank.sklearn import AdaptivePCA

    X = spectra.newsgroups()
    rank = int(sr.estimate_rank(X, center=True))
    columns = ("ARPACK, s", "Ours, s", "Times its time", "The worst variance's error")
    table("20 Newsgroups as TF-IDF, against scikit-learn's PCA", "Work", *columns)
    ours = partial(sr.estimate_rank, X, center=True)
    (peer, _), (own, _) = race(
        {0: partial(PCA(rank + 10, svd_solver="arpack").fit, X), 1: ours}
    ).values()
    row(f"The default rank, {rank}", peer, own, own / peer, "")
    fits = {0: PCA(100, svd_solver="arpack").fit, 1: AdaptivePCA(100).fit}
    (peer, exact), (own, found) = race({at: partial(fit, X) for at, fit in fits.items()}).values()
    error = abs(found.explained_variance_ / exact.explained_variance_ - 1).max()
    row("AdaptivePCA(100).fit", peer, own, own / peer, f"{error:.2%}")


def tables():
    def smooth(rows, columns, exponent):
        deviations = np.arange(1, columns + 1, dtype="f4") ** (-exponent / 2)
        X = rng.standard_normal((rows, columns), "f4") * rng.permutation(deviations)
        return torch.from_numpy(scipy.fft.dct(X, norm="ortho", overwrite_x=True))

    rng = np.random.default_rng(0)
    cases = {
        "20,000 x 4,096, variances 1/k": (smooth(20_000, 4096, 1), 3),
        "3,000 x 2,000, variances 1/k²": (smooth(3000, 2000, 2), 11),
    }
    columns = ("Gram and eigvalsh, s", "Ours, s", "Speed-up", "Rank", "By every eigenvalue")
    table("Large tables without a gap", "Table", *columns)
    for name, (X, repeats) in cases.items():
        contenders = {0: partial(two_lines, X, True), 1: partial(sr.estimate_rank, X, center=True)}
        (peer, _), (ours, estimate) = race(contenders, repeats).values()
        exact = int(sr.estimate_rank(X, center=True, method="exact"))
        row(name, peer, ours, f"{peer / ours:.2f}x", int(estimate), exact)


def launches():
    """On the tests' simulated GPU."""
    from tests.second_device import simulator

    calls = {
        "spectral_density, Lanczos, degree=50": partial(sr.spectral_density, degree=50),
        "spectral_density, KPM, degree=50": partial(sr.spectral_density, method="kpm", degree=50),
        "spectral_density": sr.spectral_density,
        **{
            f"estimate_rank, {method}, degree={degree}": partial(
                sr.estimate_rank, method=method, degree=degree
            )
            for degree, method in itertools.product((50, None), ("lanczos", "kpm"))
        },
        "estimate_rank, block": partial(sr.estimate_rank, method="block"),
        "estimate_rank": sr.estimate_rank,
        "randomized_svd, rank 5": partial(sr.randomized_svd, rank=5),
    }
    X = torch.stack([planted.spiked(256, 1024, 5, 3, seed=seed).float() for seed in range(64)])
    table("Covariances of size 256: launches; waits", "Call", "One", "A batch of 64")
    with simulator.simulated() as device:
        batches = [(X.mT @ X)[:count].to(device) for count in (1, 64)]
        for name, call in calls.items():
            row(name, *("{}; {}".format(*simulator.counted(call, A)) for A in batches))


if __name__ == "__main__":
    run_sections([densities, held_out, products, deep_gaps, text, tables, launches])
