"""What ``specrank watch`` prints and writes, as it happens."""

import csv
import time
from pathlib import Path

import torch

from ..anomalies.detector import Alarms, AnomalyDetector
from ..anomalies.episodes import Episode, Episodes
from ..figures.axes import offscreen_axes
from ..figures.scores import ScoreHistory
from ..io.tables.cells import could_be_number
from .outputs import replacing

OUTPUTS = ("alarms.csv", "scores.csv", "score.png", "model.pt")
_PICTURE_SECONDS = 10.0


class AlarmLog:
    """The rows follow ``earlier`` ones. Without times they are numbered, from 1."""

    def __init__(
        self, out: Path, names: list[str], detector: AnomalyDetector, earlier: int, min_rows: int
    ) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self._out, self._names, self._detector = out, names, detector
        self._episodes, self._history = Episodes(min_rows), ScoreHistory()
        self._earlier, self._rows, self._alarm_rows, self._count = earlier, 0, 0, 0
        self._unit, self._saved_at = "row", time.monotonic()
        self._announced: Episode | None = None
        self._alarms, self._scores = (
            (out / name).open("w", newline="", encoding="utf-8") for name in OUTPUTS[:2]
        )
        csv.writer(self._alarms).writerow(["start", "end", "rows", "peak", "columns"])
        csv.writer(self._scores).writerow(["row", "time", "score", "alarm"])
        self._alarms.flush()
        self._open_at = self._alarms.tell()

    def add(self, found: Alarms, times: list[str]) -> None:
        scores, first = found.score.tolist(), self._earlier + self._rows + 1
        numbers = [str(number) for number in range(first, first + len(scores))]
        labels, self._unit = (times, "time") if times else (numbers, self._unit)
        for episode in self._episodes.follow(found, labels):
            self._write(episode)
        stamps = map(_as_text, times or [""] * len(scores))
        rows = zip(numbers, stamps, scores, strict=True)
        csv.writer(self._scores).writerows((*at, f"{s:.4g}", int(s > 1)) for *at, s in rows)
        self._scores.flush()
        self._history.add(scores, labels)
        self._rows += len(scores)
        self._alarm_rows += int(found.alarm.sum())
        if time.monotonic() > self._saved_at + _PICTURE_SECONDS:
            self._save()

    def close(self) -> None:
        for episode in self._episodes.close():
            self._write(episode)
        self._alarms.close()
        self._scores.close()
        self._save()
        share = f"{self._alarm_rows / max(self._rows, 1):.1%} of {self._rows:,} rows"
        print(f"{self._count:,} alarm(s); {share} were over the limit. Wrote {self._out}")

    def _write(self, episode: Episode) -> None:
        """One that goes on has the last line, without an end, and is written anew each time."""
        columns = "; ".join(self._names[column] for column in episode.blamed)
        end, at = episode.end if episode.is_over else "", "row " * (self._unit == "row")
        self._alarms.seek(self._open_at)
        cells = [episode.start, end, str(episode.alarms), f"{episode.peak:.4g}", columns]
        csv.writer(self._alarms).writerow(map(_as_text, cells))
        self._alarms.truncate()
        self._alarms.flush()
        if episode.is_over:
            self._open_at, self._count = self._alarms.tell(), self._count + 1
            print(f"Alarm from {at}{episode.start} to {episode.end}: {columns}", flush=True)
        elif episode is not self._announced:
            print(f"Alarm since {at}{episode.start}: {columns}", flush=True)
        self._announced = episode

    def _save(self) -> None:
        figure, ax = offscreen_axes()
        self._history.plot(ax, self._unit)
        with replacing(self._out / "score.png") as file:
            figure.savefig(file, format="png")
        with replacing(self._out / "model.pt") as file:
            torch.save(self._detector.state_dict(), file)
        self._saved_at = time.monotonic()


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@")) and not could_be_number(cell)
    return f"'{cell}" if is_formula else cell
