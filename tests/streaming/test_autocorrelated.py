"""``autocorrelated=True``, in streams and in ``estimate_rank``."""

import numpy as np
import pytest
import torch

import torch_specrank as sr
from benchmarks import planted_troubles as troubled
from torch_specrank.operators.autocorrelation import chance_correlation, haar_details
from torch_specrank.sklearn import AdaptivePCA


def ranks_of(X, batch=50, **options):
    tracker = sr.AdaptiveRank(X.shape[1], autocorrelated=True, **options)
    return torch.tensor([tracker.update(rows) or tracker.rank for rows in X.split(batch)])


@pytest.mark.parametrize("rule", ["auto", "signal"])
@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9, torch.linspace(0, 0.9, 64)], ids=str)
def test_independent_columns_that_drift_have_rank_0(memory, rule):
    X = troubled.drifting(2000, 64, memory, torch.Generator())
    assert int(sr.estimate_rank(X, center=True, rule=rule, autocorrelated=True)) == 0
    for half_life in (None, 200):
        assert not ranks_of(X, half_life=half_life, rule=rule)[2:].any()


@pytest.mark.parametrize("signal_memory", [0.0, 0.9])
@pytest.mark.parametrize("covariance", ["sketch", "full"])
@pytest.mark.parametrize("rule", ["auto", "signal"])
def test_planted_ranks_among_them(rule, covariance, signal_memory):
    generator = torch.Generator()
    basis = troubled.directions(64, 5, generator)
    X = troubled.low_rank(3000, basis, 6, generator, 0.9, signal_memory)
    ranks = ranks_of(X, half_life=300, rule=rule, covariance=covariance)
    assert (ranks[6:] == 5).float().mean() >= 0.95
    assert AdaptivePCA(rule=rule, autocorrelated=True).fit(X.numpy()).rank_ == 5


@pytest.mark.parametrize(
    "options", [{"method": m} for m in ("exact", "block", "lanczos")] + [{"scale": True}], ids=str
)
def test_a_batch_of_tables_with_missing_entries(options):
    generator = torch.Generator()
    tables = [
        troubled.low_rank(1500, troubled.directions(80, rank, generator), 8, generator, memory)
        for rank, memory in [(0, 0.9), (4, 0.9), (7, 0.0)]
    ]
    X = torch.stack(tables)
    for each in (X, X.masked_fill(torch.rand(X.shape, generator=generator) < 0.03, torch.nan)):
        found = sr.estimate_rank(each, center=True, allow_nan=True, autocorrelated=True, **options)
        assert found.rank.tolist() == [0, 4, 7]


def test_the_time_is_bartletts():
    tracker = sr.AdaptiveRank(32, autocorrelated=True)
    tracker.update(troubled.drifting(20_000, 32, 0.8, torch.Generator()))
    assert float(tracker.autocorrelation[0]) == pytest.approx((1 + 0.64) / (1 - 0.64), rel=0.2)


def test_details_in_pieces_hold_all_the_variance():
    X, pending, energy, start = torch.randn(256, 3).double(), torch.zeros(8, 3).double(), 0, 0
    for rows in X.split([1, 2, 70, 5, 178]):
        energy += sum(each.square().sum(0) for each in haar_details(rows, pending, start))
        start += len(rows)
    torch.testing.assert_close(energy, 256 * X.var(0, correction=0))


def test_chance_is_the_mean_over_all_shifts():
    X = troubled.drifting(64, 2, 0.7, torch.Generator()).double()
    squares = [torch.stack([X[:, 0], X[:, 1].roll(k)]).corrcoef()[0, 1] ** 2 for k in range(64)]
    torch.testing.assert_close(chance_correlation(X.split(1, 1)), torch.stack(squares).mean())


@pytest.mark.parametrize("name", ["mote_light", "chlorine", "eeg"])
def test_real_columns_shifted_apart(data, name):
    X = torch.tensor(np.load(data / f"streams/{name}.npz")["X"]).float()
    apart = troubled.shifted_apart(X, torch.Generator().manual_seed(0))
    for scale in (False, True):
        assert int(sr.estimate_rank(apart, center=True, scale=scale, autocorrelated=True)) <= 2
        assert int(sr.estimate_rank(X, center=True, scale=scale, autocorrelated=True)) >= 1
    assert ranks_of(apart, 200, half_life=300).max() <= 2


def test_the_light_sensors_rank_seldom_jumps(data):
    X = torch.tensor(np.load(data / "streams/mote_light.npz")["X"]).float()
    ranks = ranks_of(X, 10, half_life=300)
    assert (ranks.diff().abs() >= 3).sum() <= 3 and (ranks > 0).float().mean() > 0.85


@pytest.mark.parametrize("memory", [0.0, 0.6])
def test_the_repr_advises_it_where_neighbours_are_alike(memory):
    X, tracker = troubled.drifting(2000, 40, memory, torch.Generator()), sr.AdaptiveRank(40)
    for rows in X.split(20):
        tracker(rows)
    for estimate in (sr.estimate_rank(X, center=True), tracker.estimate()):
        assert ("autocorrelated=True" in repr(estimate)) == bool(memory)
    assert not sr.estimate_rank(X, autocorrelated=True).advice


def test_a_complex_mean_makes_no_neighbours_alike():
    assert sr.estimate_rank(torch.randn(500, 20, dtype=torch.complex64) + 5).advice == ["center"]


def test_a_covariance_has_no_order():
    X = torch.randn(100, 8)
    for A, options in [(sr.gram(X), {}), (X.T @ X, {"n_samples": 100}), (X.T @ X, {"psd": True})]:
        with pytest.raises(ValueError, match="effective number"):
            sr.estimate_rank(A, autocorrelated=True, **options)
