import math
import warnings

import pytest
import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.streaming import captured


def fitted(X, size, **options):
    pca = sr.StreamingPCA(X.shape[-1], device=X.device, **options)
    for batch in X.split(size):
        pca.update(batch)
    return pca


def batch_variances(X, rank):
    return torch.linalg.eigvalsh(X.double().T.cov()).flip(0)[:rank].float()


@pytest.mark.parametrize(
    ("features", "batch", "deviation", "method"),
    [
        (256, 32, 4, "auto"),
        (256, 128, 8, "auto"),
        (4096, 128, 12, "auto"),
        (48, 64, 5, "auto"),
        (256, 256, 6, "kpm"),
        (256, 256, 6, "lanczos"),
        (256, 256, 6, "block"),
    ],
)
def test_the_rank_follows_a_planted_stream(features, batch, deviation, method):
    tracker = sr.AdaptiveRank(features, half_life=256, method=method)
    right, changes = planted.tracking_score(tracker, batch, deviation)
    assert right >= 0.99 and changes == 0


@pytest.mark.parametrize("size", [1, 7, 100, 600])
@pytest.mark.parametrize("features", [40, 300])
def test_any_batch_size_gives_batch_pca(fit, size, features, device):
    X = (planted.spiked(features, 600, 6, 2).float() + 3).to(device)
    pca = fit(X, size)
    assert pca.rank == 6 and captured(pca.components, X) > 0.999
    torch.testing.assert_close(pca.explained_variance, batch_variances(X, 6), rtol=0.01, atol=0)
    torch.testing.assert_close(pca.mean, X.mean(0))


@pytest.mark.parametrize("size", [1, 13, 400])
def test_the_half_life_counts_rows(fit, size):
    X = torch.randn(400, 12).cumsum(0).double()
    weights = 0.5 ** (torch.arange(399.0, -1, -1).double() / 50)
    pca = fit(X, size, rank=12, half_life=50, dtype=torch.float64)
    torch.testing.assert_close(pca.mean, weights @ X / weights.sum())
    expected = torch.linalg.eigvalsh(X.T.cov(aweights=weights)).flip(0)
    torch.testing.assert_close(pca.explained_variance, expected)


@pytest.mark.parametrize("profile", planted.PROFILES)
@pytest.mark.parametrize(("rank", "size"), [(3, 50), (45, 16), (45, 250), (25, 2000)])
def test_ranks_above_the_first_sketch_and_under_a_dominant_component(fit, profile, rank, size):
    X = planted.spiked(400, 2000, rank, 2, profile).float()
    assert fit(X, size).rank == rank


@pytest.mark.parametrize("features", [3, 30, 500])
@pytest.mark.parametrize("half_life", [None, 40])
def test_noise_has_rank_zero_from_the_first_row(features, half_life, form):
    tracker, ranks = sr.AdaptiveRank(features, half_life=half_life, covariance=form), []
    for row in torch.randn(300, features):
        tracker.update(row)
        ranks.append(tracker.rank)
    assert sum(map(bool, ranks)) <= 6 * (features == 3)


@pytest.mark.parametrize("features", [32, 400])
def test_signals_in_coloured_noise(fit, features):
    noise = torch.randn(8000, features) * torch.linspace(0.7, 1.3, features)
    mixing = torch.linalg.qr(torch.randn(features, 5)).Q.T
    assert fit(4 * torch.randn(8000, 5) @ mixing + noise, 200).rank == 5


@pytest.mark.parametrize(("features", "rank"), [(10, 9), (200, 4), (200, 30)])
@pytest.mark.parametrize("size", [5, 200])
def test_data_without_noise(fit, features, rank, size):
    X = torch.randn(600, rank) @ torch.linalg.qr(torch.randn(features, rank)).Q.T + 0.1
    pca = fit(X, size)
    assert pca.rank == rank and 0.9999 < pca.explained_variance_ratio.sum() <= 1
    torch.testing.assert_close(pca.reconstruct(X), X, atol=1e-3, rtol=0)


@pytest.mark.parametrize("size", [20, 200])
@pytest.mark.parametrize("features", [50, 200])
def test_offsets_units_bytes_and_sparse_batches(fit, form, size, features):
    X = planted.spiked(features, 800, 4, 3).float()
    for given in (X + 1e4, X * 1e-9, X * 1e9, (4 * X + 128).clamp(0, 255).byte(), X.double() + 1e9):
        pca = fit(given, size)
        assert pca.rank == 4
        expected = batch_variances(given, 4)
        torch.testing.assert_close(pca.explained_variance, expected, rtol=5e-3, atol=0)
    thinned = X * (X.abs() > 1)
    dense, sparse = fit(thinned, size, rank=4), sr.StreamingPCA(features, rank=4, covariance=form)
    for batch in thinned.split(size):
        sparse.update(batch.to_sparse())
    scores = dense.transform(thinned).abs()
    torch.testing.assert_close(
        sparse.transform(thinned.to_sparse()).abs(), scores, atol=0.1, rtol=0
    )


def test_a_sparse_batch_too_large_to_densify():
    rows, features = 300_000, 100_000
    columns = torch.stack([torch.arange(rows) % 4, torch.randint(4, features, (rows,))], 1)
    values = torch.tensor([1.0, 0.1]).repeat(rows)
    indices = torch.stack([torch.arange(rows).repeat_interleave(2), columns.flatten()])
    tracker = sr.AdaptiveRank(features, max_rank=8)
    tracker.update(torch.sparse_coo_tensor(indices, values, check_invariants=True))
    assert tracker.rank == 3


@pytest.mark.parametrize("value", [0.0, 0.1, 12345.678])
@pytest.mark.parametrize("options", [{}, {"variance": 0.9}, {"rank": 3, "whiten": True}])
@pytest.mark.parametrize("size", [1, 90])
def test_constant_data(fit, value, options, size):
    X = torch.full((2 * size + 3, 150), value)
    pca = fit(X, size, **options)
    assert pca.rank == options.get("rank", 0) and pca(X).abs().max() < 1e-2
    assert pca.explained_variance_ratio.sum() <= 1
    torch.testing.assert_close(pca.components @ pca.components.T, torch.eye(pca.rank))


def test_counts_past_32_bits(fit):
    X = planted.spiked(150, 512, 3, 4).float()
    pca = fit(X, 512, rank=3)
    for _ in range(24):
        pca.merge(pca)
    pca.update(X)
    assert int(pca.samples_seen) == 2**33 + 512
    torch.testing.assert_close(pca.explained_variance, batch_variances(X, 3), rtol=5e-3, atol=0)


@pytest.mark.parametrize("options", [{"every": 1}, {"steady": True}], ids=str)
def test_signs_persist_and_the_basis_stays_orthonormal(form, options):
    pca = sr.StreamingPCA(200, half_life=100, covariance=form, **options)
    before = torch.zeros(0, 200)
    for _, _, x in planted.changing_stream(200, [4, 9], 2000, 10):
        pca.update(x)
        now = pca.components
        shared = min(len(now), len(before), 4 if pca.steady else 9)  # new ones settle in a while
        assert ((now[:shared] * before[:shared]).sum(1) >= 0).all()
        torch.testing.assert_close(now @ now.T, torch.eye(len(now)), atol=1e-4, rtol=0)
        before = now


def test_components_that_stand_apart_keep_their_signs_from_read_to_read(form):
    turn = torch.linalg.qr(torch.randn(200, 200)).Q
    X = torch.randn(3000, 200) * torch.tensor([40, 20, 10] + [1] * 197) @ turn
    pca = fitted(X[:50], 50, half_life=100, covariance=form)
    first = pca.components
    for batch in X[50:].split(10):
        pca.update(batch)
        assert ((pca.components[:3] * first).sum(1) > 0.8).all()


@pytest.mark.parametrize(
    "threshold", [{"variance": 0.9}, {"energy": 0.99}, {"atol": 0.05}, {"rtol": 0.02}]
)
def test_thresholds_agree_with_the_whole_covariance(fit, threshold):
    X = torch.randn(3000, 300) * 0.93 ** torch.arange(300)
    expected = int(sr.estimate_rank(X.T.cov(), method="exact", **threshold))
    assert abs(fit(X, 100, **threshold).rank - expected) <= 1


def test_a_rule_of_the_paper(fit):
    assert fit(planted.spiked(300, 900, 7, 4, "equal").float(), 100, rule="midpoint").rank == 7


@pytest.mark.parametrize("rank", [6, 40])
def test_reaching_max_rank_warns_once(fit, rank):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pca = fit(planted.spiked(200, 1000, rank, 3).float(), 100, max_rank=4)
    assert pca.rank == 4 and len(caught) == 1 and "max_rank=4" in str(caught[0].message)


@pytest.mark.parametrize("features", [30, 300])
def test_merged_shards_equal_one_stream(fit, form, features):
    X = planted.spiked(features, 1500, 5, 3).float()
    X[:500] += 2
    merged = sr.StreamingPCA(features, covariance=form)
    for shard in (X[:500], X[:0], X[500:]):
        merged.merge(fit(shard, 100))
    assert merged.rank == 6
    torch.testing.assert_close(merged.explained_variance, batch_variances(X, 6), rtol=5e-3, atol=0)
    torch.testing.assert_close(merged.mean, X.mean(0))
    with pytest.raises(ValueError, match="features"):
        merged.merge(sr.StreamingPCA(features + 1))


def test_the_estimate_and_whitening(fit):
    X = planted.spiked(200, 1000, 5, 3).float()
    pca = fit(X, 100, whiten=True)
    estimate, variances = pca.estimate(), batch_variances(X, 6)
    assert int(estimate) == 5 and estimate.has_gap
    assert variances[5] < estimate.threshold < variances[4]
    torch.testing.assert_close(pca.transform(X).T.cov(), torch.eye(5), atol=0.01, rtol=0)
    torch.testing.assert_close(pca.inverse_transform(pca.eval()(X)), fit(X, 100).reconstruct(X))


@pytest.mark.parametrize(("past", "strength"), [(500, 1), (500, 2), (2000, 3)])
def test_a_batch_that_brings_many_new_directions(past, strength):
    X, deviations = 0.05 * torch.randn(past + 500, 1000), torch.arange(1, 301) ** -0.3
    X[:past, :300] += torch.randn(past, 300) * deviations
    X[past:, 300:600] += strength * torch.randn(500, 300) * deviations
    assert captured(fitted(X, 500, rank=40).components, X) > 0.99


def test_no_numerical_rank_is_claimed_beyond_the_precision():
    X = torch.randn(500, 12) * torch.logspace(0, -4, 12)
    assert fitted(X, 100).estimate().ranks["numerical"] == 12
    assert fitted(X, 100, covariance="sketch").estimate().ranks == {}
    assert fitted(X, 100, dtype=torch.float64).estimate().ranks["numerical"] == 12


def test_wide_rows_need_no_square_matrix():
    X = 30 * torch.randn(96, 3) @ torch.randn(3, 81_920) / math.sqrt(1000) + torch.randn(96, 81_920)
    assert fitted(X, 32).rank == 3


def test_mnist(fit, form, data):
    X = datasets.mnist()[0].flatten(1)
    pca, ranks = sr.StreamingPCA(784, covariance=form), []
    for batch in X.split(100):
        pca.update(batch)
        ranks.append(pca.rank)
    # More rows lower the noise, so the rank may creep up, but it doesn't flicker.
    assert ranks[20:] == sorted(ranks[20:]) and ranks[20] >= 0.8 * ranks[-1]
    assert abs(pca.rank - int(sr.estimate_rank(X, center=True))) <= 1
    assert captured(pca.components, X.float()) > 0.99
    expected = int(sr.estimate_rank(sr.gram(X, center=True), variance=0.9))
    assert abs(fit(X, 250, variance=0.9, max_rank=128).rank - expected) <= 2
