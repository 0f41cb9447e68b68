"""The C kernel of the sparse step, against torch and against dense arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_specrank as sr
from torch_specrank import kernels
from torch_specrank.density import recurrence
from torch_specrank.operators.convert import as_matrix
from torch_specrank.operators.hermitian import SolverContext, hermitian_operator

needs_kernels = pytest.mark.skipif(not kernels.take(torch.ones(1)), reason=kernels.IN_USE)


def sparse(shape, dtype):
    """With empty rows at both ends, and one that is full."""
    entries = np.random.default_rng(0).normal(size=shape)
    entries *= np.random.default_rng(1).random(shape) < 0.03
    entries[5], entries[[0, -1]], entries[:, [0, -1]] = 1, 0, 0
    return sp.csr_array((entries + entries.T if shape[0] == shape[1] else entries).astype(dtype))


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    monkeypatch.setattr(recurrence, "_LEAST_THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)


@pytest.mark.parametrize("is_fused", [False, pytest.param(True, marks=needs_kernels)])
@pytest.mark.parametrize("shape", [(601, 601), (290, 700), (700, 64)])
@pytest.mark.parametrize(
    ("dtype", "width"), [("f4", 1), ("f4", 19), ("f4", 32), ("f8", 6), ("f8", 16)]
)
def test_two_steps(is_fused, shape, dtype, width, threads):
    A = sparse(shape, dtype)
    op = hermitian_operator(as_matrix(A), None, SolverContext(0, torch.device("cpu")), 4)
    dense = op.matrix.dense(torch.float64)[0]
    start = torch.randn(1, op.size, width, dtype=op.matrix.dtype)
    state = (recurrence.recurrence_from if is_fused else recurrence.Recurrence)(op, start)
    assert isinstance(state, recurrence.FusedRecurrence) == is_fused
    current, other, spent = start[0].double(), 0, op.context.matvecs
    for gain, keep, shift, more in torch.rand(2, 4, 1, width, dtype=torch.float64):
        state.multiply(gain, keep, shift)
        state.subtract(more)
        other = gain * (dense @ current) - (shift + more) * current - keep * other
        expected = torch.stack([(current * other).sum(0), other.square().sum(0)])
        found = torch.cat([state.overlap(), state.squared()])
        torch.testing.assert_close(found, expected, rtol=1e-4 if dtype == "f4" else 1e-10, atol=0)
        state.swap()
        current, other = other, current
    assert op.context.matvecs == spent + 2 * width


@needs_kernels
@pytest.mark.parametrize("method", ["kpm", "lanczos"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_density_is_the_same_without_the_kernel(method, dtype, monkeypatch):
    A, points = sparse((601, 601), dtype), torch.linspace(-9, 9, 7)
    fused = sr.spectral_density(A, method=method, degree=12, probes=37).cdf(points)
    monkeypatch.setattr(kernels, "take", lambda *_, **__: False)
    plain = sr.spectral_density(A, method=method, degree=12, probes=37).cdf(points)
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-3)


def test_lanczos_ends_with_its_krylov_space():
    for A in (sp.eye_array(40, format="csr"), torch.eye(40)):
        assert float(sr.spectral_density(A, degree=9).count(0.5)) == pytest.approx(40)
        assert float(sr.spectral_density(0 * A, degree=9).count(-1, 1)) == pytest.approx(40)
