"""The default method's quicker ways give the answers of a float64 SVD's spectrum."""

import pickle
import weakref

import pytest
import torch

import torch_specrank as sr
from benchmarks import planted
from torch_specrank.operators.panels import gram_of_tiles
from torch_specrank.rank import deferred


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


@pytest.mark.parametrize("shape", [(5000, 40), (40, 3000), (2000, 150)])
def test_rounding_under_a_large_mean_hides_no_gap(shape):
    X = planted.spiked(shape[1], shape[0], 7, 3).float()
    offsets = torch.logspace(1.5, 3.5, 21).tolist()
    assert {int(sr.estimate_rank(X + offset)) for offset in offsets} == {8}


def test_an_everyday_table_goes_to_the_dense_solver():
    X = torch.stack([planted.spiked(600, 1200, rank).float() for rank in (4, 11)])
    estimate = sr.estimate_rank(X)
    assert estimate.rank.tolist() == [4, 11] and estimate.matvecs == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("noise", [1, 0.1, 1e-2, 1e-4, 1e-7])
def test_own_precision_is_sharp_or_left(dtype, noise):
    X = torch.randn(9000, 3, dtype=dtype) @ torch.randn(3, 70, dtype=dtype)
    X += noise * torch.randn_like(X)
    values = torch.linalg.svdvals(X.to(torch.complex128))
    for share in (0.3, 0.1 * noise, 0.006 * noise):
        if share > 1e-5 or dtype == torch.float64:
            assert int(sr.estimate_rank(X, rtol=share)) == (values > share * values[0]).sum()
    quick, exact = sr.estimate_rank(X), sr.estimate_rank(X, method="exact")
    assert quick.ranks == exact.ranks and int(quick) == 3
    assert quick.gaps[0] == pytest.approx(exact.gaps[0], rel=1e-2)


def long_tailed(rows=3000, columns=120):
    mixing = torch.linalg.qr(torch.randn(columns, columns)).Q
    return torch.randn(rows, columns) * torch.logspace(0, -4, columns) @ mixing


def test_the_least_values_are_worked_out_when_they_are_read():
    torch.manual_seed(1)
    exact = sr.estimate_rank(long_tailed(), method="exact")
    torch.manual_seed(1)
    X = long_tailed().numpy()
    estimate, alive = sr.estimate_rank(X), weakref.ref(X)
    del X
    was_held = alive() is not None
    assert estimate.ranks == exact.ranks and was_held and alive() is None
    assert exact.ranks["numerical"] == 120


@pytest.mark.parametrize("value", [1.0, torch.nan])
def test_an_overwritten_matrix_gives_no_other_ranks(value):
    X = long_tailed()
    estimate = sr.estimate_rank(X)
    X[:50] = value
    assert estimate.ranks == {} and f"Rank {int(estimate)} of" in repr(estimate)


def test_kept_estimates_hold_few_matrices(monkeypatch):
    monkeypatch.setattr(deferred, "_MOST_HELD", 2e4)
    tables = [long_tailed().numpy() for _ in range(6)]
    estimates, alive = list(map(sr.estimate_rank, tables)), list(map(weakref.ref, tables))
    del tables
    assert 1 <= sum(each() is not None for each in alive) <= 2
    assert all(each.ranks["numerical"] == 120 for each in estimates)


def test_a_large_constant_column_leaves_nothing_when_centred():
    X = planted.spiked(60, 5000, 4, 3).float()
    X[:, 0] = 1.7e9
    assert int(sr.estimate_rank(X, center=True)) == int(
        sr.estimate_rank(X, center=True, method="exact")
    )


@pytest.mark.parametrize(
    "shape", [(64, 16), (16, 16), (12, 40), (200, 5), (300, 40), (2, 6), (9, 1)]
)
@pytest.mark.parametrize("center", [False, True])
def test_a_batch_has_the_ranks_of_its_members(shape, center):
    """Of every kind, since most are counted together and the rest by the rule itself."""
    rows, columns = shape
    X = torch.empty(400, rows, columns)
    for member in X:
        rank, (decay, noise, spread) = int(torch.randint(columns + 1, ())), torch.rand(3)
        signals = torch.randn(rows, rank) * (1 - decay**2) ** torch.arange(rank)
        noises = 10 ** (0.5 - 4 * noise**3) * 10 ** (spread**4 * torch.rand(columns))
        member.copy_(signals @ torch.randn(rank, columns) + noises * torch.randn(shape))
    X[1::20, :, 0], X[2::20, :, 0], X[3::20], X[4::20] = 0, X[2::20, :, -1], 0, X[4::20] + 5
    X[5::20] -= X[5::20].mean(1, keepdim=True)
    together = sr.estimate_rank(X, center=center, method="exact")
    alone = [sr.estimate_rank(member, center=center, method="exact") for member in X]
    assert together.rank.tolist() == together.count.tolist() == list(map(int, alone))
    assert together.reason == [each.reason for each in alone]


@pytest.mark.parametrize("noise", ["white", "uneven", "no gap"])
def test_a_large_table_is_iterated_only_while_a_gap_is_in_sight(noise):
    X = torch.randn(2400, 1800) * (1 + (noise == "uneven") * torch.rand(1800))
    strengths = 0.15 / torch.arange(1, 201) if noise == "no gap" else torch.ones(9)
    X += torch.randn(2400, len(strengths)) * strengths @ torch.randn(len(strengths), 1800)
    estimate = sr.estimate_rank(X)
    assert estimate.matvecs < 200
    assert bool(estimate.ranks) if noise == "no gap" else (int(estimate), estimate.ranks) == (9, {})


@pytest.mark.parametrize("shape", [(2, 2500, 70), (1, 30, 600), (3, 5, 1)])
def test_a_gram_matrix_by_panels(shape):
    X = torch.randn(shape, dtype=torch.complex128)
    torch.testing.assert_close(gram_of_tiles(X.split(2200, 1)), X.mH @ X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_block_lanczos_gives_ordinary_results(dtype):
    X = torch.randn(1600, 5, dtype=dtype) @ torch.randn(5, 1400, dtype=dtype)
    X += torch.randn_like(X)
    estimate, (_, S, _) = sr.estimate_rank(X), sr.randomized_svd(X)
    assert not estimate.ranks and int(pickle.loads(pickle.dumps(estimate))) == 5
    assert float(estimate.density.count(low=float(estimate.threshold))) == pytest.approx(5, abs=0.1)
    torch.testing.assert_close(S, torch.linalg.svdvals(X)[:5], rtol=1e-4, atol=0)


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
