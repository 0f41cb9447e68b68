"""Axes, and the one plot that needs no torch, which the video command's writer doesn't load."""

from collections.abc import Sequence

from ..extras import needs_extra

with needs_extra("plot"):
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

_SIZE = (7, 4)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=_SIZE, layout="constrained")[1]
    return ax


def offscreen_axes() -> tuple[Figure, Axes]:
    """A figure to save, which needs no display and which pyplot doesn't keep."""
    figure = Figure(_SIZE, dpi=130, layout="constrained")
    return figure, figure.subplots()


def plot_rank_history(
    ranks: Sequence[int], ax: Axes | None = None, *, unit: str = "update"
) -> Axes:
    """The rank over time.

    Args:
        ranks: one for each ``unit``.
        ax: the Matplotlib axes to draw into; by default those of a new figure.
        unit: the label of the time axis.

    Returns:
        The axes.

    Example:
        >>> from torch_specrank.plot import plot_rank_history
        >>> plot_rank_history([0, 2, 2, 5], unit="frame").get_xlabel()
        'frame'
    """
    ax = axes_or_new(ax)
    ax.step(range(1, len(ranks) + 1), ranks, where="post")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=unit, ylabel="rank", ylim=(-0.3, max(ranks, default=0) + 1))
    return ax
