import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import multivariate_normal
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from benchmarks import planted
from tests.helpers import OnDisk
from torch_specrank.sklearn import AdaptivePCA

X = planted.spiked(150, 900, 5, 3).numpy() + 2


@pytest.mark.filterwarnings("ignore:Skipping check")
def test_scikit_learns_own_checks():
    assert {result["status"] for result in check_estimator(AdaptivePCA())} <= {"passed", "skipped"}


@pytest.mark.parametrize("whiten", [False, True])
def test_it_agrees_with_pca(whiten):
    peer, streamed = PCA(5, whiten=whiten, svd_solver="full").fit(X), AdaptivePCA(whiten=whiten)
    for part in np.split(X, 9):
        streamed.partial_fit(sp.csr_array(part))
    for ours in (AdaptivePCA(whiten=whiten).fit(X), streamed):
        assert ours.n_components_ == 5 and len(ours.get_feature_names_out()) == 5
        for name in (
            "mean_",
            "explained_variance_",
            "explained_variance_ratio_",
            "singular_values_",
            "noise_variance_",
        ):
            np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), rtol=5e-3)
        rebuilt = [model.inverse_transform(model.transform(X)) for model in (ours, peer)]
        np.testing.assert_allclose(*rebuilt, atol=0.15)


def test_in_a_pipeline_and_with_a_given_size():
    y = PCA(3).fit_transform(X)[:, 2] > 0
    assert make_pipeline(AdaptivePCA(), LogisticRegression()).fit(X, y).score(X, y) > 0.97
    assert AdaptivePCA(2).fit_transform(X).shape == (900, 2)
    assert AdaptivePCA(0.5).fit(X).n_components_ == PCA(0.5).fit(X).n_components_


@pytest.mark.parametrize("shape", [(900, 300), (60, 3000), (400, 700)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_fit_is_exact_in_any_order(shape, dtype):
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=shape) * np.arange(1, shape[1] + 1) ** -0.3).astype(dtype)
    rows = rows[rows[:, 0].argsort()]
    ours, peer = AdaptivePCA(20).fit(rows), PCA(20, svd_solver="full").fit(rows.astype("f8"))
    np.testing.assert_allclose(ours.explained_variance_, peer.explained_variance_, rtol=1e-5)
    np.testing.assert_allclose(abs((ours.components_ * peer.components_).sum(1)), 1, atol=1e-4)
    assert ours.partial_fit(rows[:9]).n_samples_seen_ == len(rows) + 9


@pytest.mark.parametrize("half_life", [None, 100])
@pytest.mark.parametrize("width", [150, 3000])
def test_whole_weights_repeat_rows(half_life, width):
    rows, counts = np.tile(X[:200], width // 150), np.arange(200) % 4
    ours = AdaptivePCA(5, half_life=half_life).fit(rows, sample_weight=counts.astype(float))
    peer = AdaptivePCA(5, half_life=half_life).fit(rows.repeat(counts, 0))
    for name in ("mean_", "explained_variance_", "n_samples_seen_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6 + 0.5])
def test_other_weights_give_the_weighted_covariance(unit):
    weights, ours = unit * np.random.default_rng(0).uniform(0.2, 1, 900), AdaptivePCA()
    for part in np.split(np.arange(900), 3):
        ours.partial_fit(sp.csr_array(X[part]), sample_weight=weights[part])
    expected = np.linalg.eigvalsh(np.cov(X.T, aweights=weights))[::-1][:5]
    np.testing.assert_allclose(ours.explained_variance_, expected, rtol=1e-4)
    for bad in (-weights, weights[1:], 0 * weights, weights * np.nan):
        with pytest.raises(ValueError, match="sample_weight"):
            ours.partial_fit(X, sample_weight=bad)
    assert ours.n_samples_seen_ == 900


@pytest.mark.parametrize("size", [5, 150])
def test_scores_are_those_of_pca(size):
    ours, peer = AdaptivePCA(size).fit(X[:600]), PCA(size, svd_solver="full").fit(X[:600])
    np.testing.assert_allclose(ours.score_samples(X[600:]), peer.score_samples(X[600:]))
    assert ours.score(sp.csr_array(X[600:])) == pytest.approx(peer.score(X[600:]))


def test_scores_in_mixed_units_and_with_missing_entries():
    rows = X[:, :12] * np.logspace(0, 3, 12)
    ours = AdaptivePCA(3, scale=True, allow_nan=True, whiten=True).fit(rows)
    excess = ours.components_.T * (ours.explained_variance_ - ours.noise_variance_)
    covariance = excess @ ours.components_ + ours.noise_variance_ * np.eye(12)
    covariance *= np.outer(ours.scale_, ours.scale_)
    rows[0, :4] = np.nan
    expected = [
        multivariate_normal(ours.mean_[at:], covariance[at:, at:]).logpdf(row[at:])
        for row, at in ((rows[0], 4), (rows[1], 0))
    ]
    np.testing.assert_allclose(ours.score_samples(rows[:2]), expected)


def test_parameters_may_change_between_partial_fits():
    ours = AdaptivePCA(2).partial_fit(X[:400])
    ours = pickle.loads(pickle.dumps(ours.set_params(n_components=7, whiten=True)))
    scores = ours.partial_fit(X[400:]).transform(X)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(7), atol=1e-2)
    for name, value in (("scale", True), ("half_life", 50)):
        with pytest.raises(ValueError, match=name):
            pickle.loads(pickle.dumps(ours)).set_params(**{name: value}).partial_fit(X)


def test_an_array_on_disk_is_read_in_slices():
    rows = np.tile(X, (20, 1)).astype("f4")
    ours, peer = AdaptivePCA().fit(disk := OnDisk(rows)), AdaptivePCA().fit(rows)
    np.testing.assert_allclose(ours.transform(disk), peer.transform(rows), atol=1e-3)
    assert ours.score(disk) == pytest.approx(peer.score(rows)) and disk.most < len(rows) / 4
    rows[-1, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        ours.partial_fit(disk)
    assert ours.partial_fit(X).n_samples_seen_ == 21 * 900


def test_the_cap_is_named_as_here():
    with pytest.warns(UserWarning, match="max_components=3") as caught:
        AdaptivePCA(max_components=3).fit(X)
    assert caught[0].filename == __file__
