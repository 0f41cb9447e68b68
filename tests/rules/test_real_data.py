import numpy as np
import pytest
import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.real_ranks import is_steady, points_lost, ranks_of_nine_tenths, streamed


@pytest.mark.parametrize("name", datasets.LABELLED)
def test_data_covariance_and_stream_agree(name, data):
    (X, _), _ = datasets.labelled(name)
    ranks = sr.estimate_rank(X, center=True).ranks
    for rule, share in (("auto", 0.1), ("signal", 0.25)):
        covariance = sr.estimate_rank(X.T.cov(), n_samples=len(X), rule=rule)
        for other in (int(covariance), streamed(X, 250, rule=rule, max_rank=256)):
            assert abs(other - ranks[rule]) <= max(1, share * ranks[rule])


def test_adaptive_pca_costs_a_classifier_little(data):
    lost = [points_lost(name)[1][0] for name in datasets.LABELLED]
    assert max(lost) <= 3 and sum(lost) / len(lost) <= 1.5


def test_tables_whose_factors_are_agreed_on(data):
    right = near = 0
    for name in datasets.TABLES:
        X, (low, high), options = datasets.table(name)
        rank = int(sr.estimate_rank(X, allow_nan=True, **options))
        right, near = right + (low <= rank <= high), near + (low / 2 <= rank <= 2 * high)
    assert right >= 9 and near >= 9


def test_average_referencing_takes_one_channel(data):
    X, (rank, _), options = datasets.table("eeg_avgref")
    assert int(sr.estimate_rank(X, rule="numerical", **options)) == rank


@pytest.mark.parametrize("name", [*sorted({*datasets.TABLES} - {"pbmc3k"}), "eeg_avgref"])
def test_a_tenth_fewer_rows_change_little(name, data):
    X, _, options = datasets.table(name)
    assert is_steady(ranks_of_nine_tenths(X, allow_nan=True, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_plant_with_two_redundant_sensors(dtype, data):
    X = torch.from_numpy(np.load(data / "streams/tennessee_eastman.npz")["train"]).to(dtype)
    rank = int(sr.estimate_rank(X, center=True, scale=True))
    assert 5 <= rank <= 17 and streamed(X, scale=True, dtype=dtype) == rank


def test_the_textbooks_survey_has_three_factors(data):
    X, _, options = datasets.table("holzinger")
    assert int(sr.estimate_rank(X, **options)) == 3


def test_factors_that_overlap():
    found = [
        int(sr.estimate_rank(X, center=True, scale=True)) == factors
        for factors, X in planted.surveys()
    ]
    assert sum(found) >= 95
