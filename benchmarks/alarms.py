"""Alarms on real machines: python -m benchmarks.alarms [SECTION ...]"""

import copy
import itertools
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score

import torch_specrank as sr
from benchmarks import datasets
from benchmarks import planted_troubles as planted
from benchmarks.timing import race, row, run_sections, table

SETS = ("smd", "asd", "gecco", "batadal", "smap")
GECCO_TUNED = 80_000  # its one unit was cut in time instead


def units(name):
    """Normal rows, later ones, their labels, the columns at fault, and which rows were held out."""
    arrays = np.load(datasets.folder() / f"alarms/{name}.npz")
    names = sorted(key.removesuffix("/train") for key in arrays if key.endswith("/train"))
    for place, unit in enumerate(names):
        normal, later, labels = (arrays[f"{unit}/{part}"] for part in ("train", "test", "label"))
        held = np.full(len(later), place % 3 == 2 or (name, place) == ("batadal", 1))
        held[GECCO_TUNED:] = name == "gecco"
        yield normal, later, labels.astype(bool), arrays.get(f"{unit}/blame"), held


def figures(scores, labels):
    """AUC-PR, false alarms, and the share of the faults that are caught."""
    faults = np.flatnonzero(np.diff(np.r_[0, labels, 0])).reshape(-1, 2)
    caught = np.mean([(scores[start:end] > 1).any() for start, end in faults])
    return average_precision_score(labels, scores), (scores[~labels] > 1).mean(), caught


def ours(normal, later, learns=True, **options):
    detector = sr.AnomalyDetector(normal.shape[1], half_life=5000, **options).fit(normal)
    return detector.train(learns).report(later).score.numpy()


def mahalanobis(normal):
    return LedoitWolf().fit(normal).mahalanobis


def residual_of_pca(normal):
    pca = PCA(0.9).fit(normal + 1e-9 * np.eye(*normal.shape))
    return lambda X: np.square(X - pca.inverse_transform(pca.transform(X))).sum(1)


def isolation_forest(normal):
    forest = IsolationForest(random_state=0).fit(normal)
    return lambda X: -forest.score_samples(X)


def standardised(normal, later):
    mean, deviation = np.nanmean(normal, 0, float), np.nanstd(normal, 0, float)
    units = np.where(deviation > 1e-9, deviation, 1)
    return (np.nan_to_num((X - mean) / units) for X in (normal, later))


def peer(model, normal, later, window=None):
    """Its limit is its normal rows' 99th percentile, or rises with the median of a ``window``."""
    normal, later = standardised(normal, later)
    usual, scores = (score := model(normal))(normal) + 1e-12, score(later)
    limits = np.full(len(scores), np.quantile(usual, 0.99))
    for start in range(100, len(scores), 100) if window else ():
        rise = np.median(scores[max(start - window, 0) : start]) / np.median(usual)
        limits[start : start + 100] *= max(rise, 1)
    return scores / limits


METHODS = {
    "Ours, learning": ours,
    "Ours, `lags=0`": partial(ours, lags=0),
    "Ours, `accept_after=None`": partial(ours, accept_after=None),
    "Ours, frozen": partial(ours, learns=False),
    "Mahalanobis": partial(peer, mahalanobis),
    "Mahalanobis, rising limit": partial(peer, mahalanobis, window=2000),
    "PCA's residual": partial(peer, residual_of_pca),
    "Isolation forest": partial(peer, isolation_forest),
}


def machines():
    found = defaultdict(list)
    for name, (method, scorer) in itertools.product(SETS, METHODS.items()):
        for normal, later, labels, _, held in units(name):
            scores = scorer(normal, later)
            for part, rows in (("All", held | True), ("Tuned on", ~held), ("Held out", held)):
                if labels[rows].any():
                    found[part, method, name].append(figures(scores[rows], labels[rows]))
    for part in ("All", "Tuned on", "Held out"):
        table(f"{part}: AUC-PR; false alarms; faults caught", "Method", *SETS, "Mean")
        for method in METHODS:
            means = [np.mean(found[part, method, name], 0) for name in SETS]
            cells = ("{:.2f}; {:.1%}; {:.0%}".format(*each) for each in (*means, np.mean(means, 0)))
            row(method, *cells)


def blame():
    columns = ("Faults caught", "Ours", "The largest z-score", "Chance")
    table("The column blamed first is a labelled one", "Servers", *columns)
    for name, is_held in itertools.product(SETS[:2], (False, True)):
        hits = []
        for normal, later, labels, at_fault, held in units(name):
            if held[0] != is_held:
                continue
            found = sr.AnomalyDetector(normal.shape[1], half_life=5000).fit(normal).report(later)
            blames = found.contributions.numpy(), np.square(list(standardised(normal, later))[1])
            for start, end in np.flatnonzero(np.diff(np.r_[0, labels, 0])).reshape(-1, 2):
                truth, alarms = at_fault[start:end].any(0), found.alarm[start:end].numpy()
                if truth.any() and alarms.any():
                    firsts = [each[start:end][alarms].sum(0).argmax() for each in blames]
                    hits.append([*truth[firsts], truth.mean()])
        row(name + " (held out)" * is_held, len(hits), *(f"{x:.0%}" for x in np.mean(hits, 0)))


def alarms_on(fitted, X, batch=10):
    detector = copy.deepcopy(fitted)
    return torch.cat([detector(rows).alarm for rows in X.split(batch)]).float()


def plant():
    arrays = np.load(datasets.folder() / "streams/tennessee_eastman.npz")
    table("Tennessee Eastman", "Half-life", "Lags", "Detected", "False alarms")
    for half_life, lags in itertools.product((None, 5000), (0, 2)):
        detector = sr.AnomalyDetector(52, lags=lags, half_life=half_life).fit(arrays["train"])
        detector.train(half_life is not None)
        alarms = torch.stack([alarms_on(detector, run) for run in torch.tensor(arrays["test"])])
        row(
            half_life or "frozen", lags, f"{alarms[1:, 160:].mean():.1%}", f"{alarms[0].mean():.1%}"
        )


def later_rows():
    table("Alarms on later rows", "Stream", "Fitted on", "Frozen", "Half-life 2,000", "Stuck")
    for name, part in itertools.product(("mote_light", "chlorine", "eeg"), (4, 2)):
        X = datasets.stream(name)
        normal, later = X.tensor_split([len(X) // part])
        detector = sr.AnomalyDetector(X.shape[1], half_life=2000).fit(normal)
        found = [copy.deepcopy(detector).train(learns).report(later) for learns in (False, True)]
        alarms = [each.contributions.masked_fill(each.stuck, 0).sum(1) > 1 for each in found]
        shares = (each.float().mean() for each in (*alarms, found[0].stuck.any(1)))
        row(name, len(normal), *(f"{share:.1%}" for share in shares))


def pumps():
    title = "40 simulated pumps, frozen after 400 rows, with 0.1% asked"
    table(title, "Fault, deviations", "Lags", "Detected", "False alarms", "F1")
    for size, lags in itertools.product((3, 6), (0, "auto")):
        found = []
        for seed in range(100, 140):
            X = planted.pump(torch.Generator().manual_seed(seed), size=size)
            detector = sr.AnomalyDetector(8, false_alarms=1e-3, lags=lags).fit(X[:400]).eval()
            alarms = detector(X[400:]).alarm.float()
            found.append([alarms[200:550].mean(), torch.cat([alarms[:200], alarms[550:]]).mean()])
        detected, false = torch.tensor(found).mean(0).tolist()
        row(size, lags, f"{detected:.1%}", f"{false:.1%}", 2 * detected / (1 + detected + false))


def speed():
    normal, later, *_ = next(units("smd"))
    fitted = sr.AnomalyDetector(38, half_life=5000).fit(normal)
    contenders = {
        "Ours: fit, and learn": partial(ours, normal, later),
        "Mahalanobis": partial(peer, mahalanobis, normal, later),
        "Isolation forest": partial(peer, isolation_forest, normal, later),
        "Ours, 1,000 rows one by one": partial(alarms_on, fitted, torch.tensor(later[:1000]), 1),
    }
    table(f"A server of 38 metrics: {len(normal):,} normal rows, and as many more", "Work", "s")
    for name, (seconds, _) in race(contenders).items():
        row(name, seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_sections([machines, blame, plant, later_rows, pumps, speed])
