"""The one eigensolver, and that nothing goes round it."""

import re
from pathlib import Path

import pytest
import torch

import torch_specrank as sr
from torch_specrank.operators import factorisations
from torch_specrank.operators.factorisations import eigenvalues, eigenvectors


def test_every_eigenproblem_goes_through_it():
    files = Path(sr.__file__).parent.rglob("*.py")
    users = [each.name for each in files if re.search(r"linalg\.eig|lobpcg", each.read_text())]
    assert users == ["factorisations.py"]


def test_many_matrices_go_in_several_calls(monkeypatch):
    sizes, solver = [], torch.linalg.eigh
    monkeypatch.setattr(factorisations, "_MOST_MATRICES", 8)
    monkeypatch.setattr(torch.linalg, "eigh", lambda A: sizes.append(len(A)) or solver(A))
    X = torch.randn(3, 7, 9, 4, dtype=torch.complex64)
    values, vectors = eigenvectors(X.mH @ X)
    torch.testing.assert_close(
        vectors * values[..., None, :] @ vectors.mH, X.mH @ X, atol=1e-4, rtol=0
    )
    torch.testing.assert_close(
        eigenvalues(X.mH @ X), torch.linalg.svdvals(X) ** 2, atol=1e-4, rtol=0
    )
    assert sizes == [8, 8, 5]


@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
def test_float64_steps_in_where_float32_fails(monkeypatch, failure):
    solver = torch.linalg.eigh

    def failing(matrix):
        if matrix.dtype == torch.float32 and failure == "raises":
            raise torch.linalg.LinAlgError("The algorithm failed to converge")
        return solver(matrix)[0], solver(matrix)[1] * (
            torch.nan if matrix.dtype == torch.float32 else 1
        )

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    values, vectors = eigenvectors(torch.tensor([1.0, 3, 2]).diag())
    assert values.tolist() == [3, 2, 1] and torch.equal(vectors.abs(), torch.eye(3)[:, [1, 2, 0]])
