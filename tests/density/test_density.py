import pytest
import torch

import torch_specrank as sr
from tests.helpers import with_spectrum
from torch_specrank.density import kpm
from torch_specrank.density.lanczos import lanczos_measure

VARIANTS = [("lanczos", None), ("kpm", "jackson"), ("kpm", "sigma"), ("kpm", None)]


@pytest.mark.parametrize(("method", "damping"), VARIANTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_an_indefinite_spectrum(method, damping, dtype, unit, device):
    values = unit * torch.cat([torch.linspace(-3, -2, 100), torch.linspace(0, 1, 300)])
    A = with_spectrum(values, dtype).to(device)
    density = sr.spectral_density(A, method=method, damping=damping)
    t = unit * torch.linspace(-4, 2, 3001)
    cdf, pdf = density.cdf(t).cpu(), density.pdf(t).cpu()
    assert (cdf - (values <= t[:, None]).float().mean(1)).abs().max() < 0.04
    assert cdf[0] < 1e-9 and cdf[-1] == pytest.approx(1) and (cdf.diff() >= 0).all()
    assert float(torch.trapezoid(pdf, t)) == pytest.approx(1, abs=0.03)
    assert float(density.pdf(0.5 * unit)) * unit == pytest.approx(0.75, rel=0.15)
    assert float(density.count(-5 * unit, -unit)) == pytest.approx(100, abs=8)


def test_kpm_widens_bounds_that_are_too_tight(monkeypatch):
    monkeypatch.setattr(kpm, "lanczos_measure", lambda op, *_, **__: lanczos_measure(op, 3, 1))
    A = torch.diag(torch.cat([torch.rand(4999), torch.tensor([1.6])])).to_sparse()
    density = sr.spectral_density(A, method="kpm", degree=200)
    assert float(density.count(1.3, 9)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["auto", "block", "kpm", "lanczos"])
def test_an_estimate_carries_the_density_of_the_singular_values(method):
    A = torch.randn(900, 300)
    density, values = sr.estimate_rank(A, method=method).density, torch.linalg.svdvals(A)
    assert float(density.cdf(values.median())) == pytest.approx(0.5, abs=0.05)
    t = torch.linspace(0, 80, 2000)
    assert float(torch.trapezoid(density.pdf(t), t)) == pytest.approx(1, abs=0.03)


def test_bad_input_is_named():
    nearly = torch.eye(200)
    nearly[0, 5] = 0.5
    for A in (nearly, torch.ones(3, 4), 1j * torch.eye(5)):
        with pytest.raises(ValueError, match="not Hermitian"):
            sr.spectral_density(A)
    with pytest.raises(ValueError, match="NaN"):
        sr.spectral_density(torch.full((3, 3), torch.nan))
    with pytest.raises(ValueError, match="damping"):
        sr.spectral_density(torch.eye(3), damping="lorentz")


@pytest.mark.parametrize("method", ["lanczos", "kpm"])
def test_traces_of_functions(method):
    values = torch.linspace(0.3, 3, 600).double() ** 2
    A = torch.stack([with_spectrum(values), with_spectrum(2 * values)])
    density = sr.spectral_density(A, method=method, degree=60, probes=300)
    for f in (torch.log, torch.sqrt, torch.special.entr, torch.reciprocal):
        expected = torch.stack([f(values).sum(), f(2 * values).sum()]).float()
        torch.testing.assert_close(density.trace(f), expected, rtol=0.03, atol=0)
    singular = sr.spectral_density(with_spectrum(values * (values > 4)), method=method, degree=100)
    expected = float(torch.special.entr(values[values > 4]).sum())
    assert float(singular.trace(torch.special.entr)) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_kpm_bounds_hold_an_eigenvector_that_random_signs_miss(seed):
    # Every vector of signs is an eigenvector of this matrix, for 0.1 or for 1.9.
    correlation = torch.tensor([[1.0, 0.9], [0.9, 1.0]])
    assert sr.estimate_rank(correlation, method="kpm", atol=1.0, seed=seed).rank == 1
