"""Centring, scaling, missing entries, DataFrames and seeds."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.utils._python_dispatch import TorchDispatchMode

import torch_specrank as sr
from benchmarks import planted
from torch_specrank.sklearn import AdaptivePCA

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def in_mixed_units(rows, columns, rank):
    X = torch.randn(rows, rank) @ torch.randn(rank, columns).sign() + 0.5 * torch.randn(
        rows, columns
    )
    return (X + 20 * torch.randn(columns)) * 10 ** (6 * torch.rand(columns) - 3)


def with_holes(X, share):
    return X.masked_fill(torch.rand(X.shape) < share, torch.nan)


@pytest.mark.parametrize("method", ["exact", "block"])
@pytest.mark.parametrize("shape", [(300, 60), (60, 300), (80, 80)])
@pytest.mark.parametrize(("center", "scale"), [(True, False), (False, True), (True, True)])
def test_the_values_are_those_of_the_standardized_matrix(center, scale, shape, method, device):
    X = in_mixed_units(*shape, 4).double()
    Z = (X - center * X.mean(0)) / (X.std(0, correction=0) if scale else 1)
    values = torch.linalg.svdvals(Z)
    atol = float(values[2] + values[3]) / 2
    X = X.to(device)
    for given in (X, X.float(), X.to_sparse(), X.expand(2, -1, -1), X * (1 + 1j) / 2**0.5):
        estimate = sr.estimate_rank(given, center=center, scale=scale, method=method, atol=atol)
        assert (estimate.rank == 3).all()
        assert torch.allclose(estimate.density.bounds[1].cpu().double(), values[0], rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "block", "lanczos"])
def test_scaling_data_its_covariance_and_its_gram_matrix(method):
    X = in_mixed_units(900, 150, 5)
    X[:, 0] = 0.7
    for estimate in (
        sr.estimate_rank(X, center=True, scale=True, method=method),
        sr.estimate_rank(sp.csr_array(X.numpy()), center=True, scale=True, method=method),
        sr.estimate_rank(X.double().T.cov(), n_samples=900, scale=True, method=method),
        sr.estimate_rank(sr.gram(X, center=True), scale=True, method=method),
    ):
        assert abs(int(estimate) - 5) <= (method == "lanczos") and estimate.has_gap


class LargestTensor(TorchDispatchMode):
    def __init__(self, given):
        super().__init__()
        self.given, self.entries = given.untyped_storage().data_ptr(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if torch.is_tensor(result) and result.untyped_storage().data_ptr() != self.given:
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize("kind", ["float32", "float64", "wide", "missing"])
def test_a_large_matrix_is_not_copied(kind):
    X = in_mixed_units(*((100, 50_000) if kind == "wide" else (50_000, 100)), 3)
    X = {"float64": X.double(), "missing": with_holes(X, 0.1)}.get(kind, X)
    with LargestTensor(X) as seen:
        assert int(sr.estimate_rank(X, center=True, scale=True, allow_nan=True)) == 3
    assert seen.entries < X.numel() / 2


def test_a_sparse_matrix_too_large_to_densify():
    rows = 200_000
    columns = np.stack([np.arange(rows) % 4, np.random.default_rng(0).integers(4, 50_000, rows)], 1)
    values = np.tile([1.0, 0.1], rows)
    values[:100] = np.nan
    A = sp.csr_array((values, (np.arange(rows).repeat(2), columns.ravel())))
    assert int(sr.estimate_rank(A, center=True, allow_nan=True, method="block")) == 3


@pytest.mark.parametrize("share", [0.1, 0.5])
@pytest.mark.parametrize(("shape", "rank"), [((2000, 60), 5), ((80, 900), 4), ((500, 100), 0)])
def test_missing_entries(shape, rank, share, device):
    X = with_holes(in_mixed_units(*shape, rank), share).to(device)
    X[3], X[:, 5] = torch.nan, torch.nan
    options = {"allow_nan": True, "scale": True}
    for rule in ("auto", "signal"):
        assert int(sr.estimate_rank(X, center=True, rule=rule, **options)) == rank
    assert int(sr.estimate_rank(X, **options)) == rank + 1


def test_missing_entries_do_not_shrink_the_values_or_fill_the_null_space():
    X = torch.randn(4000, 5) @ torch.randn(5, 40)
    values, holed = torch.linalg.svdvals(X), with_holes(X, 0.4)
    holed[:1500, :20] = torch.nan  # not at random
    estimate = sr.estimate_rank(holed, allow_nan=True, rule="numerical")
    assert int(estimate) == 5 == int(sr.estimate_rank(holed, allow_nan=True))
    assert float(estimate.density.bounds[1]) == pytest.approx(float(values[0]), rel=0.05)


def test_a_mask_is_followed_or_refused_but_never_dropped():
    X = planted.spiked(60, 600, 5, 4).numpy()
    X[:40], X[::9, 7] = -9999, -9999
    masked = np.ma.masked_equal(X, -9999)
    for given in (masked, list(masked), np.ma.masked_equal((10 * X).astype(int), -99990)):
        assert int(sr.estimate_rank(given, allow_nan=True)) == 5
        for call in (
            sr.estimate_rank,
            sr.randomized_svd,
            sr.StreamingPCA(60).update,
            AdaptivePCA().fit,
        ):
            with pytest.raises(ValueError, match="masked"):
                call(given)
    assert int(sr.estimate_rank(np.ma.masked_invalid(X[40:, :7]), rule="numerical")) == 7


def test_dataframes_with_boolean_and_nullable_columns():
    frame = pd.DataFrame((torch.randn(200, 3) @ torch.randn(3, 20)).numpy())
    assert int(sr.estimate_rank(frame.convert_dtypes(), rule="numerical")) == 3
    mixed = frame.assign(b=frame[0] > 0).convert_dtypes()
    assert int(sr.estimate_rank(frame.assign(b=frame[0] > 0))) == int(sr.estimate_rank(mixed)) == 4
    assert sr.StreamingPCA(21).eval().transform(mixed).shape == (200, 0)
    assert AdaptivePCA().fit(mixed.rename(columns=str)).rank_ == 4
    frame = frame.convert_dtypes()
    frame.iloc[::7, 2] = pd.NA
    assert int(sr.estimate_rank(frame, allow_nan=True)) == 3
    with pytest.raises(TypeError, match="'name'"):
        sr.estimate_rank(frame.assign(name="a"))


@pytest.mark.parametrize("make", [np.int64, np.uint8, np.random.RandomState, np.random.default_rng])
def test_numpy_seeds(make):
    X = planted.spiked(150, 400, 4, 3).float()

    def results():
        tracker = sr.StreamingPCA(150, seed=make(3))
        tracker.update(X)
        return [
            sr.estimate_rank(X, method="kpm", seed=make(3)).count,
            sr.randomized_svd(X, seed=make(3))[1],
            sr.spectral_density(X.T @ X, seed=make(3)).cdf(400.0),
            tracker.components,
            AdaptivePCA(random_state=make(3)).fit(X.numpy()).components_,
        ]

    torch.testing.assert_close(results(), results(), atol=0, rtol=0)


def test_bad_input_is_named():
    X = torch.randn(30, 20)
    for A, options, message in [
        (X * torch.nan, {"allow_nan": True}, "Every entry"),
        (with_holes(X, 0.1), {"center": True, "scale": True}, "allow_nan"),
        (with_holes(X / 0, 0.1), {"allow_nan": True}, "infinity"),
        (aslinearoperator(X.numpy()), {"scale": True}, "operator"),
        (X.T @ X, {"center": True, "psd": True}, "give one"),
    ]:
        with pytest.raises(ValueError, match=message):
            sr.estimate_rank(A, **options)
    with pytest.raises(TypeError, match="seed"):
        sr.estimate_rank(X, seed=0.5)
