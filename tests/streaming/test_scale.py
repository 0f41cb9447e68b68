import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.operators.test_columns import in_mixed_units
from torch_specrank.sklearn import AdaptivePCA


@pytest.mark.parametrize("features", [30, 200])
@pytest.mark.parametrize("how", [1, 50, 600, "sparse", "merged"])
def test_a_scaled_stream_is_the_pca_of_the_standardized_rows(fit, features, how):
    X = in_mixed_units(600, features, 4)
    X[:, 0], X[:8, 1] = 0.7, X[0, 1]
    if how == "merged":
        pca = fit(X[:200], 50, scale=True)
        pca.merge(fit(X[200:], 50, scale=True))
    else:
        pca = fit(X[:0], 1, scale=True)
        for batch in X.split(100 if how == "sparse" else how):
            pca.update(batch.to_sparse() if how == "sparse" else batch)
    peer = make_pipeline(StandardScaler(), PCA(4)).fit(X.double().numpy())
    assert pca.rank == 4 and pca.units[0] == 0
    np.testing.assert_allclose(pca.units[1:], peer[0].scale_[1:], rtol=1e-3)
    np.testing.assert_allclose(pca.explained_variance, peer[1].explained_variance_, rtol=5e-3)
    error = pca.reconstruct(X).numpy() - peer.inverse_transform(peer.transform(X.double().numpy()))
    assert np.abs(error / peer[0].scale_).mean() < 0.01


def test_the_deviations_forget_too(fit):
    X = in_mixed_units(4000, 120, 3)
    X[1000:, :60] *= 30
    pca = fit(X, 100, scale=True, half_life=100)
    assert pca.rank == 3
    torch.testing.assert_close(pca.units, X[-400:].std(0), rtol=0.2, atol=0)


def test_adaptive_pca():
    X = in_mixed_units(500, 40, 5).double().numpy()
    ours, peer = AdaptivePCA(scale=True).fit(X), make_pipeline(StandardScaler(), PCA(5)).fit(X)
    np.testing.assert_allclose(ours.scale_, peer[0].scale_)
    np.testing.assert_allclose(abs(ours.transform(X)), abs(peer.transform(X)), atol=1e-8)
    assert AdaptivePCA(rule="numerical", scale=True).fit(X).n_components_ == 40
