import pytest
import torch

import torch_specrank as sr
from tests.helpers import with_spectrum
from torch_specrank.plot import offscreen_axes


@pytest.mark.parametrize("method", ["exact", "block", "lanczos"])
def test_six_decades_get_a_logarithmic_axis_and_the_threshold_is_marked(method):
    values = torch.cat([torch.logspace(6, 2, 10), 0.5 + torch.rand(290)])
    estimate, (_, ax) = (
        sr.estimate_rank(with_spectrum(values, torch.float64), method=method),
        offscreen_axes(),
    )
    assert estimate.plot(ax) is ax and ax.get_xscale() == "symlog"
    assert ax.lines[0].get_xdata()[0] == pytest.approx(float(estimate.threshold))
    assert ax.patches[0].get_data().values.sum() == pytest.approx(300, rel=0.02)
    assert "gap" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_running_average_ends_at_the_count_of_the_chosen_member():
    A = torch.stack([torch.randn(200, rank) @ torch.randn(rank, 150) for rank in (5, 30)])
    estimate, (_, ax) = sr.estimate_rank(A, method="kpm"), offscreen_axes()
    average = estimate.plot_probes(ax, index=1).lines[1].get_ydata()
    assert len(average) == 30 and average[-1] == pytest.approx(float(estimate.count[1]), abs=1e-3)
    assert (
        estimate.plot(offscreen_axes()[1], index=1)
        .get_title()
        .startswith(f"Rank {estimate.rank[1]}")
    )


@pytest.mark.parametrize("A", [torch.zeros(5, 5), torch.eye(5), -torch.eye(5), torch.ones(1, 1)])
def test_degenerate_spectra_can_be_drawn(A):
    for result in (sr.estimate_rank(A), sr.spectral_density(A)):
        bins = result.plot(offscreen_axes()[1]).patches[0].get_data()
        assert bins.values.sum() == pytest.approx(len(A), rel=0.01)
