"""What ``specrank watch`` prints and writes, as it happens."""

import csv
import gc
import io
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...anomalies.detector import Report
from ...anomalies.episodes import Episode, Episodes
from ...figures.axes import offscreen_axes
from ...figures.scores import ScoreHistory
from ...io.tables.cells import could_be_number
from ...io.writing import replacing
from .feed import Chunk

OUTPUTS = ("alarms.csv", "scores.csv", "score.png", "model.pt")
_HEADERS = (["start", "end", "rows", "peak", "columns", "note"], ["row", "time", "score", "alarm"])
_TAIL_BYTES = 2**16


class AlarmLog:
    """It goes on from the :meth:`state` of an ``earlier`` one, or starts anew without.

    What that one logged later, before it was killed, stays; unless those rows ``come_again``.
    """

    def __init__(
        self,
        out: Path,
        names: list[str],
        min_rows: int,
        earlier: dict[str, Any] | None = None,
        come_again: bool = False,
    ) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self._out, self._names, self._unit = out, names, "row"
        self._episodes, self._history = Episodes(min_rows), ScoreHistory()
        self._counts = Counter[str]()
        paths = [out / name for name in OUTPUTS[:2]]
        goes_on = earlier is not None and all(path.exists() for path in paths)
        if earlier is not None and goes_on:
            self._take_up(earlier, come_again, *paths)
        self._alarms, self._scores = (
            path.open("r+" if goes_on else "w", newline="", encoding="utf-8") for path in paths
        )
        for file, header in zip((self._alarms, self._scores), _HEADERS, strict=True):
            if not file.seek(0, os.SEEK_END):
                csv.writer(file).writerow(header)
        self._open_at = self._alarms.tell()
        self._write([])

    def _take_up(self, state: dict[str, Any], come_again: bool, alarms: Path, scores: Path) -> None:
        sizes = [path.stat().st_size for path in (alarms, scores)]
        if state:
            self._history, self._unit = ScoreHistory(**state["history"]), state["unit"]
        marks = state.get("sizes", [float("inf")] * 2)
        if sizes[0] >= marks[0] and (sizes[1] == marks[1] or (come_again and sizes[1] > marks[1])):
            fault, stuck = (each and Episode(**each) for each in state["episodes"])
            self._episodes = Episodes(self._episodes.least_alarms, fault, stuck)
            os.truncate(alarms, marks[0])
            os.truncate(scores, marks[1])
        else:
            _end_open_alarms(alarms, scores)

    def state(self) -> dict[str, Any]:
        for file in (self._alarms, self._scores):
            file.flush()
            os.fsync(file.fileno())
        episodes = [each and asdict(each) for each in (self._episodes.fault, self._episodes.stuck)]
        sizes, history = [self._open_at, self._scores.tell()], vars(self._history)
        return {"sizes": sizes, "episodes": episodes, "history": history, "unit": self._unit}

    def add(self, found: Report, chunk: Chunk) -> None:
        scores, numbers = found.score.tolist(), [str(number) for number in chunk.numbers]
        labels, self._unit = (chunk.times, "time") if chunk.times else (numbers, "row")
        stamps = map(_as_text, chunk.times or [""] * len(scores))
        rows = zip(numbers, stamps, scores, strict=True)
        csv.writer(self._scores).writerows((*at, f"{s:.4g}", int(s > 1)) for *at, s in rows)
        self._write(self._episodes.follow(found, labels))
        self._scores.flush()
        for row in found.accepted.nonzero()[:, 0].tolist():
            print(
                f"A lasting change is accepted as normal after {self._at(labels[row])}.", flush=True
            )
        self._history.add(scores, labels)
        unjudged, over = int((found.score == 0).sum()), int(found.alarm.sum())
        self._counts.update(judged=len(scores) - unjudged, unjudged=unjudged, over=over)

    def draw(self) -> None:
        # A figure's pixels are held by cycles, and Python goes by the number of objects, not bytes.
        gc.collect()
        figure, ax = offscreen_axes()
        self._history.plot(ax, self._unit)
        with replacing(self._out / "score.png") as file:
            figure.savefig(file, format="png")

    def close(self, troubles: Counter[str]) -> None:
        """End the alarms that go on, and print a summary, with the feed's ``troubles``."""
        ended, self._episodes = self._episodes.going_on, Episodes(0)
        self._write(ended)
        self._alarms.close()
        self._scores.close()
        counts = self._counts
        share = f"{counts['over'] / max(counts['judged'], 1):.1%} of {counts['judged']:,} rows"
        print(f"{counts['alarms']:,} alarm(s); {share} were over the limit.", end=" ")
        print(f"Watched {len(self._names):,} columns. Wrote {self._out}")
        if troubles := troubles + Counter({"row(s) without any value": counts["unjudged"]}):
            print(
                "Not judged in full: "
                + ", ".join(f"{n:,} {kind}" for kind, n in troubles.items())
                + "."
            )

    def _write(self, ended: Iterable[Episode]) -> None:
        """Those that go on have the last lines, without an end, and are written anew each time."""
        self._alarms.seek(self._open_at)
        for episode in ended:
            self._line(episode, episode.end, f"from {self._at(episode.start)} to {episode.end}")
            self._counts.update(alarms=1)
        self._open_at = self._alarms.tell()
        for episode in self._episodes.going_on:
            self._line(episode, "", f"since {self._at(episode.start)}")
        self._alarms.truncate()
        self._alarms.flush()

    def _line(self, episode: Episode, end: str, when: str) -> None:
        columns = "; ".join(self._names[column] for column in episode.blamed)
        columns = "all columns" if episode.note == "frozen feed" else columns
        cells = [episode.start, end, str(episode.alarms), f"{episode.peak:.4g}", columns]
        csv.writer(self._alarms).writerow(map(_as_text, [*cells, episode.note]))
        if end or not episode.is_announced:
            kind = f" ({episode.note})" * (episode.note not in ("", "accepted"))
            print(f"Alarm {when}: {columns}{kind}", flush=True)
        episode.is_announced = True

    def _at(self, label: str) -> str:
        return f"row {label}" if self._unit == "row" else label


def _end_open_alarms(alarms: Path, scores: Path) -> None:
    """At the last row that was logged whole."""
    with scores.open("r+b") as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        whole = b"".join(file.read().rpartition(b"\n")[:2])
        file.truncate(start + len(whole))
    number, time, *_ = next(csv.reader(whole.decode(errors="replace").splitlines()[-1:]), ["", ""])
    with alarms.open(newline="", encoding="utf-8", errors="replace") as text:
        rows = [row for row in list(csv.reader(text))[1:] if len(row) >= len(_HEADERS[0]) - 1]
    ended = [
        [first, end or time or number, *rest, ""][: len(_HEADERS[0])] for first, end, *rest in rows
    ]
    csv.writer(lines := io.StringIO()).writerows([_HEADERS[0], *ended])
    with replacing(alarms) as draft:
        draft.write(lines.getvalue().encode())


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@")) and not could_be_number(cell)
    return f"'{cell}" if is_formula else cell
