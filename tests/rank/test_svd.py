import pytest
import torch

import torch_specrank as sr
from benchmarks import planted
from tests.helpers import padded, with_spectrum


def assert_orthonormal(columns):
    identity = torch.eye(columns.shape[-1], dtype=columns.dtype, device=columns.device)
    assert (columns.mH @ columns - identity).abs().max() < 1e-4


@pytest.mark.parametrize("shape", [(400, 150), (150, 400), (12, 12)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("decay", [0.98, 0.4])
def test_a_given_rank_matches_the_full_svd(shape, dtype, decay, device):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=dtype), full_matrices=False)
    values = decay ** torch.arange(min(shape), dtype=dtype.to_real())
    A = ((left * values) @ right).to(device)
    U, S, Vh = sr.randomized_svd(A, 12)
    torch.testing.assert_close(S.cpu(), values[:12], rtol=2e-3, atol=1e-6)
    assert (A - (U * S) @ Vh).norm() <= 1.002 * values[12:].norm() + 1e-5
    assert_orthonormal(U)
    assert_orthonormal(Vh.mH)


def test_signs_do_not_depend_on_the_seed_or_the_global_generator():
    A, state = planted.spiked(200, 500, 5), torch.get_rng_state()
    with torch.device("meta"):
        first = sr.randomized_svd(A, seed=1)
    for ours, theirs in zip(first, sr.randomized_svd(A, seed=2), strict=True):
        torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=1e-4)
    assert torch.equal(state, torch.get_rng_state())


def test_the_basis_of_the_estimate_is_reused():
    values, widths = padded(torch.linspace(9, 4, 10), 3000).float() + torch.rand(3000), []

    def multiply(block):
        widths.append(block.shape[1])
        return values[:, None] * block

    A = sr.Operator(multiply, 3000)
    spent = sr.estimate_rank(A).matvecs
    widths.clear()
    torch.testing.assert_close(sr.randomized_svd(A)[1], values.topk(10).values, rtol=1e-4, atol=0)
    assert sum(widths) <= spent + 4 * 16


def test_a_batch_is_padded_to_its_largest_rank():
    A = torch.stack([with_spectrum(padded([3.0] * rank, 60)) for rank in (2, 0, 5)])
    U, S, Vh = sr.randomized_svd(A)
    assert (S > 0).sum(-1).tolist() == [2, 0, 5]
    torch.testing.assert_close((U * S[:, None]) @ Vh, A, atol=1e-5, rtol=0)


def test_centring_a_wide_matrix_with_a_large_offset():
    X = planted.spiked(500, 80, 4).float() + 1e4
    expected = torch.linalg.svdvals(X.double() - X.double().mean(0))[:4].float()
    torch.testing.assert_close(sr.randomized_svd(X, center=True)[1], expected, rtol=1e-3, atol=0)


def test_rank_zero_and_bad_ranks():
    shapes = [tuple(part.shape) for part in sr.randomized_svd(torch.zeros(9, 7))]
    assert shapes == [(9, 0), (0,), (0, 7)]
    for rank in (8, -1, 2.5):
        with pytest.raises(ValueError, match="rank"):
            sr.randomized_svd(torch.ones(9, 7), rank)


@pytest.mark.parametrize("iterations", [1, 2, 3])
@pytest.mark.parametrize("shape", [(600, 300), (300, 600), (40, 10)])
def test_every_iteration_counts(iterations, shape):
    left, right = (torch.linalg.qr(torch.randn(side, min(shape))).Q for side in shape)
    values = 0.8 ** torch.arange(min(shape))
    A = left * values @ right.T
    U, S, Vh = sr.randomized_svd(A, 8, iterations=iterations)
    assert (A - U * S @ Vh).norm() < (1 + 0.07**iterations) * values[8:].norm()
