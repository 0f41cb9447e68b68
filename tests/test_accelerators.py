"""Products in TF32."""

import pytest
import torch
from torch import nn

import torch_specrank as sr
from benchmarks import planted
from tests.tf32 import CONVOLUTIONS, TF32


def hessian():
    torch.manual_seed(0)
    layers = [nn.Conv2d(1, 4, 3), nn.Tanh(), nn.Conv2d(4, 3, 3), nn.Flatten()]
    model, images = nn.Sequential(*layers), torch.randn(32, 1, 5, 5)
    weights, loss = list(model.parameters()), model(images).logsumexp(1).mean()

    def flat(parts):
        return torch.cat([part.flatten() for part in parts])

    gradient = flat(torch.autograd.grad(loss, weights[:-1], create_graph=True))

    def product(V):
        columns = (torch.autograd.grad(gradient, weights[:-1], v, retain_graph=True) for v in V.T)
        return torch.stack(list(map(flat, columns)), 1)

    return sr.Operator(product, len(gradient))


@pytest.mark.parametrize("method", ["exact", "block"])
def test_a_hessian_under_cudnns_default(method):
    operator = hessian()
    values = torch.linalg.eigvalsh(operator @ torch.eye(operator.size))
    with TF32(CONVOLUTIONS):
        rank = sr.estimate_rank(hessian(), rtol=0.3, method=method)
        squares = sr.spectral_density(hessian(), degree=6).trace(torch.square)
    assert int(rank) == (values.abs() > 0.3 * values.abs().max()).sum()
    assert float(squares) == pytest.approx(float(values.square().sum()), rel=0.15)


@pytest.mark.parametrize("method", ["auto", "exact", "block"])
def test_products_in_tf32_change_no_rank(method):
    X = torch.randn(1000, 7) @ torch.randn(7, 300)
    covariance = X.T @ X
    with TF32():
        for A in (X, covariance, sr.Operator(covariance.matmul, 300), sr.gram(X, center=True)):
            assert int(sr.estimate_rank(A, rule="numerical", method=method)) == 7
        assert int(sr.estimate_rank(covariance, psd=True, scale=True, method=method)) == 7


def test_an_asymmetric_operator_is_still_refused():
    A = torch.randn(200, 200)
    A = A + 0.9 * A.T
    for method in ("exact", "block"):
        with TF32(), pytest.raises(ValueError, match="not Hermitian"):
            sr.estimate_rank(sr.Operator(A.matmul, 200), method=method)


def test_densities_and_streams_in_tf32():
    A, X = torch.randn(300, 300), planted.spiked(300, 1000, 8, 1.5, "dominant").float()
    positive = (torch.linalg.eigvalsh(A + A.T) > 0).sum()
    with TF32():
        assert abs(sr.spectral_density(A + A.T).count(low=0) - positive) < 6
        for covariance in ("sketch", "full"):
            pca = sr.StreamingPCA(300, covariance=covariance)
            for batch in X.split(100):
                pca.update(batch)
            assert pca.rank == 8


def test_tf32_is_switched_back_on():
    X = planted.spiked(300, 1000, 8).float()
    torch.set_float32_matmul_precision("high")
    try:
        sr.estimate_rank(X), sr.StreamingPCA(300).update(X)
        with pytest.raises(ValueError, match="NaN"):
            sr.estimate_rank(X * torch.nan)
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="new in torch 2.9")
def test_a_switch_that_followed_the_common_one_goes_on_following_it():
    matmul, before = torch.backends.cuda.matmul, torch.backends.cuda.matmul.fp32_precision
    matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        sr.estimate_rank(torch.randn(50, 20))
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == "ieee"
    finally:
        matmul.fp32_precision, torch.backends.fp32_precision = before, "none"
