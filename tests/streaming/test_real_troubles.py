"""Columns that die or start late, outages, idle machines, empty pixels and borderline steps."""

import warnings

import numpy as np
import pytest
import torch
from safetensors.torch import load, save

import torch_specrank as sr
from benchmarks import datasets
from tests.streaming.test_tracking import batch_variances, fitted


def plant(rows=2000, features=30, seed=0):
    generator = torch.Generator().manual_seed(seed)
    sources, mixing, noise = (
        torch.randn(shape, generator=generator)
        for shape in ((rows, 4), (4, features), (rows, features))
    )
    return sources @ mixing + 0.3 * noise


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dead", [slice(1), slice(None)], ids=["one", "all"])
@pytest.mark.parametrize("options", [{"scale": True}, {"whiten": True, "rank": 4}], ids=str)
def test_columns_that_read_zero_for_a_thousand_half_lives(form, options, dead, dtype):
    X = plant(6400, 110).to(dtype)
    X[200:6000, dead] = 0
    pca = sr.StreamingPCA(110, covariance=form, half_life=5, dtype=dtype, max_rank=8, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert all(pca(batch).isfinite().all() for batch in X.split(50))
    assert all(buffer.isfinite().all() for buffer in pca.buffers())


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("size", "start"), [(1, 600), (100, 600), (100, 1595), (2000, 600)])
def test_columns_that_start_late_add_no_component(form, size, start, scale):
    X = plant(features=110 if form == "sketch" else 30) + 5
    given = X.clone()
    given[:start, 5] = given[:300, 9] = torch.nan
    pca = fitted(given, size, covariance=form, allow_nan=True, scale=scale)
    errors = (pca.impute(given) - X)[:start, 5]
    assert pca.rank == 4 and errors.square().mean() < 2 * 0.3**2


@pytest.mark.parametrize("options", [{"half_life": 20}, {"detect_changes": True}], ids=str)
def test_an_outage_is_not_learnt(form, options):
    X = plant(1500)
    X[700:1000] = torch.nan
    pca, whole = (
        fitted(rows, 100, covariance=form, allow_nan=True, **options)
        for rows in (X[:1000], X[:700])
    )
    torch.testing.assert_close(pca.explained_variance, whole.explained_variance, rtol=1e-3, atol=0)
    pca.update(X[1000:])
    assert pca.rows_left_out == 300 and not (pca.detect_changes and pca.last_change)


@pytest.mark.parametrize("idle_noise", [0, 0.3])
def test_robust_says_that_it_leaves_a_working_machine_out(idle_noise):
    X, is_idle = plant(), torch.arange(2000) % 100 < 70
    X[is_idle] = idle_noise * torch.randn(1400, 30)
    with pytest.warns(UserWarning, match="left out"):
        assert fitted(X, 100, robust=True).rows_left_out > 400


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("columns", [[7], [1, 2, 20]])
def test_robust_hides_no_lasting_step(columns):
    X = plant()
    X[1000:, columns] += 10
    assert abs(fitted(X, 100, robust=True, detect_changes=True).last_change - 1000) <= 3


@pytest.mark.parametrize("power", [-400, 400])
def test_weights_whose_squares_leave_float64_are_refused(power):
    weights = torch.full((2000,), power, dtype=torch.float64).exp()
    with pytest.raises(ValueError, match="sample_weight"):
        sr.StreamingPCA(30).update(plant(), sample_weight=weights)


@pytest.mark.parametrize("power", [-300, 300])
def test_other_weights_have_any_unit(form, power):
    pca, X = sr.StreamingPCA(30, covariance=form), plant()
    pca.update(X, sample_weight=torch.full((2000,), power, dtype=torch.float64).exp())
    torch.testing.assert_close(pca.explained_variance, batch_variances(X, 4), rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_complex_state_goes_through_safetensors(form, dtype):
    options = {"dtype": dtype, "covariance": form, "steady": True, "robust": True}
    pca, loaded = (sr.StreamingPCA(30, **options) for _ in range(2))
    pca.update(plant(400) * torch.arange(30).mul(1j).exp())
    loaded.load_state_dict(load(save(pca.state_dict())))
    assert torch.equal(loaded.components, pca.components)


@pytest.mark.parametrize("options", [{"rule": "signal", "max_rank": 256}, {"rank": 784}], ids=str)
def test_digits_with_their_empty_pixels(data, options):
    for rows in (datasets.mnist()[0].flatten(1)[:1920] / 255).split(640):
        pca = sr.StreamingPCA(784, **options)
        assert all(pca(batch).isfinite().all() for batch in rows.split(64))
        found = pca.leading_variances[:20]
        torch.testing.assert_close(found, batch_variances(rows, 20), rtol=1e-3, atol=0)


def jumps(X, **options):
    tracker = sr.AdaptiveRank(X.shape[1], half_life=300, **options)
    ranks = torch.tensor([tracker.update(rows) or tracker.rank for rows in X.split(100)])
    return int((ranks[10:].diff().abs() >= 3).sum()), tracker


def test_a_borderline_step_is_held():
    """The seventh value is about five times the eighth, which is where a step begins to count."""
    variances = torch.cat(
        [torch.tensor([76, 7.4, 5.4, 4.9, 2.8, 2, 0.8]), 0.155 / 2.5 ** torch.arange(12)]
    )
    turn = torch.linalg.qr(torch.randn(19, 19)).Q
    assert jumps(torch.randn(20_000, 19) * variances.sqrt() @ turn)[0] <= 1


def test_a_decisive_step_is_taken_at_once():
    """Under it the noise is uneven, so it is no gap."""
    noise, turn = 0.3 * 0.6 ** torch.arange(14), torch.linalg.qr(torch.randn(14, 14)).Q
    X = torch.randn(2100, 14) * noise
    X[:, 0] += 10 * torch.randn(2100)
    X[2000:, 1:6] += 10 * torch.randn(100, 5)
    tracker = jumps(X[:2000] @ turn)[1]
    before = tracker.rank
    tracker.update(X[2000:] @ turn)
    assert (before, tracker.rank, tracker.estimate().reason) == (1, 6, "step")


def test_real_servers_hold_their_rank_and_are_advised_to_scale(data):
    servers, counts = np.load(data / "alarms/smd.npz"), []
    for name in (name for name in servers if name.endswith("train")):
        X = torch.tensor(servers[name][:8000]).float()
        (plain, tracker), (scaled, _) = jumps(X), jumps(X, scale=True)
        counts.append((plain, scaled))
        assert tracker.estimate().advice == sr.estimate_rank(X, center=True).advice == ["scale"]
    plain, scaled = map(sum, zip(*counts, strict=True))
    assert len(counts) == 4 and plain <= 4 and scaled == 0
