"""A stream ends where ``estimate_rank`` does, or says that it can't know."""

import warnings

import pytest
import torch
from sklearn.datasets import load_breast_cancer, load_digits

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.streaming import ranks_of
from tests.streaming.test_full import dense_effective_rank
from tests.streaming.test_tracking import fitted
from torch_specrank.sklearn import AdaptivePCA

pytestmark = pytest.mark.filterwarnings("error")
TABLES = {"digits": load_digits().data, "cancer": load_breast_cancer().data}


@pytest.mark.parametrize("rule", ["auto", "signal", "numerical"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", TABLES)
def test_any_dtype_batch_size_and_order(name, dtype, rule):
    X = torch.tensor(TABLES[name], dtype=dtype)
    expected = int(sr.estimate_rank(X, center=True, rule=rule))
    for rows in (X, X[torch.randperm(len(X))], X[X[:, 10].argsort()]):
        for size in (1, 32, 500):
            assert abs(fitted(rows, size, rule=rule, dtype=dtype).rank - expected) <= 1


@pytest.mark.parametrize("rule", ["auto", "signal"])
def test_real_tables(data, rule):
    for name, X in datasets.complete_tables():
        expected, *others = ranks_of(X, rule)
        assert max(abs(rank - expected) for rank in others) <= 1, name


def test_a_column_of_timestamps():
    X = planted.spiked(20, 600, 4, 8)
    X = torch.cat([X, 86_400.0 * (19_000 + torch.arange(600).double()[:, None])], 1)
    assert AdaptivePCA().fit(X.numpy()).rank_ == fitted(X, 7, dtype=X.dtype).rank == 5


def test_whitening_in_float32():
    X = torch.tensor(TABLES["cancer"]).float()
    deviations = fitted(X, 50, rank=20, whiten=True).transform(X).std(0)
    torch.testing.assert_close(deviations, torch.ones(20), atol=0.01, rtol=0)


@pytest.mark.parametrize("features", [50, 400])
def test_a_huge_row_adds_one_component(features):
    X = planted.spiked(features, 4000, 5, 8).float()
    X[300] *= 1e5
    assert fitted(X, 200).rank == 6
    with pytest.warns(UserWarning, match="outlier"):
        assert fitted(X, 200, covariance="sketch").rank < 6


def test_a_sketch_says_that_mixed_units_are_beyond_it():
    X = planted.spiked(800, 1000, 5, 8).float()
    X[:, 0] *= 1e5
    with pytest.warns(UserWarning, match="scale=True"):
        assert fitted(X, 200).rank == 1
    assert fitted(X, 200, scale=True).rank == 5


def test_a_sketch_says_where_it_guesses():
    X = torch.randn(2000, 900) * torch.arange(1, 901) ** -0.4
    with pytest.warns(UserWarning, match="covariance='full'"):
        fitted(X, 500, rule="signal", covariance="sketch", max_rank=128).refresh()
    with pytest.warns(UserWarning, match="effective_rank"):
        assert fitted(X, 500, variance=0.2).effective_rank


def test_a_sketch_that_knows_is_silent():
    noisy, exact = (
        planted.spiked(900, 2000, 6, 3).float(),
        torch.randn(900, 6) @ torch.randn(6, 900),
    )
    padded = torch.cat([exact[:, :100], torch.full((900, 800), 0.1)], 1)
    for X in (noisy, exact, padded):
        pca = fitted(X, 100, rule="signal", covariance="sketch")
        assert pca.rank == 6 and pca.effective_rank > 5


@pytest.mark.parametrize("options", [{}, {"variance": 0.9}, {"rule": "signal"}], ids=str)
def test_the_effective_rank_is_the_same_under_every_rule(options):
    X = torch.randn(3000, 256) * torch.arange(1, 257) ** -0.35
    X[::128, 7] += 400
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rank has reached")
        found = fitted(X, 500, **options).effective_rank
    assert found == pytest.approx(dense_effective_rank(X), 1e-4)


def test_the_effective_rank_of_fewer_rows_than_columns():
    X = torch.randn(150, 1200) * torch.arange(1, 1201) ** -0.5
    found = fitted(X, 50, covariance="full").effective_rank
    assert found == pytest.approx(dense_effective_rank(X), 1e-3)


def test_the_chosen_form_does_not_change_the_estimate():
    X = planted.spiked(100, 1000, 9, 4).float()
    with pytest.warns(UserWarning, match="max_rank"):
        chosen, asked = (fitted(X, 500, max_rank=4, covariance=each) for each in ("auto", "full"))
    assert (int(chosen.estimate()), chosen.estimate().reason) == (4, "cap")
    assert int(asked.estimate()) == 9
