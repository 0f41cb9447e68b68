"""The paper's experiments, against exact counts."""

import math
from functools import cache

import pytest
import scipy.linalg
import torch

import torch_specrank as sr
from benchmarks import datasets
from tests.helpers import holds


@cache
def hadamard(sigma):
    H = torch.tensor(scipy.linalg.hadamard(2048)[:, :128]).float() / math.sqrt(2048)
    noise = sigma * torch.randn(2048, 2048, generator=torch.Generator().manual_seed(1))
    A = H @ H.T + noise @ noise.T
    return A, torch.linalg.eigvalsh(A).flip(0)


@pytest.mark.parametrize("rule", ["auto", "valley", "midpoint", "slope", "weights"])
@pytest.mark.parametrize("method", ["kpm", "lanczos"])
@pytest.mark.parametrize("sigma", [0.001, 0.004])
def test_hadamard_cases(sigma, method, rule):
    A, values = hadamard(sigma)
    estimate = sr.estimate_rank(A, method=method, rule=rule)
    assert values[128] < estimate.threshold < values[127]
    assert abs(estimate.count - 128) <= 3 * math.sqrt(2 * 128 / 30)


@pytest.mark.parametrize("rule", ["auto", "midpoint", "weights"])
def test_hadamard_is_exact_by_default(rule):
    assert int(sr.estimate_rank(hadamard(0.004)[0], rule=rule)) == 128


@pytest.mark.parametrize("name", ["ukerbe1", "lpi_ceria3d", "Erdos992", "dw4096"])
def test_table_1(name, data):
    threshold = datasets.TABLE_1[name]
    count = datasets.exact_count(name, threshold)
    estimate = sr.estimate_rank(datasets.matrix(name), atol=math.sqrt(threshold))
    assert abs(int(estimate) - count) <= 0.01 * count
    assert estimate.converged and holds(estimate, count)


def test_the_gap_of_deter3_is_found(data):
    estimate = sr.estimate_rank(datasets.matrix("deter3"))
    assert int(estimate) == 591 and estimate.has_gap
