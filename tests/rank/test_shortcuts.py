"""The default method's quicker ways give the answers of a float64 SVD's spectrum."""

import pickle

import pytest
import torch

import torch_specrank as sr
from benchmarks import planted
from torch_specrank.operators.convert import as_matrix
from torch_specrank.operators.panels import gram_of_tiles
from torch_specrank.rank.quick_gram import quick_squares


def spoiled(X, kind):
    X, columns = X.clone(), X.shape[1]
    if kind == "zero columns":
        X[:, : columns // 5] = 0
    if kind == "a sum":
        X[:, 0] = X[:, 1] + X[:, 2]
    if kind == "copies":
        X[:, columns // 2 :] = X[:, : columns // 2]
    if kind == "late outlier":
        X[-1] *= 1e5
    if kind == "two noises":
        X[:, ::2] += 3 * torch.randn(len(X), columns // 2)
    factor = {"tiny": 1e-24, "huge": 1e20, "units": torch.logspace(0, 3, columns)}.get(kind, 1)
    return X * factor + 1000 * (kind == "offset")


KINDS = [
    *("plain", "zero columns", "a sum", "copies", "late outlier", "two noises"),
    *("tiny", "huge", "units", "offset"),
]


@pytest.mark.parametrize("shape", [(1000, 512), (5000, 40), (40, 3000)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_agrees_with_the_dense_solver(shape, kind):
    X = spoiled(planted.spiked(shape[1], shape[0], 7, 3).float(), kind)
    for options in ({}, {"center": True, "rule": "signal"}, {"rule": "numerical"}):
        quick, exact = (sr.estimate_rank(X, method=m, **options) for m in ("auto", "exact"))
        assert (int(quick), quick.reason) == (int(exact), exact.reason)


def test_an_everyday_table_takes_few_products_and_no_dense_solver():
    X = torch.stack([planted.spiked(600, 1200, rank).float() for rank in (4, 11)])
    estimate = sr.estimate_rank(X)
    assert estimate.rank.tolist() == [4, 11] and estimate.matvecs < 140 and not estimate.ranks


def test_a_table_without_a_gap_is_soon_left_to_the_dense_solver():
    X = (torch.randn(1200, 600) / torch.arange(1.0, 601).sqrt()) @ torch.randn(600, 600)
    estimate = sr.estimate_rank(X)
    assert estimate.matvecs < 60 and estimate.ranks == sr.estimate_rank(X, method="exact").ranks


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("noise", [1, 0.1, 1e-2, 1e-4, 1e-7])
def test_quick_squares_are_sharp_or_refused(dtype, noise):
    X = torch.randn(9000, 3, dtype=dtype) @ torch.randn(3, 70, dtype=dtype)
    X += noise * torch.randn_like(X)
    quick = quick_squares(as_matrix(X))
    assert quick or noise < 0.1
    if quick:
        exact = torch.linalg.svdvals(X.to(torch.complex128)).flip(0).square()
        torch.testing.assert_close(quick[0][0], exact, rtol=1e-3, atol=0)


@pytest.mark.parametrize("shape", [(2, 2500, 70), (1, 30, 600), (3, 5, 1)])
def test_a_gram_matrix_by_panels(shape):
    X = torch.randn(shape, dtype=torch.complex128)
    torch.testing.assert_close(gram_of_tiles(X.split(2200, 1)), X.mH @ X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_short_run_gives_ordinary_results(dtype):
    X = torch.randn(1200, 5, dtype=dtype) @ torch.randn(5, 600, dtype=dtype)
    X += torch.randn_like(X)
    estimate, (U, S, _) = sr.estimate_rank(X), sr.randomized_svd(X)
    assert not estimate.ranks and int(pickle.loads(pickle.dumps(estimate))) == 5
    assert float(estimate.density.count(low=float(estimate.threshold))) == pytest.approx(5, abs=0.1)
    torch.testing.assert_close(S, torch.linalg.svdvals(X)[:5], rtol=1e-4, atol=0)
    assert not any(map(torch.is_inference, (U, S, estimate.rank, estimate.threshold)))


def test_block_lanczos_sharpens_what_float32_hides_from_the_numerical_rank():
    X = planted.spiked(300, 2000, 8, 1.5, "dominant").float()
    assert int(sr.estimate_rank(X, rule="numerical", method="block", center=True)) == 300


@pytest.mark.parametrize(
    ("rows", "weak", "level"), [(2000, 300, 0.5), (500, 300, 0.1), (500, 450, 0)]
)
def test_a_second_gap_inside_the_noise_is_not_overlooked(rows, weak, level):
    X = torch.randn(rows, 500)
    X[:, :weak] *= level
    X += torch.randn(rows, 8) @ torch.randn(8, 500)
    for A in (X, X.T @ X):
        assert int(sr.estimate_rank(A)) == int(sr.estimate_rank(A, method="exact"))
