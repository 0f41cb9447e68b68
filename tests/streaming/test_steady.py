import pytest
import torch

import torch_specrank as sr
from benchmarks import planted


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_tied_components_hold_still(covariance):
    plane = torch.linalg.qr(torch.randn(150, 3)).Q.T
    steady, plain = (
        sr.StreamingPCA(150, half_life=200, covariance=covariance, steady=flag)
        for flag in (True, False)
    )
    history = []
    for _ in range(60):
        x = 5 * torch.randn(100, 3) @ plane + 0.2 * torch.randn(100, 150)
        steady.update(x)
        plain.update(x)
        history.append(torch.stack([steady.components, plain.components]))
    least = (torch.stack(history) * history[0]).sum(-1).amin((0, 2))
    assert least[0] > 0.99 and least[1] < 0.5
    torch.testing.assert_close(steady.reconstruct(x), plain.reconstruct(x), atol=1e-4, rtol=0)
    torch.testing.assert_close(steady.explained_variance.sum(), plain.explained_variance.sum())


def test_components_keep_their_places_as_the_rank_changes():
    pca, history = sr.StreamingPCA(150, half_life=200, steady=True), []
    for _, _, x in planted.changing_stream(150, [3, 6], 2000, 100):
        pca.update(x)
        history.append(pca.components)
    assert len(history[19]) == 3 and len(history[-1]) == 6
    assert (history[19] * history[-1][:3]).sum(1).min() > 0.95
    torch.testing.assert_close(history[-1] @ history[-1].T, torch.eye(6), atol=1e-4, rtol=0)


def test_steady_scores_are_still_white():
    X = planted.spiked(150, 1200, 5, 3).float()
    pca = sr.StreamingPCA(150, steady=True, whiten=True)
    for batch in X.split(60):
        pca.update(batch)
    torch.testing.assert_close(pca.transform(X).T.cov(), torch.eye(5), atol=0.01, rtol=0)
    torch.testing.assert_close(pca.inverse_transform(pca.transform(X)), pca.reconstruct(X))
