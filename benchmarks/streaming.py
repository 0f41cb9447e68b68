"""StreamingPCA against its peers: python -m benchmarks.streaming [SECTION ...]"""

import time
from functools import lru_cache, partial
from itertools import product
from multiprocessing import get_context

import torch

import torch_specrank as sr
from benchmarks import datasets, planted, trackers
from benchmarks.timing import peak_memory, race, row, run_sections, table

METHODS = ("auto", "exact", "block", "lanczos", "kpm")
RULES = ("auto", "signal")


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


def ours(batches, call="update", **options):
    pca = sr.StreamingPCA(batches[0].shape[-1], **options)
    for batch in batches:
        (pca if call == "forward" else pca.update)(batch)
        if call == "update and read":
            _ = pca.rank
    return pca.components


def peer(make, batches):
    pca = make()
    for batch in batches:
        pca.partial_fit(batch)
    return pca.components_


def speed():
    from sklearn.decomposition import IncrementalPCA as ScikitPCA
    from torch_incremental_pca import IncrementalPCA

    table("Streaming PCA", "Features, batch, rank", "Method", "ms a batch", "Ours is", "Captured")
    for features, size, rank in [(768, 512, 20), (4096, 256, 20), (20_480, 64, 10)]:
        X = planted.spiked(features, 40 * size, rank, 3).float() + 2
        batches, arrays = X.split(size), [part.numpy() for part in X.split(size)]
        contenders = {
            "ours": partial(ours, batches),
            "ours, with scores": partial(ours, batches, "forward"),
            "gram=True": partial(peer, partial(IncrementalPCA, rank, gram=True), batches),
            "lowrank=True": partial(peer, partial(IncrementalPCA, rank, lowrank=True), batches),
        }
        times = race(contenders, 9) | race(
            {"scikit-learn": partial(peer, partial(ScikitPCA, rank), arrays)}, 1
        )
        assert len(times["ours"][1]) == rank
        for name, (seconds, components) in times.items():
            ratio, share = f"{seconds / times['ours'][0]:.1f}x", f"{captured(components, X):.5f}"
            row(f"{features}, {size}, {rank}", name, 1e3 * seconds / 40, ratio, share)


def large_ranks():
    from torch_incremental_pca import IncrementalPCA

    columns = ("Rank, features", "Method", "Seconds", "Over the peer", "Found", "Captured")
    table("40 batches of 512, max_rank=512", *columns)
    for features, rank in [(768, 200), (2048, 400)]:
        X = planted.spiked(features, 40 * 512, rank, 3).float() + 2
        batches = X.split(512)
        contenders = {"peer": partial(peer, partial(IncrementalPCA, rank, gram=True), batches)}
        contenders["update"] = partial(ours, batches, max_rank=512)
        contenders["forward"] = partial(ours, batches, call="forward", max_rank=512)
        times = race(contenders, 3)
        for name, (seconds, components) in times.items():
            ratio, share = f"{times['peer'][0] / seconds:.1f}x", f"{captured(components, X):.5f}"
            row(f"{rank}, {features}", name, seconds, ratio, len(components), share)


def methods():
    table("120 batches of 256 x 768, rank 20", "Call", "Method", "Seconds", "Over auto", "Found")
    batches = (planted.spiked(768, 120 * 256, 20, 3).float() + 2).split(256)
    for call in ("update", "forward", "update and read"):
        times = race({name: partial(ours, batches, call, method=name) for name in METHODS}, 7)
        for name, (seconds, components) in times.items():
            row(call, name, seconds, f"{seconds / times['auto'][0]:.1f}x", len(components))


def one_row():
    columns = ("Features", "Form", "Rows", "FAPI, microseconds", "Ours", "Times FAPI's")
    table("A training forward of one row, half-life 500, rank 8", *columns)
    for features in (64, 256, 2048):
        X = trackers.turning(features, 16_000, 8).float()
        arrays, rows = X.double().numpy(), X[:, None].unbind()

        def fresh(count, features=features, arrays=arrays, rows=rows):
            fapi, pca = trackers.FAPI(features, 8, 500), sr.StreamingPCA(features, half_life=500)
            return trackers.Turns(fapi.update, arrays, count), trackers.Turns(pca, rows, count)

        first = race({"FAPI": lambda: fresh(2000)[0](), "ours": lambda: fresh(2000)[1]()}, 5)
        later = race(dict(zip(("FAPI", "ours"), turns := fresh(1000), strict=True)), 15)
        for label, times, count in (("The first 2,000", first, 2000), ("Later", later, 1000)):
            theirs, own = (1e6 * seconds / count for seconds, _ in times.values())
            row(features, turns[1].take.covariance, label, theirs, own, f"{own / theirs:.1f}")


def next_row():
    table("The next row's error, at FAPI's rank", "Stream", "Half-life", "FAPI", "Ours", "Ratio")
    streams = {f"turning, {n} features": (trackers.turning(n, 6000, 8), 8) for n in (64, 256, 2048)}
    streams["mote_light"] = (datasets.stream("mote_light"), 4)
    for (name, (X, rank)), half_life in product(streams.items(), (100, 500)):
        theirs, own = trackers.next_row_errors(X.float(), rank, half_life)
        row(name, half_life, theirs, own, f"{own / theirs:.2f}")


def reading():
    table("100 batches of 32, the rank read after each", "Data", "Full, ms", "Sketch, ms", "Ratio")
    streams = {f"planted, {n} features": planted.spiked(n, 3200, 8, 4) for n in (96, 256, 512)}
    streams["Banking77"] = dict(datasets.complete_tables())["banking_embeddings"]
    for name, X in streams.items():
        run = partial(ours, batches := X.float().split(32), "update and read")
        times = race({form: partial(run, covariance=form) for form in ("full", "sketch")}, 3)
        full, sketch = (1e3 * seconds / len(batches) for seconds, _ in times.values())
        row(name, full, sketch, f"{full / sketch:.1f}")


def many_streams():
    mixing = torch.randn(100, 3, 16)
    X = torch.einsum("bsr,srn->bsn", torch.randn(100 * 64, 100, 3), mixing)
    batches = (X + 0.3 * torch.randn_like(X)).split(64)

    def by_hand():
        scatter = torch.zeros(100, 16, 16)
        for x in batches:
            torch.linalg.eigh(scatter.add_(torch.einsum("bsi,bsj->sij", x, x)))

    contenders = {"einsum and eigh": by_hand}
    for call, half_life in product(("update", "forward", "update and read"), (None, 500)):
        run = partial(ours, batches, call, num_streams=100, half_life=half_life)
        contenders[f"{call}, half-life {half_life}"] = run
    table("100 streams of 16 features, 100 batches of 64", "Call", "ms a step", "Times")
    times = race(contenders, 3)
    for name, (seconds, _) in times.items():
        row(name, 10 * seconds, f"{seconds / times['einsum and eigh'][0]:.1f}")


def ranks_of(X, rule):
    """By estimate_rank, AdaptivePCA, and streams in batches of 32 and 500."""
    from torch_specrank.sklearn import AdaptivePCA

    ranks = [int(sr.estimate_rank(X, center=True, rule=rule))]
    ranks.append(AdaptivePCA(rule=rule).fit(X.numpy()).rank_)
    most = 64 if ranks[0] < 58 else 256
    return ranks + [len(ours(X.split(size), rule=rule, max_rank=most)) for size in (32, 500)]


def agreement(held_out=False):
    table("Ranks of float32 tables: estimate_rank, AdaptivePCA, two streams", "Table", *RULES)
    for name, X in datasets.complete_tables(held_out):
        row(name, *(" ".join(map(str, ranks_of(X, rule))) for rule in RULES))


class OwnCount:
    """A tracker whose rank is each run's own count, which nothing holds steady."""

    def __init__(self, tracker):
        self.tracker, self.rank = tracker, 0
        self.half_life, self.num_features = tracker.half_life, tracker.num_features

    def update(self, x):
        self.tracker.update(x)
        self.rank = int(self.tracker.estimate())


def tracking():
    columns = ("Features", "Method", "Rank right", "Flickers", "Own count right", "Flickers")
    table("Rank 5, 12, 3, 0, 8", *columns, "Products")
    cases = [(256, 6, "sketch"), (4096, 12, "sketch"), *((256, 6, name) for name in METHODS)]
    for features, deviation, name in cases:
        options = (
            {"covariance": name} if name == "sketch" else {"covariance": "full", "method": name}
        )
        trackers = [sr.AdaptiveRank(features, half_life=512, **options) for _ in range(2)]
        cells = []
        for tracker in (trackers[0], OwnCount(trackers[1])):
            right, changes = planted.tracking_score(tracker, 128, deviation)
            cells += [f"{right:.1%}", changes]
        row(features, name, *cells, trackers[1].estimate().matvecs)


def imputation_error(features, rank, share, size, **options):
    """The rank found, and impute's squared error on new rows over that of the true model."""
    generator = torch.Generator().manual_seed(0)
    draw = partial(torch.randn, generator=generator)
    mixing = torch.linalg.qr(draw(features, rank)).Q.T * torch.linspace(12, 6, rank)[:, None]
    X = draw(4200, rank) @ mixing + draw(4200, features) + 3
    absent = torch.rand(X.shape, generator=generator) < share
    given = X.masked_fill(absent, torch.nan)
    pca = sr.StreamingPCA(features, allow_nan=True, **options)
    for batch in given[:4000].split(size):
        pca.update(batch)
    pca.refresh()
    X, given, absent = X[4000:], given[4000:], absent[4000:]
    seen = mixing * ~absent[:, None]
    scores = torch.linalg.solve(seen @ seen.mT + torch.eye(rank), seen @ (X - 3)[..., None])
    best = scores[..., 0] @ mixing + 3
    errors = [(guess - X)[absent].square().mean() for guess in (pca.impute(given), best)]
    return pca.rank, float(errors[0] / errors[1])


def missing():
    table("4,000 rows", "Features, rank", "Missing", "Batch", "Form", "Found", "Error over best")
    for (features, rank), share, size, form in product(
        [(40, 3), (200, 8), (1000, 25)], (0.1, 0.5), (16, 200), ("sketch", "full")
    ):
        found, error = imputation_error(features, rank, share, size, covariance=form)
        row(f"{features}, {rank}", f"{share:.0%}", size, form, found, error)


def real():
    from torch_specrank.io.video.frames import FrameSource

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


def memory_of(form, features, batches):
    """Milliseconds a batch, the megabytes that a fresh process adds, and the basis's error."""
    stream = partial(planted.changing_stream, features, [10], batch=128, deviation=60)
    ours([x for _, _, x in planted.changing_stream(200, [10], 512, 128)], covariance=form)
    before, spent = peak_memory(reset=True), 0.0
    pca = sr.StreamingPCA(features, covariance=form)
    for _, _, x in stream(rows_each=128 * batches):
        start = time.perf_counter()
        pca(x)
        spent += time.perf_counter() - start
    error = float((pca.components @ pca.components.T - torch.eye(pca.rank)).abs().max())
    return 1e3 * spent / batches, round(peak_memory() - before), error


def scaling():
    columns = ("Form", "Features", "Rows", "ms a batch", "Peak MB added", "Orthonormal to")
    table("Batches of 128, rank 10", *columns)
    sketches = [("sketch", 8192, 60), ("sketch", 8192, 600), ("sketch", 81_920, 60)]
    fulls = [("full", 400, 600), ("full", 400, 6000), ("full", 4000, 600)]
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for form, features, batches in sketches + fulls:
            row(form, features, 128 * batches, *pool.apply(memory_of, (form, features, batches)))


if __name__ == "__main__":
    paces = [speed, large_ranks, methods, one_row, next_row, reading, many_streams]
    run_sections(
        [*paces, agreement, tracking, missing, real, scaling], held_out=partial(agreement, True)
    )
