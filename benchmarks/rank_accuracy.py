"""How often the rank is right: python -m benchmarks.rank_accuracy [SECTION ...]"""

import itertools
import statistics
from collections import defaultdict
from functools import partial

import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.timing import row, run_sections, table


def grid():
    from optht import optht

    results = defaultdict(list)
    for seed, case in enumerate(planted.grid()):
        features, samples, rank = case[:3]
        X = planted.spiked(*case, seed=seed) * 10.0 ** (seed % 13 - 6)
        runs = {"auto, float32 data": sr.estimate_rank(X.float())}
        for name, A in (("float32", X.float()), ("float64", X)):
            runs[f"block, {name} data"] = sr.estimate_rank(A, method="block")
            covariance = A.T @ A / samples
            runs[f"block, {name} covariance"] = sr.estimate_rank(
                covariance, method="block", n_samples=samples
            )
        runs["kpm, slope rule"] = sr.estimate_rank(
            covariance, method="kpm", rule="slope", n_samples=samples
        )
        for name, estimate in runs.items():
            results[name].append((int(estimate) == rank, estimate.matvecs))
        aspect = min(features, samples) / max(features, samples)
        results["optht, full SVD"].append(
            (optht(aspect, torch.linalg.svdvals(X).numpy()) == rank, 0)
        )
    table("128 planted ranks, scaled from 1e-6 to 1e6", "Method", "Exact", "Median products")
    for name, outcomes in results.items():
        right, products = zip(*outcomes, strict=True)
        row(name, int(sum(right)), round(statistics.median(products)) or "")


def is_useful(estimate, rank):
    low, high = map(int, estimate.interval)
    return low <= rank <= high and high - low <= 4 + 0.15 * rank


def sampled():
    results = defaultdict(list)
    for rank, samples, covariance in planted.covariances():
        for method, degree in itertools.product(("kpm", "lanczos"), (None, 50)):
            for name, A, options in (
                ("float32", covariance.float(), {}),
                ("float64, with n_samples", covariance, {"n_samples": samples}),
            ):
                estimate = sr.estimate_rank(A, method=method, degree=degree, **options)
                results[method, degree, name].append((is_useful(estimate, rank), estimate.matvecs))
    columns = ("Method", "Degree", "Covariance", "Useful", "Median products", "Most")
    table("48 planted covariances: the interval holds the rank, and is narrow", *columns)
    for names, outcomes in results.items():
        useful, products = zip(*outcomes, strict=True)
        row(*names, sum(useful), round(statistics.median(products)), max(products))


def coverage():
    table("Intervals that hold the count, of 20", "Matrix", "kpm", "lanczos")
    for name, threshold in datasets.TABLE_1.items():
        A, count = datasets.matrix(name).astype("float32"), datasets.exact_count(name, threshold)
        estimate = partial(sr.estimate_rank, A, atol=threshold**0.5)
        intervals = [
            [estimate(method=m, seed=s).interval for s in range(20)] for m in ("kpm", "lanczos")
        ]
        row(name, *(sum(bool(low <= count <= high) for low, high in runs) for runs in intervals))


def matrices():
    table("The paper's matrices", "Matrix", "Exact", "auto", "Interval")
    for name, threshold in datasets.TABLE_1.items():
        estimate = sr.estimate_rank(datasets.matrix(name), atol=threshold**0.5)
        interval = "{} to {}".format(*map(int, estimate.interval))
        row(name, datasets.exact_count(name, threshold), int(estimate), interval)
    print(f"\nWithout a threshold, deter3: {sr.estimate_rank(datasets.matrix('deter3'))}")


if __name__ == "__main__":
    run_sections([grid, sampled, coverage, matrices])
