"""StreamingPCA against its peers: python -m benchmarks.streaming [SECTION ...]"""

import sys
import time
from functools import lru_cache, partial

import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.timing import peak_memory, race, row, run_sections, table


@lru_cache(maxsize=1)
def batch_pca(X):
    X = X - X.mean(0)
    small = X @ X.T if len(X) < X.shape[1] else X.T @ X
    return X, torch.linalg.eigvalsh(small.double())


def captured(components, X):
    """The variance that ``components`` hold, over what batch PCA holds at their rank."""
    X, variances = batch_pca(X)
    best = variances[-len(components) :].sum()
    return float((X @ torch.as_tensor(components).float().T).double().square().sum() / best)


def speed():
    from sklearn.decomposition import IncrementalPCA as ScikitPCA
    from torch_incremental_pca import IncrementalPCA

    def ours(batches):
        pca = sr.StreamingPCA(batches[0].shape[1])
        for batch in batches:
            pca.update(batch)
        return pca.components

    def peer(make, batches):
        pca = make()
        for batch in batches:
            pca.partial_fit(batch)
        return pca.components_

    table("Streaming PCA", "Features, batch, rank", "Method", "ms a batch", "Ours is", "Captured")
    for features, size, rank in [(768, 512, 20), (4096, 256, 20), (20_480, 64, 10)]:
        X = planted.spiked(features, 40 * size, rank, 3).float() + 2
        batches, arrays = X.split(size), [part.numpy() for part in X.split(size)]
        contenders = {
            "ours": partial(ours, batches),
            "gram=True": partial(peer, partial(IncrementalPCA, rank, gram=True), batches),
            "lowrank=True": partial(peer, partial(IncrementalPCA, rank, lowrank=True), batches),
        }
        times = race(contenders) | race(
            {"scikit-learn": partial(peer, partial(ScikitPCA, rank), arrays)}, 1
        )
        assert len(times["ours"][1]) == rank
        for name, (seconds, components) in times.items():
            ratio, share = f"{seconds / times['ours'][0]:.1f}x", f"{captured(components, X):.5f}"
            row(f"{features}, {size}, {rank}", name, 1e3 * seconds / 40, ratio, share)


def tracking():
    table("Rank 5, 12, 3, 0, 8", "Features", "Method", "Steps right", "Flickers")
    for features in (256, 4096):
        for method in ("auto", "lanczos", "kpm"):
            tracker = sr.AdaptiveRank(features, half_life=512, method=method)
            right, changes = planted.tracking_score(tracker, 128, 6 if features == 256 else 12)
            row(features, method, f"{right:.1%}", changes)


def real():
    from torch_specrank.io.frames import FrameSource

    def frames(name):
        source = FrameSource(datasets.folder() / "video" / name / "input.mp4")
        return torch.stack([frame.float().mean(0)[::2, ::2].flatten() for frame in source])

    table("Real streams", "Data", "Batch", "Rank", "Range in the last third", "Captured")
    streams = {"MNIST": datasets.mnist()[0].flatten(1).float()}
    for name, X in (streams | {name: frames(name) for name in ("lobby", "canoe")}).items():
        for size in (1, 32, 500):
            pca, ranks = sr.StreamingPCA(X.shape[1]), []
            for batch in X.split(size):
                pca.update(batch)
                ranks.append(pca.rank)
            late = ranks[2 * len(ranks) // 3 :]
            share = f"{captured(pca.components, X):.4f}"
            row(name, size, pca.rank, f"{min(late)} to {max(late)}", share)


def scaling():
    table(
        "Batches of 128, rank 10",
        "Features",
        "Rows",
        "ms a batch",
        "Peak MB added",
        "Orthonormal to",
    )
    for features, batches in [(512, 800), (512, 8000), (8192, 50), (81_920, 50)]:
        before, spent = peak_memory(reset=True), 0.0
        pca = sr.StreamingPCA(features)
        for _, _, x in planted.changing_stream(features, [10], 128 * batches, 128, 60):
            start = time.perf_counter()
            pca.update(x)
            spent += time.perf_counter() - start
        error = float((pca.components @ pca.components.T - torch.eye(pca.rank)).abs().max())
        row(features, 128 * batches, 1e3 * spent / batches, round(peak_memory() - before), error)


if __name__ == "__main__":
    run_sections([scaling, speed, tracking, real], sys.argv[1:])
