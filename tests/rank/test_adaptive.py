"""KPM and Lanczos quadrature, without a degree and with one."""

import pytest
import torch

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks.rank_accuracy import is_useful
from tests.helpers import holds, padded, with_spectrum

pytestmark = pytest.mark.parametrize("method", ["kpm", "lanczos"])


@pytest.mark.parametrize("profile", planted.PROFILES)
@pytest.mark.parametrize(("rank", "margin"), [(5, 5), (30, 2), (90, 5)])
def test_strong_components_hide_no_gap(method, profile, rank, margin, device):
    X = planted.spiked(500, 1500, rank, margin, profile).float().to(device)
    for A in (X, X.T @ X):
        estimate = sr.estimate_rank(A, method=method)
        assert is_useful(estimate, rank) and estimate.has_gap and estimate.matvecs < 3000


def test_a_given_degree_fixes_the_cost(method):
    matrices = [planted.spiked(300, 900, 20, 2, profile) for profile in planted.PROFILES]
    costs = {sr.estimate_rank(X, method=method, degree=40, probes=10).matvecs for X in matrices}
    assert costs == {{"kpm": 4 + 20 + 200, "lanczos": 4 + 400}[method]}


def test_a_tolerance_far_under_the_top(method):
    values = torch.arange(1.0, 601).double() ** -3
    A = with_spectrum(values, torch.float64)
    estimate = sr.estimate_rank(A, method=method, atol=9.9e-7)
    assert is_useful(estimate, 100)
    assert sr.estimate_rank(A, method=method, atol=9.9e-7, max_matvecs=2000).matvecs < 3300


def test_the_density_has_the_deflated_values_too(method):
    values = padded(torch.logspace(4, 1, 25), 400) + torch.rand(400)
    density = sr.estimate_rank(with_spectrum(values, torch.float64), method=method).density
    assert float(density.trace(torch.square)) == pytest.approx(float(values.square().sum()), 1e-3)
    assert float(density.count(0.5, 50)) == pytest.approx(
        int(((values > 0.5) & (values < 50)).sum()), 0.1
    )
    assert float(density.bounds[1]) == pytest.approx(float(values.max()))


def test_more_copies_of_a_strong_value_than_a_block_finds(method):
    A = with_spectrum(padded([1e3] * 150, 400) + padded([0] * 150, 400, 1) * (1 + torch.rand(400)))
    assert holds(sr.estimate_rank(A, method=method, probes=100), 150)


def test_real_tables(method, data):
    for name in ("yaleb", "banking"):
        (X, _), _ = datasets.labelled(name)
        for rule in ("auto", "signal"):
            exact = int(sr.estimate_rank(X, center=True, rule=rule))
            found = int(sr.estimate_rank(X, center=True, rule=rule, method=method))
            assert abs(found - exact) <= 0.06 * exact
