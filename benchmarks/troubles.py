"""Streams as they really come: python -m benchmarks.troubles [SECTION ...]"""

import itertools
import statistics
import warnings
from functools import partial

import numpy as np
import torch

import torch_specrank as sr
from benchmarks import datasets
from benchmarks import planted_troubles as planted
from benchmarks.timing import race, row, run_sections, table

STREAMS = ("mote_light", "chlorine", "eeg")
# These seeds were not used while the options were built.
SEEDS = range(100, 105)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def streamed(X, batch=100, scores=False, **options):
    pca = sr.StreamingPCA(X.shape[1], **options)
    for rows in X.split(batch):
        (pca if scores else pca.update)(rows)
    return pca.rank, pca.components


def ranks_of(X, batch, **options):
    tracker = sr.AdaptiveRank(X.shape[1], **options)
    return torch.tensor([tracker.update(rows) or tracker.rank for rows in X.split(batch)])


def outliers():
    columns = ("Plain: right", "Median error", "Robust: right", "Median error", "Worst")
    table("Rank, and subspace error over the clean stream's", "Features", "5% outlying", *columns)
    kinds = [(None, False), *itertools.product(("rows", "cells"), (False, True))]
    for shapes, (kind, of_noise) in itertools.product(([(16, 3)], [(64, 5), (600, 10)]), kinds):
        found = {False: [], True: []}
        for (features, rank), half_life, seed in itertools.product(shapes, (None, 300), SEEDS):
            basis = planted.directions(features, rank, generator := seeded(seed))
            X = planted.low_rank(3000, basis, 6, generator)
            clean = planted.subspace_error(streamed(X, half_life=half_life)[1], basis)
            X = planted.spoiled(X, kind, generator, of_noise=of_noise) if kind else X
            for robust, results in found.items():
                count, components = streamed(X, half_life=half_life, robust=robust)
                results.append((count == rank, planted.subspace_error(components, basis) / clean))
        cells = []
        for results in found.values():
            right, errors = zip(*results, strict=True)
            cells += [f"{sum(right)} of {len(right)}", statistics.median(errors)]
        name = f"{kind}, by the {'noise' if of_noise else 'column'}" if kind else "none"
        row([features for features, _ in shapes], name, *cells, max(errors))


def speed():
    table(
        "Robust, in times the plain stream", "Features", "Call", "Clean", "Outlying rows", "Cells"
    )
    for features, (batch, scores) in itertools.product((64, 600), [(100, False), (16, True)]):
        basis = planted.directions(features, 5, generator := seeded(0))
        X, ratios = planted.low_rank(10_000, basis, 6, generator), []
        for rows in (X, *(planted.spoiled(X, kind, generator) for kind in ("rows", "cells"))):
            run = partial(streamed, batch=batch, scores=scores, half_life=500)
            times = race({0: partial(run, X), 1: partial(run, rows, robust=True)}, pause=0)
            ratios.append(times[1][0] / times[0][0])
        row(features, f"{'forward' if scores else 'update'} of {batch}", *ratios)


def eeg():
    X = datasets.stream("eeg")
    table(
        "The share of the EEG's first component that its artefact turns",
        "Half-life",
        "Plain",
        "Robust",
    )
    for half_life in (None, 2500, 250):
        run = partial(streamed, batch=25, half_life=half_life)
        calm = run(X[:4500])[1][:1]
        turned = (run(X[:5250], robust=robust)[1] for robust in (False, True))
        row(half_life, *(planted.subspace_error(each, calm) for each in turned))


def memory():
    table("Ranks of time series", "Work", "Plain", "Autocorrelated")

    def both(name, measure):
        row(name, *(measure(autocorrelated=is_on) for is_on in (False, True)))

    def most(tables, **options):
        return max(int(sr.estimate_rank(X, center=True, **options)) for X in tables)

    def right(tables, rank, **options):
        ranks = torch.cat([ranks_of(X, 20, half_life=300, **options)[15:] for X in tables])
        return f"{(ranks == rank).float().mean():.0%}"

    for rule, rank in itertools.product(("auto", "signal"), (0, 5)):
        tables = [
            planted.low_rank(3000, planted.directions(64, rank, g), 5, g, 0.9, 0.9 * (at % 2))
            for at, g in enumerate(map(seeded, SEEDS))
        ]
        both(f"Rank {rank} in AR(0.9), {rule}: the most", partial(most, tables, rule=rule))
        both("As a stream: steps that are right", partial(right, tables, rank, rule=rule))
    for name, scale in itertools.product(STREAMS, (False, True)):
        tables = [planted.shifted_apart(datasets.stream(name), seeded(seed)) for seed in SEEDS]
        both(f"{name} shifted apart, scale={scale}: the most", partial(most, tables, scale=scale))
        for half_life in (300, None):
            run = partial(ranks_of, batch=100, scale=scale, half_life=half_life)
            ends = (max(int(run(X, autocorrelated=on)[-1]) for X in tables) for on in (False, True))
            row(f"As a stream's last rank, half-life {half_life}", *ends)
    for batch in (1, 10):
        run = partial(ranks_of, datasets.stream("mote_light"), batch, half_life=300)
        jumps = (int((run(autocorrelated=on).diff().abs() >= 3).sum()) for on in (False, True))
        row(f"mote_light's jumps of three or more, in batches of {batch}", *jumps)


def servers():
    columns = ("Default", "scale", "autocorrelated", "Its reads at rank 0", "Advice")
    table("Jumps of three or more, at half-life 300, read every 100 rows", "Server", *columns)
    for name in ("asd", "smd"):
        arrays = np.load(datasets.folder() / f"alarms/{name}.npz")
        for place, unit in enumerate(sorted(key for key in arrays if key.endswith("/train"))):
            X = torch.tensor(arrays[unit][:15_000]).float()
            options = ({}, {"scale": True}, {"autocorrelated": True})
            ranks = [ranks_of(X, 100, half_life=300, **each)[10:] for each in options]
            jumps = [int((each.diff().abs() >= 3).sum()) for each in ranks]
            # Every third server was set aside while the rule for jumps was chosen.
            label = f"{name} {unit.removesuffix('/train')}" + " (held out)" * (place % 3 == 2)
            advice = ", ".join(sr.estimate_rank(X, center=True).advice)
            row(label, *jumps, f"{(ranks[2] == 0).float().mean():.0%}", advice)


def changes():
    columns = ("Plain: most rows until right", "With detect_changes", "Most error in its row")
    table("Half-life 100", "Components", *columns)
    for kind in ("replaced", "added", "removed"):
        waits, errors = {False: 0, True: 0}, []
        shapes = [(16, 4, 5), (64, 6, 30), (256, 20, 8), (1000, 6, 10)]
        for shape, seed, is_on in itertools.product(shapes, SEEDS[:3], waits):
            X, rank = planted.changing(kind, *shape, seeded(seed))
            tracker = sr.AdaptiveRank(shape[0], half_life=100, detect_changes=is_on)
            tracker.update(X[:1000])
            for step, rows in enumerate(X[1000:].split(10), 1):
                tracker.update(rows)
                waits[is_on] = max(waits[is_on], 10 * step * (tracker.rank != rank))
            errors += [abs((tracker.last_change or 0) - 1000)] if is_on else []
        row(kind, *waits.values(), max(errors))
    table("Changes seen", "Rows", "Count", "Changes")
    basis = planted.directions(64, 5, generator := seeded(SEEDS[0]))
    stationary = {
        f"stationary, AR({memory})": planted.low_rank(100_000, basis, 5, generator, memory, memory)
        for memory in (0.0, 0.9)
    }
    for name, X in (stationary | {name: datasets.stream(name) for name in STREAMS}).items():
        tracker = sr.AdaptiveRank(X.shape[1], half_life=100, detect_changes=True)
        seen = {tracker.update(rows) or tracker.last_change for rows in X.split(50)}
        row(name, len(X), len(seen - {None}))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_sections([outliers, speed, eeg, memory, servers, changes])
