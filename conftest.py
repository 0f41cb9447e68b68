"""Fixtures for the tests, and the names that docstring examples take for granted."""

import os
from pathlib import Path

import pytest
import torch

import torch_specrank as sr

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, sr=sr)


_SECOND = os.environ.get("SPECRANK_DEVICE") or ("cuda" if torch.cuda.is_available() else "cpu")
_MARKED = pytest.param(_SECOND, marks=pytest.mark.on_device)


@pytest.fixture(params=[_MARKED] if _SECOND == "cpu" else ["cpu", _MARKED])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("SPECRANK_DATA")
    if not folder:
        pytest.skip("SPECRANK_DATA is not set")
    return Path(folder)
