"""``detect_changes=True``, on planted changes and on streams without any."""

import pytest
import torch

import torch_specrank as sr
from benchmarks import planted_troubles as troubled


@pytest.mark.parametrize(
    ("features", "rank", "deviation", "covariance"),
    [(64, 6, 3, "full"), (16, 4, 30, "full"), (300, 12, 10, "sketch")],
)
@pytest.mark.parametrize("kind", ["replaced", "added", "removed"])
def test_the_rank_is_right_within_a_half_life(kind, features, rank, deviation, covariance):
    X, later = troubled.changing(kind, features, rank, deviation, torch.Generator(), rows=400)
    tracker = sr.AdaptiveRank(features, half_life=100, covariance=covariance, detect_changes=True)
    tracker.update(X[:400])
    assert tracker.rank == rank and tracker.last_change is None
    ranks = [tracker.update(batch) or tracker.rank for batch in X[400:].split(20)]
    assert set(ranks[4:]) == {later} and abs(tracker.last_change - 400) <= 3
    assert tracker.samples_seen == 800


@pytest.mark.parametrize("batch", [1, 3000])
def test_a_stream_that_never_forgets_holds_just_the_rows_since(batch):
    X, later = troubled.changing("removed", 32, 6, 10, torch.Generator(), rows=500)
    pca = sr.StreamingPCA(32, detect_changes=True)
    for rows in X.split(batch):
        pca(rows)
    since = X[pca.last_change :]
    assert pca.rank == later and abs(len(since) - 500) <= 2
    expected = torch.linalg.eigvalsh(since.T.cov()).flip(0)[:later]
    torch.testing.assert_close(pca.explained_variance, expected, rtol=1e-4, atol=0)


def test_a_moved_mean_is_a_change_and_no_component():
    generator = torch.Generator()
    X = troubled.low_rank(900, troubled.directions(40, 3, generator), 5, generator)
    X[600:] += 3
    tracker = sr.AdaptiveRank(40, detect_changes=True)
    tracker.update(X)
    assert (tracker.rank, tracker.last_change) == (3, 600)


@pytest.mark.parametrize(
    ("kind", "rows"), [("plain", 100_000), ("heavy", 10_000), ("spoiled", 10_000), ("slow", 10_000)]
)
def test_stationary_rows_show_none(kind, rows):
    generator, memory = torch.Generator(), 0.9 * (kind == "slow")
    X = troubled.low_rank(rows, troubled.directions(24, 4, generator), 5, generator, memory, memory)
    if kind == "heavy":
        X /= torch.randn(rows, 3, generator=generator).square().mean(1, True).sqrt()
    tracker = sr.AdaptiveRank(24, half_life=100, detect_changes=True)
    tracker.update(troubled.spoiled(X, "rows", generator) if kind == "spoiled" else X)
    assert tracker.last_change is None


def test_each_of_many_streams_has_its_own():
    generator = torch.Generator()
    changed, later = troubled.changing("removed", 20, 5, 10, generator, rows=300)
    steady = troubled.low_rank(600, troubled.directions(20, 3, generator), 10, generator)
    tracker = sr.AdaptiveRank(20, num_streams=2, detect_changes=True)
    tracker.update(torch.stack([steady, changed], 1))
    assert tracker.rank.tolist() == [3, later] and tracker.last_change.tolist() == [-1, 300]


def test_without_the_option_it_says_so():
    with pytest.raises(ValueError, match="detect_changes=True"):
        _ = sr.AdaptiveRank(4).last_change


def test_components_that_have_faded_into_white_noise_leave_without_a_further_wait():
    X, rank = troubled.changing("removed", 64, 6, 30, torch.Generator().manual_seed(100))
    tracker = sr.AdaptiveRank(64, half_life=100)
    for rows in X[:1960].split(20):
        tracker.update(rows)
    assert tracker.rank == rank
