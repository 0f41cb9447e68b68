"""``robust=True``, against the planted subspace and the same rows unspoiled."""

import numpy as np
import pytest
import torch

import torch_specrank as sr
from benchmarks import datasets
from benchmarks import planted_troubles as troubled
from torch_specrank.sklearn import AdaptivePCA


def planted(features=64, rank=5, deviation=5, rows=2500, seed=0):
    generator = torch.Generator().manual_seed(seed)
    basis = troubled.directions(features, rank, generator)
    return troubled.low_rank(rows, basis, deviation, generator) + 5, basis, generator


def streamed(X, batch=100, **options):
    pca = sr.StreamingPCA(X.shape[-1], **options)
    for rows in X.split(batch):
        pca(rows)
    return pca


@pytest.mark.parametrize("covariance", ["sketch", "full"])
@pytest.mark.parametrize("half_life", [None, 300])
@pytest.mark.parametrize("of_noise", [False, True])
@pytest.mark.parametrize("kind", ["rows", "cells", "alike rows"])
def test_outliers_cost_little(kind, of_noise, half_life, covariance):
    X, basis, generator = planted()
    options = {"half_life": half_life, "covariance": covariance}
    spoiled = troubled.spoiled(X, kind, generator, of_noise=of_noise)
    clean, robust = streamed(X, **options), streamed(spoiled, robust=True, **options)
    errors = [troubled.subspace_error(each.components, basis) for each in (clean, robust)]
    assert robust.rank == 5 and errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("batch", [1, 7, 600])
@pytest.mark.parametrize("code", [-9999.0, 1e15])
def test_codes_for_no_value_from_the_first_row_on(batch, code):
    X, basis, generator = planted(rows=600)
    coded = X.masked_fill(torch.rand(X.shape, generator=generator) < 0.02, code)
    coded[0, 0] = code
    pca = sr.StreamingPCA(64, robust=True)
    for rows in coded.split(batch):
        pca.update(rows)
    assert pca.rank == 5 and troubled.subspace_error(pca.components, basis) < 0.005
    assert (pca.mean - X.mean(0)).abs().max() < 0.1


def test_clean_rows_lose_nothing():
    X, basis, _ = planted()
    plain, robust = streamed(X), streamed(X, robust=True)
    errors = [troubled.subspace_error(each.components, basis) for each in (plain, robust)]
    assert errors[1] < 1.02 * errors[0] and robust.samples_seen == len(X)
    torch.testing.assert_close(
        robust.explained_variance, plain.explained_variance, rtol=0.01, atol=0
    )


@pytest.mark.parametrize("deviation", [4, 100])
@pytest.mark.parametrize(("half_life", "batch"), [(100, 20), (None, 20), (None, 2000)])
def test_a_true_change_is_followed(deviation, half_life, batch):
    generator = torch.Generator().manual_seed(0)
    X, rank = troubled.changing("added", 64, 5, deviation, generator)
    rows = troubled.spoiled(X, "rows", generator)[: 1150 if half_life else 1500]
    assert streamed(rows, batch, half_life=half_life, robust=True).rank == rank


def test_one_sensor_that_moves_for_good_is_followed():
    X, _, _ = planted(rows=3000)
    X[1000:, 3] += 100
    assert streamed(X, half_life=200, robust=True).mean[3] > 100


def test_mixed_units_and_missing_entries():
    X, _, generator = planted()
    spoiled = troubled.spoiled(X, "cells", generator) * torch.logspace(-3, 3, 64)
    spoiled.masked_fill_(torch.rand(X.shape, generator=generator) < 0.1, torch.nan)
    pca = streamed(spoiled, robust=True, scale=True, allow_nan=True)
    assert pca.rank == 5
    torch.testing.assert_close(pca.units, X.std(0) * torch.logspace(-3, 3, 64), rtol=0.1, atol=0)


def test_the_transformer():
    X, basis, generator = planted()
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    for given in (None, weights):
        pca = AdaptivePCA(robust=True).fit(
            troubled.spoiled(X, "rows", generator).numpy(), sample_weight=given
        )
        assert pca.n_components_ == 5
        assert troubled.subspace_error(torch.tensor(pca.components_), basis) < 0.002


def test_the_eegs_artefact_sways_it_less(data):
    X = torch.tensor(np.load(data / "streams/eeg.npz")["X"]).float()
    calm = streamed(X[:4500], 250).components[:1]
    plain, robust = (streamed(X[:5250], 250, robust=r).components for r in (False, True))
    assert troubled.subspace_error(robust, calm) < 0.85 * troubled.subspace_error(plain, calm)


def test_pixels_that_are_seldom_lit_are_no_outliers(data):
    X = datasets.mnist()[0].flatten(1)[:3000]
    plain, robust = (streamed(X, 500, robust=r) for r in (False, True))
    held = [each.transform(X, rank=plain.rank).var(0).sum() for each in (plain, robust)]
    assert held[1] > 0.99 * held[0] and abs(robust.rank - plain.rank) <= 2
