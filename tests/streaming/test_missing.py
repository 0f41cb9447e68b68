import numpy as np
import pytest
import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.streaming import imputation_error
from tests.streaming.test_tracking import fitted
from torch_specrank.sklearn import AdaptivePCA

X = planted.spiked(120, 1500, 4, 6).float() + 5
ABSENT = torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < 0.2
HOLED = X.masked_fill(ABSENT, torch.nan)


@pytest.mark.parametrize("share", [0.1, 0.5])
@pytest.mark.parametrize(("features", "rank", "size"), [(40, 3, 32), (200, 8, 200), (150, 5, 4000)])
@pytest.mark.parametrize(
    "options", [{}, {"covariance": "sketch"}, {"covariance": "full", "every": 10}], ids=str
)
def test_the_planted_rank_and_nearly_the_true_models_error(share, features, rank, size, options):
    found, error = imputation_error(features, rank, share, size, **options)
    assert found == rank and error < 1.2


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_without_holes_nothing_changes(covariance):
    plain, ready = (fitted(X, 100, covariance=covariance, allow_nan=flag) for flag in (False, True))
    torch.testing.assert_close(ready.transform(X), plain.transform(X), atol=1e-3, rtol=0)


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_masks_empty_rows_and_a_late_column(covariance):
    absent = ABSENT.clone()
    absent[:300, 7] = absent[5] = True
    masked = np.ma.array(X.masked_fill(absent, 1e9).numpy(), mask=absent.numpy())
    pca = sr.StreamingPCA(120, covariance=covariance, allow_nan=True)
    for start in range(0, 1500, 100):
        pca.update(masked[start : start + 100])
    filled = pca.impute(masked)
    assert pca.rank == 4 and torch.equal(filled[~absent], X[~absent])
    assert (filled - X)[absent].square().mean() < 1.3 and (pca.mean - X.mean(0)).abs().max() < 0.3
    torch.testing.assert_close(filled[5], pca.mean)
    with pytest.raises(ValueError, match="infinity"):
        pca.update(HOLED.nan_to_num(torch.inf))


def test_scores_and_gradients_of_rows_with_holes():
    pca, rows = fitted(HOLED, 100, allow_nan=True).eval(), HOLED[:50].clone().requires_grad_()
    scores = pca(rows)
    assert (scores - pca(X[:50])).norm() < 0.1 * scores.norm()
    scores.square().sum().backward()
    assert rows.grad.isfinite().all() and not rows.grad[ABSENT[:50]].any()
    assert AdaptivePCA(allow_nan=True).fit_transform(HOLED.numpy()).shape == (1500, 4)


def test_a_real_questionnaire(data):
    answers = torch.as_tensor(np.load(datasets.folder() / "tables/bfi.npz")["X"]).float()
    hidden = (torch.rand(answers.shape) < 0.1) & ~answers.isnan()
    pca = fitted(answers.masked_fill(hidden, torch.nan), 200, allow_nan=True, scale=True)
    errors = pca.impute(answers.masked_fill(hidden, torch.nan)) - answers, pca.mean - answers
    ours, by_mean = (error[hidden].square().mean() for error in errors)
    assert 5 <= pca.rank <= 6 and ours < 0.8 * by_mean
