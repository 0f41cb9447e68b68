"""Smooth tails: the default rank stops early, and still finds what hides under them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_specrank as sr
from benchmarks import spectra
from torch_specrank.rank import eigensolver, leading

SPECTRA = {
    "kernel": spectra.matern(70),
    "flat power law": spectra.power_law(5000, 0.5),
    "steep power law": spectra.power_law(5000, 2),
    "exponential": torch.exp(-torch.arange(5000).double() / 100),
    "hessian": spectra.planted_hessian(5000),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_few_products_give_the_rank_of_the_whole_spectrum(name):
    operator, widths = spectra.rotated(SPECTRA[name], torch.float32), []
    counting = sr.Operator(lambda V: widths.append(V.shape[1]) or operator @ V, operator.size)
    estimate = sr.estimate_rank(counting)
    assert int(estimate) == spectra.rank_by_every_value(SPECTRA[name], torch.float32)
    assert estimate.converged and estimate.matvecs == sum(widths) < 1500


@pytest.mark.parametrize(("exponent", "rank"), [(0.5, 2500), (1, 90), (1, 1500), (2, 150)])
def test_a_deep_gap_is_found(exponent, rank):
    values = spectra.power_law(4000, exponent)
    values[rank:] /= 1.5
    estimate = sr.estimate_rank(spectra.rotated(values, torch.float32), max_matvecs=8000)
    assert int(estimate) == pytest.approx(rank, rel=0.02) and estimate.has_gap


def table(values, rows=900):
    """Its Gram matrix has exactly these eigenvalues."""
    left, right = (torch.linalg.qr(torch.randn(n, len(values))).Q for n in (rows, len(values)))
    return left * values.sqrt().float() @ right.T


@pytest.fixture
def whole_solves(monkeypatch):
    """Small tables take the way of large ones. The list notes each dense solve."""
    solves, solver = [], eigensolver.eigenvalues
    monkeypatch.setattr(leading, "_LEAST_SIZE", 0)
    monkeypatch.setattr(leading, "_MOST_STEPS", 1 / 2)
    monkeypatch.setattr(leading, "_MOST_COLUMNS", 2 / 3)
    monkeypatch.setattr(eigensolver, "eigenvalues", lambda A: solves.append(A) or solver(A))
    return solves


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_table_is_solved_whole_only_when_more_is_read(unit, whole_solves, device):
    X = unit * table(spectra.power_law(600, 0.6)).to(device)
    estimate = sr.estimate_rank(X)
    assert not whole_solves
    exact = sr.estimate_rank(X, method="exact")
    assert (int(estimate), estimate.reason, estimate.matvecs) == (int(exact), exact.reason, 0)
    torch.testing.assert_close(estimate.threshold, exact.threshold, rtol=1e-3, atol=0)
    assert pickle.loads(pickle.dumps(estimate)).ranks == exact.ranks
    torch.testing.assert_close(estimate.density.cdf(0.3 * unit), exact.density.cdf(0.3 * unit))


@pytest.mark.parametrize("seed", range(8))
def test_a_table_with_a_deep_gap_or_a_repeated_value(seed, whole_solves):
    rng, values = np.random.default_rng(seed), spectra.power_law(600, 0.6)
    if seed % 4:
        values[rng.integers(60, 415) :] /= rng.choice([1.25, 2, 1e4])
    else:
        values[2:26] = values[2]
    X = table(values)
    assert int(sr.estimate_rank(X)) == int(sr.estimate_rank(X, method="exact"))


@pytest.mark.parametrize("shape", [(2500, 4000), (9000, 2200)])
@pytest.mark.parametrize("scale", [False, True])
def test_adaptive_pca_has_the_variances_of_sparse_rows(shape, scale):
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import StandardScaler

    from torch_specrank.sklearn import AdaptivePCA

    X = sp.random_array(shape, density=0.004, format="csr", dtype="f4", random_state=0)
    scaled = StandardScaler(with_mean=False).fit_transform(X) if scale else X
    exact, ours = PCA(20, svd_solver="arpack").fit(scaled), AdaptivePCA(20, scale=scale).fit(X)
    np.testing.assert_allclose(ours.explained_variance_, exact.explained_variance_, rtol=0.01)
    scores = ours.transform(X).var(0, ddof=1)
    np.testing.assert_allclose(scores, exact.explained_variance_, rtol=0.01)


def test_real_text(data):
    estimate = sr.estimate_rank(spectra.newsgroups(), center=True)
    assert 5 <= int(estimate) <= 20 and estimate.matvecs < 1500
