"""The full covariance, against a dense solver on all the rows."""

import copy
import warnings

import pytest
import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.streaming import captured
from tests.helpers import holds
from tests.streaming.test_tracking import batch_variances, fitted

X = planted.spiked(200, 1200, 6, 3).float() + 3


def test_which_form_is_chosen():
    def form(features, **options):
        return sr.AdaptiveRank(features, device="meta", **options).covariance

    assert {form(4096, method=method) for method in ("kpm", "lanczos", "block")} == {"full"}
    assert form(200) == form(2048, max_rank=512) == form(2000, rule="signal") == "full"
    assert form(2048) == form(2048, method="exact") == form(20_000, max_rank=4000) == "sketch"
    assert [form(512, num_streams=count) for count in (100, 1000)] == ["full", "sketch"]
    with pytest.warns(UserWarning, match="covariance='full'"):
        assert form(4097, method="kpm") == "sketch"


@pytest.mark.parametrize("size", [1, 5, 100, 1200])
@pytest.mark.parametrize("half_life", [None, 300])
def test_any_batch_size_gives_the_weighted_covariance(size, half_life, device):
    rows = X.to(device)
    pca = fitted(rows, size, covariance="full", every=500, half_life=half_life)
    pca.refresh()
    ages = torch.arange(1199.0, -1, -1, dtype=torch.float64, device=device)
    weights = 0.5 ** (ages / (half_life or torch.inf))
    values = torch.linalg.eigvalsh(rows.double().T.cov(aweights=weights)).flip(0)
    assert pca.rank == 6
    torch.testing.assert_close(pca.explained_variance, values[:6].float(), rtol=2e-3, atol=0)
    torch.testing.assert_close(pca.mean, (weights @ rows.double() / weights.sum()).float())


@pytest.mark.parametrize("size", [1, 200])
def test_offsets_units_bytes_sparse_and_constant_rows(size):
    bytes_ = (4 * X + 128).clamp(0, 255).byte()
    for given in (X + 1e4, X * 1e-9, X * 1e9, X.half(), bytes_, X.double() + 1e9):
        pca = fitted(given[:400], size, covariance="full", every=400 // size)
        expected = batch_variances(given[:400], 6)
        torch.testing.assert_close(pca.explained_variance, expected, rtol=2e-3, atol=0)
    sparse = sr.StreamingPCA(200, covariance="full")
    sparse.update(X.to_sparse())
    torch.testing.assert_close(sparse.explained_variance, batch_variances(X, 6), rtol=2e-3, atol=0)
    assert fitted(torch.full((400, 50), 0.1), size, covariance="full", every=2).rank == 0


@pytest.mark.parametrize("method", ["kpm", "lanczos", "block"])
def test_the_method_does_the_work_and_sees_past_max_rank(method):
    rows = planted.spiked(600, 3000, 40, 4, "equal").float()
    with pytest.warns(UserWarning, match="max_rank=8"):
        pca = fitted(rows, 1000, method=method, max_rank=8)
    estimate = pca.estimate()
    assert pca.rank == 8 and holds(estimate, 40) and estimate.matvecs > 100
    assert float(estimate.count) == pytest.approx(40, abs=0.1)
    assert (estimate.matvecs > 1500) == (method != "block")


@pytest.mark.parametrize("method", ["auto", "lanczos", "kpm"])
def test_a_large_rank(method):
    rows = planted.spiked(500, 4000, 130, 3, "equal" if method == "kpm" else "3x").float()
    pca = fitted(rows, 500, covariance="full", method=method, every=4, max_rank=256)
    assert pca.rank == 130 and captured(pca.components, rows) > 0.9999


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_the_rank_changes_only_at_an_estimate(covariance):
    pca, ranks = sr.StreamingPCA(200, covariance=covariance, every=3), []
    for _, _, x in planted.changing_stream(200, [2, 7], 400, 100):
        pca.update(x)
        ranks.append(pca.rank)
    assert ranks == [0, 0, 2, 2, 2, 7, 7, 7]
    pca.update(30 * torch.randn(100, 1) * torch.randn(200) + pca.mean)
    pca.update(30 * torch.randn(100, 1) * torch.randn(200) + pca.mean)
    assert pca.rank == 8
    pca.refresh()
    state = copy.deepcopy(pca.state_dict())
    pca.refresh()
    assert pca.rank == 9
    torch.testing.assert_close(pca.state_dict(), state, atol=0, rtol=0)


@pytest.mark.parametrize("kind", [sr.AdaptiveRank, sr.StreamingPCA])
@pytest.mark.parametrize(
    ("mine", "theirs"), [("full", "full"), ("full", "sketch"), ("sketch", "full")]
)
def test_shards_of_either_form_merge(kind, mine, theirs):
    rows = X.clone()
    rows[:500] += 2
    merged, shard = sr.StreamingPCA(200, covariance=mine), kind(200, covariance=theirs, every=9)
    merged.update(rows[:500])
    shard.update(rows[500:])
    merged.merge(shard)
    assert merged.rank == 7 and merged.samples_seen == 1200
    expected = batch_variances(rows, 7)
    torch.testing.assert_close(merged.explained_variance, expected, rtol=5e-3, atol=0)
    torch.testing.assert_close(merged.mean, rows.mean(0))


@pytest.mark.parametrize(
    "threshold", [{"variance": 0.9}, {"energy": 0.99}, {"atol": 0.05}, {"rule": "numerical"}]
)
@pytest.mark.parametrize("kind", [sr.AdaptiveRank, sr.StreamingPCA])
def test_thresholds(kind, threshold):
    rows = (torch.randn(2000, 40) * 0.93 ** torch.arange(40)) @ torch.eye(150)[:40]
    tracker = kind(150, covariance="full", **threshold)
    tracker.update(rows)
    assert tracker.rank == int(sr.estimate_rank(rows.T.cov(), method="exact", **threshold))


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_skipping_warns_once_if_it_goes_on(covariance):
    tracker = sr.AdaptiveRank(200, covariance=covariance, skip_invalid=True, every=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step, batch in enumerate(X.split(40)):
            tracker(batch * (torch.nan if step % 10 == 5 else 1))
        assert not caught
        for _ in range(30):
            tracker(X[:40] * torch.nan)
    assert len(caught) == 1 and "allow_nan" in str(caught[0].message)
    assert tracker.samples_seen == 27 * 40


def dense_effective_rank(rows):
    values = torch.linalg.svdvals(rows.double() - rows.double().mean(0))
    return float(torch.special.entr(values / values.sum()).sum().exp())


@pytest.mark.parametrize(("covariance", "tolerance"), [("full", 2e-3), ("sketch", 0.08)])
def test_the_effective_rank(covariance, tolerance):
    decaying = torch.randn(1500, 300) / torch.arange(1, 301)
    for rows in (X, X[:60], X[:, :30], decaying, torch.randn(500, 7) @ torch.randn(7, 200)):
        found = fitted(rows, 250, covariance=covariance).effective_rank
        assert found == pytest.approx(dense_effective_rank(rows), rel=tolerance)
    assert sr.AdaptiveRank(5, covariance=covariance).effective_rank == 0


@pytest.mark.parametrize("method", ["auto", "block", "lanczos", "kpm"])
def test_real_embeddings(data, method):
    rows = datasets.labelled("banking")[0][0]
    pca = fitted(rows, 200, covariance="full", method=method, every=4)
    assert pca.rank == pytest.approx(int(sr.estimate_rank(rows, center=True)), rel=0.1)
    assert captured(pca.components, rows) > 0.999
    assert pca.effective_rank == pytest.approx(dense_effective_rank(rows), rel=2e-3)
