"""Densities of spectra with a few huge values, their intervals, and their warnings."""

import pickle
import warnings

import pytest
import torch

import torch_specrank as sr
from benchmarks import planted, spectra
from benchmarks.large_matrices import answers
from tests.helpers import padded, with_spectrum

pytestmark = pytest.mark.parametrize("method", ["lanczos", "kpm"])

SPECTRA = {
    "kernel": (spectra.matern(40) + 1e-4, [(1, torch.inf), (0.01, 0.1)]),
    "power law": (spectra.power_law(1500, 2), [(3e-6, torch.inf)]),
    "hessian": (spectra.planted_hessian(4000), [(-torch.inf, -1e-3), (0.5, torch.inf)]),
}


def problem(name):
    values, ranges = SPECTRA[name]
    return spectra.Problem(spectra.rotated(values), values, ranges)


@pytest.mark.parametrize("name", SPECTRA)
def test_without_a_degree_the_answers_hold(method, name):
    density = sr.spectral_density(problem(name).matrix, method=method, max_matvecs=3000)
    assert density.matvecs <= 3000
    for _, truth, found, (low, high), warned in answers(problem(name), density):
        assert found == pytest.approx(truth, rel=0.06) and low <= truth <= high and not warned


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("options", [{"degree": 20}, {"degree": 50}, {"max_matvecs": 150}], ids=str)
def test_too_few_products_are_never_wrong_in_silence(method, name, options):
    density = sr.spectral_density(problem(name).matrix, method=method, **options)
    assert density.matvecs <= options.get("max_matvecs", 1600)
    for _, truth, found, (low, high), warned in answers(problem(name), density):
        assert low <= truth <= high and (warned or found == pytest.approx(truth, rel=0.2))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"degree": 20}, "Leave degree out"), ({"max_matvecs": 150}, "raise max_matvecs")],
)
def test_a_warning_names_the_remedy(method, options, remedy):
    density = sr.spectral_density(problem("kernel").matrix, method=method, **options)
    with pytest.warns(UserWarning, match=f"trace of .* anywhere from .*{remedy}") as caught:
        density.trace(torch.log)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=f"count of .*{remedy}"):
        pickle.loads(pickle.dumps(density)).count(1e-3)


def test_the_zeros_of_a_hessian_are_not_negative(method):
    A = with_spectrum(padded([9, 4, 3, 2, -1, -2], 300))
    density = sr.spectral_density(A, method=method)
    with pytest.warns(UserWarning, match="not resolved"):
        density.count(high=0)
    assert density.count_interval(high=0)[0] <= 2
    assert list(map(int, density.count_interval(high=-0.01))) == [2, 2]
    assert list(map(float, density.bounds)) == pytest.approx([-2, 9], abs=1e-4)


def test_an_even_spectrum_settles_at_once_and_in_silence(method, device):
    values = torch.linspace(1, 2, 500).double()
    A = torch.stack([with_spectrum(values), with_spectrum(3 * values)]).to(device)
    density = sr.spectral_density(A, method=method)
    assert density.matvecs < 1800 and density.probe_counts(1.5).shape == (2, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        density.count(2.5), density.trace(torch.log)
    low, high = density.count_interval(torch.tensor([0.0, 1.5, 4.5]))
    counts = torch.tensor([[500, 250, 0], [500, 500, 250]], device=device)
    assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("probes", [1, 4])
def test_the_intervals_hold_at_about_95_percent(method, probes):
    values = torch.linspace(0.5, 3, 200).double()
    A = with_spectrum(values).expand(200, -1, -1)
    density = sr.spectral_density(A, method=method, degree=30, probes=probes)
    low, high = density.trace_interval(torch.log)
    assert ((low <= values.log().sum()) & (values.log().sum() <= high)).float().mean() >= 0.9
    assert (high - low).mean() < 0.6 * values.log().sum()


def test_a_dense_solvers_density_has_no_error(method):
    values = torch.linspace(1, 2, 50)
    density = sr.estimate_rank(with_spectrum(values), method="exact").density
    assert list(map(int, density.count_interval(1.5))) == [25, 25]
    ends = list(map(float, density.trace_interval(torch.log)))
    assert ends == pytest.approx([float(values.log().sum())] * 2, rel=1e-4)


def test_a_streams_count_deflates_too(method):
    X = planted.spiked(600, 2400, 180, 3, "100x").float()
    tracker = sr.AdaptiveRank(600, method=method, max_rank=256)
    tracker.update(X)
    low, high = map(int, tracker.estimate().interval)
    assert tracker.rank == 180 and low <= 180 <= high and high - low < 15


@pytest.mark.parametrize("seed", range(6))
def test_a_counts_bounds_hold_on_any_spectrum(method, seed):
    """Signs see a diagonal matrix without error, which leaves that of the polynomial alone."""
    generator = torch.Generator().manual_seed(seed)
    centres, spreads = torch.randn(2, 6, 1, generator=generator)
    values = (centres + 0.3 * spreads.relu() * torch.randn(6, 500, generator=generator)).flatten()
    operator = sr.Operator(lambda block: values[:, None] * block, len(values))
    density = sr.spectral_density(operator, method=method, degree=10 * 2**seed, probes=2)
    points = torch.cat([torch.linspace(-3, 3, 200), centres[:, 0] + 1e-3, centres[:, 0]])
    low, high = density.count_interval(points)
    counts = (values > points[:, None]).sum(-1)
    slack = 30 * (torch.arange(len(points)) >= 200)  # right on a value that repeats 500 times
    assert ((low - slack <= counts) & (counts <= high + slack)).all()


def test_a_smooth_density_at_the_papers_degree_has_close_bounds(method):
    A = torch.diag(torch.linspace(0, 1, 2000)).to_sparse()
    low, high = sr.spectral_density(A, method=method, degree=50).count_interval(0.5)
    assert 900 <= low <= 1000 <= high <= 1100
