"""``robust``, ``autocorrelated`` and ``detect_changes`` beside all else that a stream does."""

import io
import pickle

import pytest
import torch

import torch_specrank as sr
from benchmarks import planted_troubles as troubled
from torch_specrank.sklearn import AdaptivePCA

NAMES = ("robust", "autocorrelated", "detect_changes")
EACH = [*({name: True} for name in NAMES), dict.fromkeys(NAMES, True)]
each_option = pytest.mark.parametrize("steps", EACH, ids="+".join)
each_form = pytest.mark.parametrize("covariance", ["sketch", "full"])


def planted(rows=700, features=120, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return troubled.low_rank(rows, troubled.directions(features, 4, generator), 8, generator) + 3


OTHERS = {
    "every": ({"every": 3}, lambda X: X),
    "complex": ({"dtype": torch.complex64}, lambda X: X * torch.arange(120).mul(1j).exp()),
    "far from zero": ({}, lambda X: X.double() + 1e9),
    "tiny": ({}, lambda X: X * 1e-12),
    "half": ({"steady": True, "whiten": True}, torch.Tensor.bfloat16),
    "integers": ({"scale": True}, lambda X: (10 * X).long()),
    "missing": ({"allow_nan": True}, lambda X: X.where(torch.rand(X.shape) > 0.1, torch.nan)),
    "constant columns": ({"scale": True}, lambda X: X.index_fill(-1, torch.arange(9), 2)),
    "streams": ({"num_streams": 2}, lambda X: torch.stack([X, -2 * X.flip(1)], 1)),
    "fixed": ({"rank": 4, "half_life": 200}, lambda X: X),
}


@each_option
@each_form
@pytest.mark.parametrize("other", OTHERS)
def test_with_other_options(steps, covariance, other):
    options, make = OTHERS[other]
    pca = sr.StreamingPCA(120, covariance=covariance, **steps, **options)
    for rows in make(planted(450)).split([1, 2, 40, 7, 400]):
        pca(rows)
    pca.refresh()
    assert torch.as_tensor(pca.rank).eq(4).all() and pca.samples_seen == 450
    assert not pca.first_row.any() and pca.rows_left_out.max() < 10


@each_option
@each_form
def test_a_saved_state_goes_on_bit_for_bit(steps, covariance):
    generator = torch.Generator()
    X = troubled.spoiled(
        troubled.changing("added", 120, 4, 8, generator, 300)[0], "cells", generator
    )
    first, second = (
        sr.StreamingPCA(120, covariance=covariance, half_life=400, max_rank=40, **steps)
        for _ in range(2)
    )
    for rows in X[:290].split(29):
        first(rows)
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    third = pickle.loads(pickle.dumps(first))
    for rows in X[290:].split(31):
        assert torch.equal(scores := first(rows), second(rows)) and torch.equal(scores, third(rows))


@each_option
@each_form
def test_sparse_rows_merging_and_another_form(steps, covariance):
    X = planted()
    first, second, both = (sr.StreamingPCA(120, covariance=covariance, **steps) for _ in range(3))
    first.update(X[:30].to_sparse_csr())
    second.update(X[30:400])
    both.merge(first)
    both.merge(second)
    both.update(X[400:690])
    both.update(X[690:])
    other = sr.StreamingPCA(120, covariance="full" if covariance == "sketch" else "sketch", **steps)
    other.load_state_dict(both.state_dict())
    assert other.rank == both.rank == 4 and not both.first_row
    torch.testing.assert_close(other.mean, X.mean(0), atol=0.03, rtol=0)
    with pytest.raises(ValueError, match="differ in"):
        both.merge(sr.StreamingPCA(120))


@each_option
@pytest.mark.parametrize("method", ["exact", "block", "lanczos"])
def test_other_methods(steps, method):
    tracker = sr.AdaptiveRank(120, method=method, **steps)
    tracker.update(planted(300))
    assert tracker.rank == 4


@pytest.mark.parametrize("name", NAMES[:2])
def test_the_transformer_on_a_wide_table(name):
    assert AdaptivePCA(**{name: True}).fit(planted(100, 900).numpy()).rank_ == 4


@each_option
@each_form
@pytest.mark.parametrize("features", [1, 2, 30])
def test_rows_without_noise_or_variance(steps, covariance, features):
    pca = sr.StreamingPCA(features, covariance=covariance, **steps)
    pca.update(torch.full((300, features), 7.0))
    assert pca.rank == 0
    pca.reset()
    pca.update(torch.randn(300, 1) * torch.linspace(1, 2, features))
    assert pca.rank == 1 and not pca.first_row


@each_option
def test_a_bad_batch_changes_nothing(steps):
    pca, X = sr.StreamingPCA(120, **steps), planted()
    pca.update(X)
    before = {name: value.clone() for name, value in pca.state_dict().items()}
    with pytest.raises(ValueError, match="NaN"):
        pca.update(torch.cat([X, X[:1] * torch.nan]))
    assert all(torch.equal(value, before[name]) for name, value in pca.state_dict().items())
