"""Plots. Each draws into ``ax``, or into a new figure, and returns the axes."""

from .figures.axes import offscreen_axes as offscreen_axes
from .figures.axes import plot_rank_history
from .figures.spectra import plot_density, plot_estimate, plot_probes, plot_scree

__all__ = ["plot_density", "plot_estimate", "plot_probes", "plot_rank_history", "plot_scree"]
