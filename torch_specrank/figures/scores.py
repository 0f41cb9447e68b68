"""An anomaly score over a run of any length, in flat memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..extras import needs_extra

with needs_extra("plot"):
    from matplotlib.axes import Axes
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

_MOST_POINTS = 4096


@dataclass
class ScoreHistory:
    #: The least and the largest score of each stretch of rows, and the label of its first.
    points: list[tuple[float, float, str]] = field(default_factory=list)
    stretch: int = 1
    rows: int = 0

    def add(self, scores: Iterable[float], labels: Iterable[str]) -> None:
        points = self.points
        for score, label in zip(scores, labels, strict=True):
            if self.rows == _MOST_POINTS * self.stretch:
                pairs = zip(points[::2], points[1::2], strict=True)
                points[:] = [(min(a[0], b[0]), max(a[1], b[1]), a[2]) for a, b in pairs]
                self.stretch *= 2
            low, high, first = points.pop() if self.rows % self.stretch else (score, score, label)
            points.append((min(low, score), max(high, score), first))
            self.rows += 1

    def plot(self, ax: Axes, unit: str) -> None:
        lows, highs, labels = zip(*self.points, strict=True) if self.points else ((), (), ())
        places = range(len(highs))
        ax.fill_between(places, lows, highs, color="C0", linewidth=0, alpha=0.4)
        ax.plot(places, highs, color="C0", linewidth=0.6, label="score")
        alarms = [(place, high) for place, high in enumerate(highs) if high > 1]
        ax.plot(*zip(*alarms, strict=True), ".", color="C3", markersize=2.5, label="alarm")
        ax.axhline(1, color="black", linestyle="--", linewidth=1, label="limit")
        ax.set(xlabel=unit, ylabel="score over its limit", yscale="log")
        ax.set_ylim(bottom=min(max(min(lows, default=1), 0.02), 0.5))
        bottom, top = ax.get_ylim()
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 1e3 * bottom else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        # A dollar sign would start a formula.
        shown = [label[:24].replace("$", "") for label in labels]
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda at, _: shown[int(at)] if 0 <= at < len(shown) else "")
        )
        ax.tick_params(axis="x", labelsize=8)
        ax.legend(loc="upper left")
