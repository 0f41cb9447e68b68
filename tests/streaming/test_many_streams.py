"""``num_streams`` and complex rows, against a module for each stream and a dense solver."""

import copy

import pytest
import torch

import torch_specrank as sr
from tests.streaming.test_module import assert_same_state

RANKS = [3, 0, 6]


def streams(features, dtype=torch.float32, rows=900):
    """``(rows, 3, features)``, each with its own rank, mean and unit."""
    generator = torch.Generator().manual_seed(1)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    signals = [normal(rows, rank) @ normal(rank, features).sgn() for rank in RANKS]
    X = torch.stack(signals, 1) + 0.3 * normal(rows, 3, features) + 2 * normal(3, features)
    return X * torch.tensor([1, 1e-3, 1e3])[:, None]


def fed(X, size, **options):
    many = {"num_streams": X.shape[1]} if X.ndim == 3 else {}
    pca = sr.StreamingPCA(X.shape[-1], dtype=X.dtype, **many, **options)
    for batch in X.split(size):
        pca(batch)
    return pca


def assert_near(found, expected, tolerance=5e-3):
    assert (
        found.shape == expected.shape and (found - expected).norm() <= tolerance * expected.norm()
    )


OPTIONS = [{}, {"half_life": 400, "whiten": True}, {"scale": True, "steady": True}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize(("features", "size"), [(16, 64), (130, 7), (300, 300)])
def test_each_stream_is_as_if_alone(form, features, size, dtype, options):
    X = streams(features, dtype)
    pca = fed(X, size, covariance=form, **options)
    assert pca.rank.tolist() == pca.estimate().rank.tolist() == RANKS
    scores, padded = pca.transform(X), pca.eval()(X.view(30, 30, 3, -1))
    assert scores.shape == (900, 3, 6) and padded.shape == (30, 30, 3, pca.max_rank)
    assert_near(pca.inverse_transform(padded).view_as(X), pca.reconstruct(X), 1e-5)
    slack = 0.1 if form == "sketch" else 1e-3  # sketches share a width, and guess beyond it
    for stream, rank in enumerate(RANKS):
        alone = fed(X[:, stream], size, covariance=form, **options)
        assert_near(pca.reconstruct(X)[:, stream], alone.reconstruct(X[:, stream]))
        assert_near(scores[:, stream].norm(dim=-1), alone.transform(X[:, stream]).norm(dim=-1))
        for name in ("explained_variance", "explained_variance_ratio"):
            assert_near(getattr(pca, name)[stream].sum(), getattr(alone, name).sum())
        assert float(pca.effective_rank[stream]) == pytest.approx(alone.effective_rank, rel=slack)
        assert not scores[:, stream, rank:].any() and not pca.components[stream, rank:].any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("features", "size"), [(12, 1), (200, 20), (300, 900)])
@pytest.mark.parametrize("half_life", [None, 300])
def test_complex_rows_give_the_hermitian_covariance(form, features, size, dtype, half_life, device):
    X = streams(features, dtype)[:, 0].to(device)
    pca = fed(X, size, covariance=form, half_life=half_life, device=device)
    weights = 0.5 ** (torch.arange(899.0, -1, -1, device=device) / (half_life or torch.inf))
    values, vectors = torch.linalg.eigh(X.T.cov(aweights=weights.to(dtype.to_real())))
    components, top = pca.components, vectors[:, -3:].T
    assert pca.rank == 3 and pca.explained_variance.dtype == dtype.to_real()
    assert_near(pca.explained_variance, values[-3:].flip(0))
    assert_near(components.mH @ components, top.mH @ top)
    assert_near(pca.transform(X), (X - pca.mean) @ components.mH, 1e-5)


@pytest.mark.parametrize("method", ["kpm", "lanczos", "block"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_iterative_methods(method, dtype):
    pca = fed(streams(200, dtype), 100, method=method)
    estimate = pca.estimate()
    assert pca.rank.tolist() == RANKS and estimate.matvecs and estimate.rank.shape == (3,)
    assert estimate.threshold[0] < pca.explained_variance[0, 2]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("size", [10, 300])
def test_missing_entries(form, dtype, size):
    X = streams(40, dtype)
    absent = torch.rand(X.shape) < 0.15
    pca = fed(X.masked_fill(absent, torch.nan), size, covariance=form, allow_nan=True)
    errors = (pca.impute(X.masked_fill(absent, torch.nan)) - X).abs().square().sum((0, 2))
    noise = absent.sum((0, 2)) * (0.3 * torch.tensor([1, 1e-3, 1e3])) ** 2
    assert pca.rank.tolist() == RANKS and (errors < 1.5 * noise).all()


@pytest.mark.parametrize("other", ["sketch", "full"])
def test_merging_saving_and_widening(form, other):
    X, more = streams(130, torch.complex64, 1000).split(900)
    X[:400, 0] += 3j
    merged, whole = fed(X[:400], 30, covariance=form), fed(X, 30, covariance=form)
    merged.merge(fed(X[400:], 30, covariance=other))
    assert merged.rank.tolist() == [4, 0, 6]
    assert_near(merged.explained_variance[0], whole.explained_variance[0])
    loaded = sr.StreamingPCA(130, num_streams=3, dtype=X.dtype, covariance=other)
    loaded.load_state_dict(merged.state_dict())
    loaded.half().to(torch.complex128).update(more)
    assert loaded.components.dtype == torch.complex128 and loaded.rank.tolist() == [4, 0, 6]


def test_phases_persist_and_gradients_flow(form):
    X, before = streams(50, torch.complex64)[:, 0], None
    pca = sr.StreamingPCA(50, rank=3, dtype=X.dtype, covariance=form, every=1)
    for batch in X.split(50):
        pca.update(batch)
        if before is not None:
            assert torch.linalg.vecdot(pca.components, before).angle().abs().max() < 1e-3
        before = pca.components
    x = X[:5].clone().requires_grad_()
    pca.eval()(x).real.sum().backward()
    assert_near(x.grad[0], before.sum(0), 1e-5)


def test_sparse_complex_rows(form):
    X = streams(130, torch.complex64)[:, 0]
    X, pca = X * (X.abs() > 2), sr.StreamingPCA(130, rank=3, dtype=X.dtype, covariance=form)
    for batch in X.split(300):
        pca.update(batch.to_sparse())
    assert_near(pca.explained_variance, torch.linalg.eigvalsh(X.T.cov())[-3:].flip(0))
    assert_near(pca.transform(X.to_sparse()), (X - X.mean(0)) @ pca.components.mH)


def test_complex_noise_has_rank_zero():
    X = torch.randn(600, 200, 8, dtype=torch.complex64)
    assert fed(X, 100).rank.count_nonzero() <= 2


def test_what_is_refused():
    pca = fed(streams(16), 300)
    state = copy.deepcopy(pca.state_dict())
    for bad, words in ((torch.ones(5, 16), "num_streams"), (1j * streams(16), "complex64")):
        with pytest.raises(ValueError, match=words):
            pca.update(bad)
    with pytest.raises(ValueError, match="num_streams"):
        pca.merge(sr.StreamingPCA(16))
    with pytest.raises(ValueError, match="3 streams"):
        pca.inverse_transform(torch.ones(5, 6))
    assert_same_state(pca, state)
    assert sr.AdaptiveRank(4, num_streams=1).rank.tolist() == [0]
