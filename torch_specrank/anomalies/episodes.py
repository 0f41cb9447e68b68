"""From each row's alarm to stretches of them, with the columns to blame."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .detector import Report

# An episode ends after so many quiet rows, and one more for every eight of its alarms.
_QUIET_ROWS, _ALARMS_A_ROW, _MOST_QUIET_ROWS = 5, 8, 64
_CERTAIN = 2.0  # times the limit: one such row is no false alarm
_MOST_BLAMED, _BLAMED_SHARE = 3, 1 / 3


@dataclass
class Episode:
    start: str
    end: str
    blame: list[float]
    #: ``"stuck"``, ``"frozen feed"``, ``"accepted"``, or nothing.
    note: str = ""
    alarms: int = 0
    peak: float = 0.0
    #: The quiet rows since its ``end``, less a few for each stray alarm among them.
    quiet: int = 0
    is_announced: bool = False

    @property
    def blamed(self) -> list[int]:
        """The columns with at least a third of the most blame, worst first."""
        order = sorted(range(len(self.blame)), key=lambda column: -self.blame[column])
        least = _BLAMED_SHARE * self.blame[order[0]]
        most = None if self.note == "stuck" else _MOST_BLAMED
        return [column for column in order[:most] if self.blame[column] >= least]


@dataclass
class Episodes:
    """One counts once it has ``least_alarms``, which false ones seldom come to, or a high score.

    Stuck sensors have episodes of their own, or one of them would swallow every later fault.
    """

    least_alarms: int
    fault: Episode | None = None
    stuck: Episode | None = None

    @property
    def going_on(self) -> list[Episode]:
        return [each for each in (self.stuck, self.fault) if each and self._counts(each)]

    def follow(self, found: Report, labels: list[str]) -> Iterator[Episode]:
        """Those that end among these rows."""
        blames = found.contributions.masked_fill(found.stuck, 0).numpy()
        stuck, scores = found.stuck.numpy(), blames.sum(-1).tolist()
        rows = zip(
            labels, scores, found.stuck.any(-1).tolist(), found.accepted.tolist(), strict=True
        )
        for row, (label, score, is_stuck, is_accepted) in enumerate(rows):
            if is_stuck or self.stuck:
                yield from self._follow_stuck(label, stuck[row].astype(float).tolist())
            if score > 1:
                fault = self.fault = self.fault or Episode(label, label, [0.0] * blames.shape[1])
                fault.alarms, fault.peak = fault.alarms + 1, max(fault.peak, score)
                fault.blame = np.add(fault.blame, blames[row]).tolist()
                fault.quiet = max(fault.quiet - _QUIET_ROWS, 0)
                fault.end = fault.end if fault.quiet else label
            if (fault_now := self.fault) is None:
                continue
            fault_now.quiet += score <= 1
            fault_now.note = "accepted" * is_accepted
            patience = min(_QUIET_ROWS + fault_now.alarms // _ALARMS_A_ROW, _MOST_QUIET_ROWS)
            if is_accepted or fault_now.quiet >= patience:
                self.fault = None
                yield from [fault_now] * self._counts(fault_now)

    def _follow_stuck(self, label: str, columns: list[float]) -> Iterator[Episode]:
        """One lasts while the same ``columns`` are stuck."""
        if self.stuck and self.stuck.blame != columns:
            yield self.stuck
            self.stuck = None
        if any(columns):
            note = "frozen feed" if all(columns) else "stuck"
            self.stuck = self.stuck or Episode(label, label, columns, note, peak=_CERTAIN)
            self.stuck.end, self.stuck.alarms = label, self.stuck.alarms + 1

    def _counts(self, episode: Episode) -> bool:
        return episode.alarms >= self.least_alarms or episode.peak >= _CERTAIN
