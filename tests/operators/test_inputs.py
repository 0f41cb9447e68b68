import warnings
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import torch_specrank as sr
from torch_specrank.operators.convert import as_matrix
from torch_specrank.sklearn import AdaptivePCA

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

KINDS = {
    "tensor": lambda A: A,
    "needs grad": lambda A: A.clone().requires_grad_(),
    "transposed view": lambda A: A.mT.contiguous().mT,
    "coo": lambda A: A.to_sparse(),
    "csr": lambda A: A.to_sparse_csr(),
    "csc": lambda A: A.to_sparse_csc(),
    "bsr": lambda A: A.to_sparse_bsr((2, 2)),
    "numpy": lambda A: A.numpy(),
    "numpy reversed view": lambda A: A.numpy()[::-1].copy()[::-1],
    "numpy big-endian": lambda A: A.numpy().astype(A.numpy().dtype.newbyteorder(">")),
    "scipy coo": lambda A: sp.coo_matrix(A.numpy()),
    "scipy csc": lambda A: sp.csc_array(A.numpy()),
    "linear operator": lambda A: aslinearoperator(A.numpy()),
}


def low_rank(rows, cols, dtype):
    left = torch.randn(rows, 5, dtype=dtype) * (torch.rand(rows, 5) < 0.4)
    return left @ (torch.randn(5, cols, dtype=dtype) * (torch.rand(5, cols) < 0.4))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(150, 120), (120, 150)])
def test_every_kind_agrees_with_the_dense_matrix(kind, dtype, shape):
    A = low_rank(*shape, dtype)
    given = KINDS[kind](A)
    matrix = as_matrix(given)
    right, left = (torch.randn(1, n, 3, dtype=dtype) for n in reversed(shape))
    torch.testing.assert_close(matrix.matmul(right), A @ right, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(matrix.rmatmul(left), A.mH @ left, atol=1e-4, rtol=1e-4)
    for method in ("auto", "block"):
        assert int(sr.estimate_rank(given, method=method)) == 5
    for center in (False, True):
        U, S, Vh = sr.randomized_svd(given, center=center)
        torch.testing.assert_close((U * S) @ Vh, A - center * A.mean(0), atol=1e-3, rtol=1e-3)


def test_a_sparse_batch_keeps_its_members_apart():
    A = torch.stack([torch.diag(1.0 * (torch.arange(200) < rank)) for rank in (3, 9, 0, 1)])
    A = A.reshape(2, 2, 200, 200).to_sparse()
    for method in ("auto", "block", "kpm", "lanczos"):
        assert sr.estimate_rank(A, method=method).rank.tolist() == [[3, 9], [0, 1]]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_gram_multiplies_as_the_formed_matrix(center, sparse, device):
    X = torch.randn(50, 20, dtype=torch.complex128, device=device) + 2
    Y, V = X - center * X.mean(0), torch.randn_like(X[:20, :4])
    operator = sr.gram(X.to_sparse() if sparse else X, center=center)
    torch.testing.assert_close(operator @ V, Y.mH @ Y @ V)
    torch.testing.assert_close(operator @ V[:, 0], Y.mH @ Y @ V[:, 0])


def test_gram_is_never_formed():
    X = torch.randn(40, 3) @ torch.randn(3, 100_000) + 0.1 * torch.randn(40, 100_000)
    assert int(sr.estimate_rank(sr.gram(X, center=True))) == 3


@pytest.mark.parametrize("method", ["auto", "block", "exact"])
def test_centring_survives_a_large_offset(method):
    X = torch.randn(900, 6) @ torch.randn(6, 300) + 0.05 * torch.randn(900, 300) + 1e4
    assert int(sr.estimate_rank(sr.gram(X, center=True), method=method)) == 6


def test_an_operator_may_use_autograd_and_return_its_input():
    weights = torch.zeros(300, requires_grad=True)
    (gradient,) = torch.autograd.grad((weights[:4] ** 2).sum(), weights, create_graph=True)

    def hessian(block):
        columns = [torch.autograd.grad(gradient @ v, weights, retain_graph=True) for v in block.T]
        return torch.stack([column for (column,) in columns], 1)

    assert int(sr.estimate_rank(sr.Operator(hessian, 300), method="block")) == 4
    identity = sr.Operator(lambda block: block, 300)
    assert int(sr.estimate_rank(identity, atol=0.5, method="lanczos")) == 300


def test_a_linear_operator_needs_an_adjoint_only_if_it_is_not_hermitian():
    A = low_rank(100, 100, torch.float64).numpy()
    symmetric = LinearOperator((100, 100), matvec=lambda v: (A + A.T) @ v, dtype=np.float64)
    assert int(sr.estimate_rank(symmetric, method="block")) == 10
    with pytest.raises(ValueError, match="rmatvec"):
        sr.estimate_rank(LinearOperator((100, 100), matvec=lambda v: A @ v), method="block")


def test_a_faulty_operator_is_named():
    with pytest.raises(ValueError, match="same shape"):
        sr.estimate_rank(sr.Operator(lambda block: block[:-1], 10))
    skewed = torch.randn(80, 80)
    for method in ("auto", "block", "kpm"):
        with pytest.raises(ValueError, match="not Hermitian"):
            sr.estimate_rank(sr.Operator(skewed.matmul, 80), method=method)
    with pytest.raises(TypeError, match="Expected numbers"):
        sr.estimate_rank("matrix.npy")


@pytest.mark.parametrize(
    "call", [sr.estimate_rank, sr.spectral_density, lambda A: sr.randomized_svd(A, 3)]
)
@pytest.mark.parametrize("size", [60, 3000])
def test_an_operator_that_changes_between_calls_is_warned_of(call, size):
    X = torch.randn(400, 4) @ torch.randn(4, size)

    def on_a_new_batch(block):
        rows = X[torch.randperm(400)[:64]]
        return rows.T @ (rows @ block)

    with pytest.warns(UserWarning, match="changes between calls") as caught:
        call(sr.Operator(on_a_new_batch, size))
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        call(sr.Operator(lambda block: X.T @ (X @ block) * (1 + 1e-6 * torch.randn(())), size))


def test_sparse_columns_of_a_frame():
    pd = pytest.importorskip("pandas")
    frame = pd.get_dummies(pd.Series(np.arange(300) % 6), sparse=True)
    assert int(sr.estimate_rank(frame, rule="numerical")) == 6
    frame["dense"], frame["counts"] = np.arange(300.0), pd.arrays.SparseArray(np.arange(300) % 7)
    assert int(sr.estimate_rank(frame, rule="numerical")) == 8
    frame["gaps"] = pd.arrays.SparseArray(np.where(np.arange(300) % 9, 1.0, np.nan))
    with pytest.raises(ValueError, match="allow_nan"):
        sr.estimate_rank(frame)
    tracker = sr.AdaptiveRank(9, allow_nan=True)
    tracker.update(frame)
    assert tracker.samples_seen == 300


@pytest.mark.parametrize("form", [lambda estimate: estimate, lambda estimate: estimate.rank])
def test_a_rank_is_taken_wherever_an_integer_is(form):
    X = torch.randn(300, 4) @ torch.randn(4, 20) + 0.1 * torch.randn(300, 20)
    rank = form(sr.estimate_rank(X))
    pca = sr.StreamingPCA(20, rank=rank, max_rank=rank)
    pca.update(X)
    found = [
        *(len(sr.randomized_svd(X, rank)[1]), pca.fixed_rank, pca.transform(X, rank=rank).shape[1]),
        sr.LowRankLinear(20, 30, rank).rank,
        sr.LowRankLinear.from_dense(torch.nn.Linear(20, 30), rank).rank,
        sr.LowRankConv2d.from_dense(torch.nn.Conv2d(3, 8, 3), rank).rank,
        sr.Eigenfaces(rank=rank).fit(torch.rand(9, 1, 5, 5)).rank,
        sr.BackgroundSubtractor(rank=rank).fixed_rank,
        AdaptivePCA(rank).fit(X.numpy()).n_components_,
    ]
    assert found == [4] * 9 and {*map(type, found)} == {int}


@pytest.mark.parametrize("rank", [torch.tensor(True), torch.tensor(2.0), torch.tensor([2, 3]), 2.0])
def test_nothing_else_is_taken_for_a_rank(rank):
    with pytest.raises(ValueError, match="must be an integer"):
        sr.randomized_svd(torch.eye(5), rank)


def test_the_gram_matrix_of_bytes_answers_as_their_floats_do():
    generator = torch.Generator().manual_seed(0)
    mixing = torch.rand(6, 300, generator=generator)
    X = torch.rand(2000, 6, generator=generator) @ mixing * 40
    X = (X + 9 * torch.rand(X.shape, generator=generator)).byte()
    shares = torch.linalg.eigvalsh(X.double().T.cov()).flip(0)
    expected = (shares.cumsum(0) < 0.9 * shares.sum()).sum() + 1
    assert int(sr.estimate_rank(sr.gram(X, center=True), variance=0.9)) == expected


def test_a_gram_operator_frees_its_rows_at_once():
    """Left to the collector, it also kept a process group alive, which aborted at exit."""
    operator = sr.gram(torch.randn(50, 5))
    alive = weakref.ref(operator)
    del operator
    assert alive() is None
