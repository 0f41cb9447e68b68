"""Time and error of rank estimation and SVD: python -m benchmarks.rank_speed [SECTION ...]"""

import contextlib
import io
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.timing import peak_memory, race, row, run_sections, table
from torch_specrank.cli.main import main


def covariance(size, rank=25, seed=0):
    X = planted.spiked(size, size, rank, seed=seed).float()
    return X.T @ X / size


def laplacian(*sides):
    """A grid Laplacian with two neighbours each way, and its exact eigenvalues."""
    matrix, values = sp.csr_matrix((1, 1)), np.zeros(1)
    for side in sides:
        links = sp.diags([1.0] * 4, [-2, -1, 1, 2], (side, side))
        line = sp.diags(np.asarray(links.sum(1)).ravel()) - links
        matrix = sp.kronsum(matrix, line)
        values = np.add.outer(values, np.linalg.eigvalsh(line.toarray())).ravel()
    return matrix.tocsr().astype(np.float32), values


def two_lines(X, center=False):
    X = X - X.mean(-2, keepdim=True) if center else X
    return torch.linalg.eigvalsh(X.mT @ X if X.shape[-2] >= X.shape[-1] else X @ X.mT)


def real():
    from sklearn.decomposition import PCA

    from torch_specrank.sklearn import AdaptivePCA

    names = ("mnist", "banking_embeddings", "pbmc3k", "samson")
    tables = dict(datasets.complete_tables())
    columns = ("Shape", "Rank", "Peer, ms", "Ours, ms", "Speed-up")
    table("Real tables, against centring, a Gram matrix and eigvalsh", "Table", *columns)
    for name in names:
        X = tables[name]
        contenders = {0: partial(two_lines, X, True), 1: partial(sr.estimate_rank, X, center=True)}
        (peer, _), (ours, estimate) = race(contenders, 21, pause=0).values()
        row(name, tuple(X.shape), int(estimate), 1e3 * peer, 1e3 * ours, f"{peer / ours:.2f}x")
    table("AdaptivePCA().fit, against scikit-learn's PCA told the rank", "Table", *columns)
    for name in names:
        X = tables[name].numpy()
        rank = AdaptivePCA().fit(X).n_components_
        contenders = {0: partial(PCA(rank).fit, X), 1: partial(AdaptivePCA().fit, X)}
        (peer, _), (ours, _) = race(contenders, 11).values()
        row(name, X.shape, rank, 1e3 * peer, 1e3 * ours, f"{peer / ours:.2f}x")


def everyday():
    def data(rows, columns, seed=0):
        return planted.spiked(columns, rows, 11, seed=seed).float()

    shapes = [(2500, 700), (800, 3000), (10_000, 1000), (1000, 512), (100_000, 128)]
    cases = {f"{rows:,} x {columns:,}": data(rows, columns) for rows, columns in shapes}
    cases["64 of 256 x 256"] = torch.stack([data(256, 256, seed) for seed in range(64)])
    cases["2,000 of 64 x 16"] = torch.stack(
        [planted.spiked(16, 64, 3, 2, seed=seed).float() for seed in range(2000)]
    )
    for rows, columns in ((2500, 700), (10_000, 1000)):
        decaying = torch.randn(rows, columns) * torch.arange(1.0, columns + 1) ** -0.5
        mixing = torch.linalg.qr(torch.randn(columns, columns)).Q
        cases[f"{rows:,} x {columns:,}, no gap"] = decaying @ mixing
    table("Tables", "Shape", "Gram and eigvalsh, ms", "Ours, ms", "Speed-up", "Ranks", "As exact")
    for name, X in cases.items():
        contenders = {0: partial(two_lines, X), 1: partial(sr.estimate_rank, X)}
        (peer, _), (ours, estimate) = race(contenders, 15, pause=0).values()
        same = torch.equal(estimate.rank, sr.estimate_rank(X, method="exact").rank)
        row(
            name,
            1e3 * peer,
            1e3 * ours,
            f"{peer / ours:.2f}x",
            estimate.rank.unique().tolist(),
            same,
        )


def dense():
    table("Dense PSD, rank 25", "Size", "eigvalsh, s", "Ours, s", "Speed-up", "Rank error")
    for size in (4096, 8192):
        A = covariance(size)
        peer, _ = race({0: partial(torch.linalg.eigvalsh, A)}, 3)[0]
        ours, estimate = race({0: partial(sr.estimate_rank, A)}, 15)[0]
        row(size, peer, ours, f"{peer / ours:.0f}x", int(estimate) - 25)


def csv():
    """The command in this process, so without its start-up."""
    X = planted.spiked(100, 100_000, 11).numpy()
    names = ",".join(f"x{column}" for column in range(100))
    table("specrank rank, 100,000 x 100", "CSV", "loadtxt, s", "Command, s", "Times", "Rank")
    with tempfile.TemporaryDirectory() as folder:
        plain, other = Path(folder) / "plain.csv", Path(folder) / "other.csv"
        for digits in ("%.6g", "%.18e"):
            np.savetxt(plain, X, digits, ",", header=names, comments="")
            forms = {digits: plain}
            if digits == "%.6g":
                other.write_text(plain.read_text().replace(",", ";").replace(".", ","))
                forms["semicolons and decimal commas"] = other
            for name, path in forms.items():
                peer = partial(np.loadtxt, plain, delimiter=",", skiprows=1)
                times = race({0: peer, 1: partial(_printed_rank, path)})
                (loading, _), (ours, rank) = times.values()
                row(name, loading, ours, f"{ours / loading:.2f}", rank)


def _printed_rank(path):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["rank", str(path), "--json"])
    return json.loads(printed.getvalue())["rank"]


def random_graph(size=125_000):
    """The Laplacian of one with twelve links a node, whose products read memory at random."""
    links = sp.random(size, size, density=6 / size, format="csr", rng=5)
    links.data[:] = 1
    links = links + links.T
    return (sp.diags(np.asarray(links.sum(1)).ravel()) - links).tocsr().astype(np.float32)


def sparse():
    import imate

    def slq(A, level):
        options = {"lanczos_degree": 50, "min_num_samples": 30, "max_num_samples": 30}
        return imate.eigencount(A, interval=[level, 100.0], method="slq", **options)

    def ours(A, level, method):
        return sr.estimate_rank(A, atol=level, method=method, degree=50).count

    grid, values = laplacian(50, 50, 50)
    cases = {f"Grid, {(values > 12).sum()}": (grid, 12.0), "Random graph": (random_graph(), 20.0)}
    table(
        "Laplacians of 125,000 rows",
        "Matrix, exact count",
        "Method",
        "Seconds",
        "Speed-up",
        "Count",
    )
    for case, arguments in cases.items():
        contenders = {m: partial(ours, *arguments, m) for m in ("kpm", "lanczos")}
        times = race({"imate SLQ": partial(slq, *arguments), **contenders})
        for name, (seconds, result) in times.items():
            row(
                case, name, seconds, f"{times['imate SLQ'][0] / seconds:.1f}x", round(float(result))
            )


def svd():
    from sklearn.utils.extmath import randomized_svd

    left, right = (torch.linalg.qr(torch.randn(n, 2000)).Q for n in (20_000, 2000))
    values = torch.arange(1.0, 2001) ** -0.5
    A, rank = (left * values) @ right.T, 50

    def lowrank(niter):
        U, S, V = torch.svd_lowrank(A, rank + 10, niter)
        return U[:, :rank], S[:rank], V[:, :rank].T

    contenders = {
        "torch.svd_lowrank, niter=2": partial(lowrank, 2),
        "torch.svd_lowrank, niter=6": partial(lowrank, 6),
        "scikit-learn, n_iter=2": partial(randomized_svd, A.numpy(), rank, n_iter=2),
        "scikit-learn, default": partial(randomized_svd, A.numpy(), rank),
        "ours, iterations=4": partial(sr.randomized_svd, A, rank, iterations=4),
        "ours, iterations=3": partial(sr.randomized_svd, A, rank, iterations=3),
        "ours, default": partial(sr.randomized_svd, A, rank),
    }
    table("SVD of 20,000 x 2,000 at rank 50", "Method", "Seconds", "Error over the optimum")
    for name, (seconds, factors) in race(contenders).items():
        U, S, Vh = (torch.as_tensor(factor).double() for factor in factors)
        row(name, seconds, float((A - (U * S) @ Vh).norm() / values[rank:].norm()) - 1)


def sizes():
    table("Square data with a gap", "Size", "Rank", "svdvals, ms", "Ours, ms", "Rank error")
    for size in (16, 32, 64, 128, 256, 512, 768, 1024, 2048):
        for rank in (3, size // 3):
            A = planted.spiked(size, size, rank, 4).float()
            repeats = 3 if size > 500 else 50
            peer, _ = race({0: partial(torch.linalg.svdvals, A)}, repeats)[0]
            ours, estimate = race({0: partial(sr.estimate_rank, A)}, repeats)[0]
            row(size, rank, 1e3 * peer, 1e3 * ours, int(estimate) - rank)


def batch():
    A = torch.stack([covariance(256, 1 + seed % 20, seed) for seed in range(64)])
    truth = 1 + torch.arange(64) % 20

    def loop(method):
        return [sr.estimate_rank(member, method=method) for member in A]

    table("64 matrices of size 256", "Method", "Loop, s", "Batch, s", "Speed-up", "Mean error")
    for method in ("auto", "block", "kpm", "lanczos"):
        together = partial(sr.estimate_rank, A, method=method)
        (looped, _), (batched, estimate) = race({0: partial(loop, method), 1: together}, 3).values()
        error = float((estimate.rank - truth).abs().float().mean())
        row(method, looped, batched, f"{looped / batched:.1f}x", error)


def internet():
    A = datasets.matrix("internet").astype(np.float32)
    table("The internet matrix, rtol=0.01", "Method", "Seconds", "Result")
    for method in ("kpm", "lanczos", "auto"):
        row(method, *race({0: partial(sr.estimate_rank, A, rtol=0.01, method=method)}, 1)[0])


def scaling():
    table("Ten times the non-zeros", "Method", "Non-zeros", "Seconds", "Peak MB added")
    for depth in (50, 500):
        A = laplacian(50, 50, depth)[0]
        for method in ("kpm", "lanczos"):
            before = peak_memory(reset=True)
            seconds, _ = race({0: partial(sr.estimate_rank, A, atol=12, method=method)}, 2)[0]
            row(method, A.nnz, seconds, round(peak_memory() - before))


if __name__ == "__main__":
    torch.manual_seed(0)
    # Memory comes first: later, freed pages would hide what a call needs.
    run_sections([scaling, real, everyday, dense, csv, sparse, svd, sizes, batch, internet])
