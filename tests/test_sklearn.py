import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from benchmarks import planted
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
