"""From each row's alarm to stretches of them, with the columns to blame."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from .detector import Alarms

_QUIET_ROWS = 5  # that end an episode
_CERTAIN = 2.0  # times the limit: one such row is no false alarm
_MOST_BLAMED, _BLAMED_SHARE = 3, 1 / 3


@dataclass
class Episode:
    start: str
    end: str
    alarms: int
    peak: float
    blame: Tensor
    is_over: bool = False

    @property
    def blamed(self) -> list[int]:
        """The columns with at least a third of the most blame, worst first."""
        values, columns = self.blame.topk(min(_MOST_BLAMED, len(self.blame)))
        return columns[values >= _BLAMED_SHARE * values[0]].tolist()


class Episodes:
    """One counts once it has ``least_alarms``, which false ones seldom come to, or a high score."""

    def __init__(self, least_alarms: int) -> None:
        self._least_alarms, self._quiet = least_alarms, 0
        self._open: Episode | None = None

    def follow(self, found: Alarms, labels: list[str]) -> Iterator[Episode]:
        """Those that end among these rows, and then the one that goes on."""
        for row, (label, score) in enumerate(zip(labels, found.score.tolist(), strict=True)):
            episode, self._quiet = self._open, 0 if score > 1 else self._quiet + 1
            if score > 1:
                episode = self._open = episode or Episode(
                    label, label, 0, 0.0, found.score.new_zeros(())
                )
                episode.end, episode.alarms = label, episode.alarms + 1
                episode.peak = max(episode.peak, score)
                episode.blame = episode.blame + found.contributions[row]
            elif self._quiet == _QUIET_ROWS:
                yield from self.close()
        yield from self._if_it_counts(self._open)

    def close(self) -> Iterator[Episode]:
        episode, self._open = self._open, None
        if episode is not None:
            episode.is_over = True
        return self._if_it_counts(episode)

    def _if_it_counts(self, episode: Episode | None) -> Iterator[Episode]:
        if episode and (episode.alarms >= self._least_alarms or episode.peak >= _CERTAIN):
            yield episode
