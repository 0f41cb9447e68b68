"""The rules on real data and real noise: python -m benchmarks.real_ranks [SECTION ...]"""

import statistics
from collections import Counter
from pathlib import Path

import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.timing import row, run_sections, table

_WIDEST_MLE = 400  # its time grows with the cube of the columns, in Python


def streamed(X, batch=100, **options):
    tracker = sr.AdaptiveRank(X.shape[1], **options)
    for rows in X.split(batch):
        tracker.update(rows)
    return tracker.rank


def standardized(X, center=True, scale=False):
    """What the peers get: a dense copy, with column means where entries are missing."""
    X = X.double()
    X = X.where(~X.isnan(), X.nanmean(0))
    return (X - center * X.mean(0)) / (X.std(0).clamp_min(1e-30) if scale else 1)


def optht_rank(X):
    from optht import optht

    try:
        return int(optht(min(X.shape) / max(X.shape), torch.linalg.svdvals(X).numpy()))
    except ValueError:  # nothing lies above its threshold
        return 0


def mle_rank(X):
    """Minka's rule, which always centres, and refuses more columns than rows."""
    from sklearn.decomposition import PCA

    if X.shape[1] > min(len(X), _WIDEST_MLE):
        return None
    return int(PCA("mle").fit(X.numpy()).n_components_)


def horn_rank(X, shuffles=19):
    """The leading values that beat the same value of every copy with its columns shuffled."""
    generator = torch.Generator().manual_seed(0)

    def values(A):
        return torch.linalg.eigvalsh(A.T @ A if len(A) > A.shape[1] else A @ A.T).flip(0)

    orders = (torch.rand(X.shape, generator=generator).argsort(0) for _ in range(shuffles))
    chance = torch.stack([values(X.gather(0, order)) for order in orders]).amax(0)
    return int((values(X) > chance).cumprod(0).sum())


PEERS = {"optht": optht_rank, "mle": mle_rank, "Horn": horn_rank}


def lda_accuracy(train, labels, test, truth):
    """Linear discriminants, with 1% of the mean variance added to the within-class covariance."""
    train, test, members = train.double(), test.double(), F.one_hot(labels).double()
    means = members.T @ train / members.sum(0)[:, None]
    within = (train - means[labels]).T @ (train - means[labels]) / len(train)
    within += 0.01 * within.diagonal().mean() * torch.eye(len(within))
    weights = torch.linalg.solve(within, means.T)
    guesses = (test @ weights - (means * weights.T).sum(1) / 2).argmax(1)
    return 100 * float((guesses == truth).double().mean())


def points_lost(name, ranks=()):
    """``AdaptivePCA``'s rank; the points that it, and each of ``ranks``, is under the best."""
    from torch_specrank.sklearn import AdaptivePCA

    (X, labels), (tests, truth) = datasets.labelled(name)
    basis = torch.linalg.svd(X - X.mean(0), full_matrices=False).Vh

    def at(rank):
        train, test = ((rows - X.mean(0)) @ basis[:rank].T for rows in (X, tests))
        return lda_accuracy(train, labels, test, truth)

    best = max(map(at, range(8, 257, 8)))
    pca = AdaptivePCA().fit(X.numpy())
    train, test = (torch.from_numpy(pca.transform(rows.numpy())) for rows in (X, tests))
    lost = [best - lda_accuracy(train, labels, test, truth)]
    return pca.n_components_, lost + [rank and best - at(rank) for rank in ranks]


def agreement():
    table("One rank", "Set", "Rule", "Data", "Covariance", "Stream", "block", "lanczos", "kpm")
    for name in datasets.LABELLED:
        (X, _), _ = datasets.labelled(name)
        for rule in ("auto", "signal"):
            data, *methods = (
                int(sr.estimate_rank(X, center=True, rule=rule, method=method))
                for method in ("auto", "block", "lanczos", "kpm")
            )
            covariance = int(sr.estimate_rank(X.T.cov(), n_samples=len(X), rule=rule))
            row(name, rule, data, covariance, streamed(X, rule=rule, max_rank=256), *methods)


def accuracy():
    table("Points under the best rank, after LDA (rank)", "Set", "AdaptivePCA", *PEERS)
    ours = []
    for name in datasets.LABELLED:
        X = standardized(datasets.labelled(name)[0][0])
        ranks = [peer(X) for peer in PEERS.values()]
        rank, lost = points_lost(name, ranks)
        ours.append(lost[0])
        cells = zip(lost, [rank, *ranks], strict=True)
        row(name, *(f"{points:.1f} ({rank})" if rank else "" for points, rank in cells))
    row("Mean", f"{statistics.mean(ours):.1f}", *[""] * len(PEERS))


def tables():
    table("Real tables", "Table", "Accepted", "auto", "signal", *PEERS)
    right, near = Counter(), Counter()
    for name in datasets.TABLES:
        X, (low, high), options = datasets.table(name)
        ranks = [
            int(sr.estimate_rank(X, rule=rule, allow_nan=True, **options))
            for rule in ("auto", "signal")
        ] + [peer(standardized(X, **options)) for peer in PEERS.values()]
        row(name, f"{low} to {high}", *("" if rank is None else rank for rank in ranks))
        for column, rank in enumerate(ranks):
            right[column] += rank is not None and low <= rank <= high
            near[column] += rank is not None and low / 2 <= rank <= 2 * high
    row("In range", "", *right.values())
    row("Within a factor of 2", "", *near.values())


def ranks_of_nine_tenths(X, **options):
    generator = torch.Generator().manual_seed(0)
    orders = (torch.randperm(len(X), generator=generator) for _ in range(10))
    return [int(sr.estimate_rank(X[order[: 9 * len(X) // 10]], **options)) for order in orders]


def is_steady(ranks):
    return max(ranks) <= max(min(ranks) + 1, 1.5 * min(ranks))


def steadiness():
    table("auto on ten random nine tenths of the rows", "Table", "Least", "Most", "Steady")
    tables = {name: datasets.table(name)[::2] for name in [*datasets.TABLES, "eeg_avgref"]}
    for name in datasets.LABELLED:
        tables[name] = datasets.labelled(name)[0][0], {"center": True}
    for name, (X, options) in tables.items():
        ranks = ranks_of_nine_tenths(X, allow_nan=True, **options)
        row(name, min(ranks), max(ranks), is_steady(ranks))


def noise():
    table("132 planted ranks in real noise, exact", "Columns", "Matrix", "Stream", "signal", *PEERS)
    for scale in (False, True):
        right, tried = Counter(), Counter()
        for number, (_, _, rank, X) in enumerate(planted.real_noise_grid()):
            found = {
                rule: sr.estimate_rank(X, center=True, scale=scale, rule=rule)
                for rule in ("auto", "signal")
            }
            found["stream"] = streamed(X, scale=scale)
            for name, peer in PEERS.items():
                if name != "mle" or number % 6 == 2:  # seconds a case, so one for each noise
                    found[name] = peer(standardized(X, scale=scale))
            right.update({name: int(value) == rank for name, value in found.items()})
            tried.update(found.keys())
        peers = (f"{right[name]} of {tried[name]}" for name in PEERS)
        name = "centred and scaled" if scale else "centred"
        row(name, right["auto"], right["stream"], right["signal"], *peers)


def kaiser_rank(X):
    """The empirical Kaiser criterion (Braeken and van Assen, 2017), of scaled columns."""
    (rows, items), values = X.shape, torch.linalg.eigvalsh(X.T.corrcoef()).flip(0)
    left = values.flip(0).cumsum(0).flip(0) / torch.arange(items, 0, -1)
    return int((values > (left * (1 + (items / rows) ** 0.5) ** 2).clamp_min(1)).cumprod(0).sum())


def surveys():
    """The edge was chosen on the seeds 0 to 2."""
    rules = {
        "auto": lambda X: int(sr.estimate_rank(X, center=True, scale=True)),
        "Empirical Kaiser": kaiser_rank,
        "Horn": lambda X: horn_rank(standardized(X, scale=True)),
    }
    table("108 small factor models, exact", "Seed", *rules)
    for seed in range(6):
        cases = list(planted.surveys(seed))
        row(seed, *(sum(rule(X) == factors for factors, X in cases) for rule in rules.values()))
    row("Holzinger's 3", *(rule(datasets.table("holzinger")[0]) for rule in rules.values()))


def picture():
    """Draws docs/three_ranks.png."""
    from torch_specrank.figures.axes import offscreen_axes

    (X, _), _ = datasets.labelled("mnist")
    shares = torch.linalg.svdvals(standardized(X)).square()
    shares = (shares / shares.sum()).clamp_min(1e-13)
    figure, ax = offscreen_axes()
    ax.loglog(range(1, len(shares) + 1), shares, ".", color="tab:gray", markersize=4)
    meanings = ("main components", "above the noise", "not zero")
    ranks = sr.estimate_rank(X, center=True, method="exact").ranks
    for number, ((rule, rank), meaning) in enumerate(zip(ranks.items(), meanings, strict=True)):
        ax.axvline(int(rank) + 0.5, color=f"C{number}", label=f'"{rule}": {int(rank)} {meaning}')
    ax.set(xlabel="component", ylabel="share of the variance (zeros at the bottom)")
    ax.set_title("5,000 MNIST digits, centred")
    ax.legend(loc="lower left")
    figure.savefig(Path(__file__).parents[1] / "docs" / "three_ranks.png")


if __name__ == "__main__":
    run_sections([agreement, accuracy, tables, steadiness, noise, surveys, picture])
