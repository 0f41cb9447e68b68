"""Plots of densities, estimates and variances."""

from typing import Any, Protocol

import torch
from torch import Tensor

from ..extras import needs_extra
from .axes import axes_or_new

with needs_extra("plot"):
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

_BINS = 80
_LEAST_SHOWN = 0.03  # of an eigenvalue in one bin


class Density(Protocol):
    """What the plots read of a ``SpectralDensity``."""

    size: int

    @property
    def bounds(self) -> tuple[Tensor, Tensor]: ...
    @property
    def quantity(self) -> str: ...
    def cdf(self, t: Any) -> Tensor: ...
    def count_interval(self, low: Any, high: Any) -> tuple[Tensor, Tensor]: ...
    def probe_counts(self, t: Any) -> Tensor: ...


class Estimate(Protocol):
    """What they read of a ``RankEstimate``."""

    rank: Tensor

    @property
    def density(self) -> Density: ...
    @property
    def threshold(self) -> Tensor: ...
    @property
    def interval(self) -> tuple[Tensor, Tensor]: ...
    @property
    def has_gap(self) -> Tensor: ...
    @property
    def gaps(self) -> list[Any]: ...


def _member(values: Tensor, index: int) -> float:
    return float(values.flatten()[index])


def _counts_above(density: Density, points: Tensor, index: int) -> Tensor:
    return density.size * (1 - density.cdf(points).reshape(-1, len(points))[index].double().cpu())


def plot_density(density: Density, ax: Axes | None = None, *, index: int = 0) -> Axes:
    """The number of values in each bin, on logarithmic axes where the spectrum needs them.

    Args:
        density: a :class:`~torch_specrank.SpectralDensity`.
        ax: the Matplotlib axes to draw into; by default those of a new figure.
        index: which member of the flattened batch.

    Returns:
        The axes.

    Example:
        >>> from torch_specrank.plot import plot_density
        >>> plot_density(sr.spectral_density(torch.diag(torch.rand(100)))).get_xlabel()
        'eigenvalue'
    """
    ax = axes_or_new(ax)
    low, high = (_member(end, index) for end in density.bounds)
    reach = max(abs(low), abs(high)) or 1.0
    # The scale is logarithmic down to the size of the smallest tenth of the values, zeros aside.
    sizes = reach * torch.logspace(-7, 0, 141, dtype=torch.float64, device="cpu")
    within = _counts_above(density, -sizes, index) - _counts_above(density, sizes, index)
    beyond_zeros = within - within[0] >= 0.1 * (density.size - within[0])
    knee = float(sizes[beyond_zeros.int().argmax()])
    if within[0] > 0.5 and knee > reach / 30:
        knee = reach
    if low < 0 < high:  # zeros that aren't resolved would show as a hump on either side
        least, most = (
            end.reshape(-1, len(sizes))[index].cpu()
            for end in density.count_interval(-sizes, sizes)
        )
        knee = max(knee, 10 * float((sizes * (most - least > 0.1 * density.size)).max()))
    margin = 0.03 * max(high - low, 0.3 * reach)
    if knee < reach / 30:
        knee = 10.0 ** int(torch.tensor(knee, device="cpu").log10().floor())
        ax.set_xscale("symlog", linthresh=knee, linscale=0.5)
        ax.locator_params("x", numticks=8)
        ends = [low - 0.1 * max(abs(low), knee), high + 0.2 * max(abs(high), knee)]
    else:
        ends = [low - margin, high + margin]
    scale = ax.xaxis.get_transform()
    first, last = scale.transform(ends)
    steps = torch.linspace(first, last, _BINS + 1, dtype=torch.float64, device="cpu")
    edges = torch.from_numpy(scale.inverted().transform(steps.numpy()))
    counts = (-_counts_above(density, edges, index).diff()).clamp_min(0)
    ax.stairs(counts, edges, fill=True, color="tab:blue", alpha=0.8)
    ax.set(yscale="log", ylim=(_LEAST_SHOWN, 3 * max(float(counts.max()), 1)))
    ax.set(xlim=ends, xlabel=density.quantity, ylabel="count in each bin")
    return ax


def plot_estimate(estimate: Estimate, ax: Axes | None = None, *, index: int = 0) -> Axes:
    """The density, with the threshold and the gap around it.

    Args:
        estimate: a :class:`~torch_specrank.RankEstimate`.
        ax: the Matplotlib axes to draw into; by default those of a new figure.
        index: which member of the flattened batch.

    Returns:
        The axes.

    Example:
        >>> sr.estimate_rank(torch.randn(90, 4) @ torch.randn(4, 70)).plot().get_title()
        'Rank 4'
    """
    ax = plot_density(estimate.density, ax, index=index)
    threshold, gaps = _member(estimate.threshold, index), estimate.gaps
    for position in torch.unravel_index(
        torch.tensor(index, device="cpu"), estimate.rank.shape or (1,)
    ):
        gaps = gaps[int(position)] if estimate.rank.ndim else gaps
    for gap in gaps:
        if gap.low <= threshold <= gap.high and _member(estimate.has_gap, index):
            ax.axvspan(gap.low, gap.high, color="tab:green", alpha=0.15, label="gap")
    ax.axvline(threshold, color="tab:red", label=f"threshold {threshold:.3g}")
    low, high = (int(_member(end, index)) for end in estimate.interval)
    title = f"Rank {int(_member(estimate.rank, index))}" + (
        f" ({low} to {high})" if low < high else ""
    )
    ax.set_title(title if _member(estimate.has_gap, index) else f"{title}, no gap")
    ax.legend(loc="upper right")
    return ax


def plot_probes(estimate: Estimate, ax: Axes | None = None, *, index: int = 0) -> Axes:
    """Each probe's count above the threshold, and their running average.

    Args:
        estimate: a :class:`~torch_specrank.RankEstimate`.
        ax: the Matplotlib axes to draw into; by default those of a new figure.
        index: which member of the flattened batch.

    Returns:
        The axes.

    Example:
        >>> A = torch.randn(300, 20) @ torch.randn(20, 200)
        >>> sr.estimate_rank(A, method="kpm").plot_probes().get_xlabel()
        'probe'
    """
    ax = axes_or_new(ax)
    counts = estimate.density.probe_counts(_member(estimate.threshold, index))
    counts = counts.reshape(-1, counts.shape[-1])[index].cpu()
    number = torch.arange(1, len(counts) + 1, device="cpu")
    low, high = (_member(end, index) for end in estimate.interval)
    ax.axhspan(low, high, color="tab:green", alpha=0.15, label="95% interval")
    ax.plot(number, counts, "o", fillstyle="none", label="one probe")
    ax.plot(number, counts.cumsum(0) / number, color="black", label="running average")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="probe", ylabel="count above the threshold")
    ax.legend()
    return ax


def plot_scree(variances: Tensor, rank: int, ax: Axes | None = None) -> Axes:
    """The variance of each component, kept or not.

    Args:
        variances: ``(k,)``, descending.
        rank: how many of them are kept.
        ax: the Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from torch_specrank.plot import plot_scree
        >>> plot_scree(torch.tensor([9.0, 5, 0.1, 0.1]), 2).get_title()
        'Rank 2'
    """
    ax = axes_or_new(ax)
    values, number = variances.cpu(), range(1, len(variances) + 1)
    ax.plot(number[:rank], values[:rank], "o-", label="kept")
    ax.plot(
        number[rank:], values[rank:], "o-", color="tab:gray", fillstyle="none", label="left out"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="component", ylabel="variance", title=f"Rank {rank}")
    ax.set_yscale("log" if values.max() > 0 else "linear")
    ax.legend()
    return ax
