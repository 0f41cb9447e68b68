"""The results that a resumed run adds to. It must not import torch."""

import csv
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TextIO

_TAIL = 2**20  # bytes, which hold a line of any result


class Start(NamedTuple):
    """What is added to a run's numbers and times, so that they follow those in its folder."""

    frames: int = 0
    seconds: float = 0.0

    @classmethod
    def after(cls, folder: Path, rate: float, learnt: int) -> "Start":
        """``learnt`` is the model's count of frames, in case no file lists them all."""
        ends = [(learnt, -1.0)]
        ends += [
            (int(path.stem), -1.0)
            for path in (folder / "masks").glob("*.png")
            if path.stem.isdecimal()
        ]
        ends += [
            (int(path.stem[:6]), -1.0) for path in (folder / "clips").glob("[0-9]" * 6 + "*.mp4")
        ]
        for name in ("events.csv", "moves.csv"):
            ends += [
                (int(row["last_frame"]), float(row["end"])) for row in read_table(folder / name)
            ]
        with suppress(ValueError):  # a header, or nothing
            ends.append((int(_last_line(folder / "rank.csv").partition(",")[0]), -1.0))
        with suppress(ValueError):
            line = json.loads(_last_line(folder / "boxes.jsonl"))
            ends.append((line["frame"], line["time"]))
        frames, (timed, time) = max(ends)[0], max(ends, key=lambda end: end[1])
        return cls(frames, frames / rate if time < 0 else time + (frames - timed + 1) / rate)


def read_table(path: Path) -> list[dict[str, str]]:
    """A CSV file's rows, if it exists, without a last one that a kill has cut short."""
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    return list(csv.DictReader(text.split("\n")[:-1]))


def appending(path: Path) -> TextIO:
    """Open a file of lines at the end of its last whole one."""
    if path.is_file():
        os.truncate(path, path.stat().st_size - len(_tail(path).rpartition(b"\n")[2]))
    return path.open("a", encoding="utf-8")


def _last_line(path: Path) -> str:
    lines = _tail(path).split(b"\n") if path.is_file() else []
    return lines[-2].decode() if len(lines) > 1 else ""


def _tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL, 0))
        return file.read()
