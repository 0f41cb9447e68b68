"""A process that writes the files of specrank video. Neither end of it imports torch.

A thread would stall the detector each time it took the interpreter's lock. The process also
outlives a killed command for long enough to leave playable files.
"""

import pickle
import subprocess
import sys
from collections.abc import Collection
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ...io.video.pixel_formats import Pixels
from ..outputs import MIN_SIZE, USUAL_OUTPUTS
from .earlier import Start

# With this process's path, so that it finds the same package, and nothing in the current folder.
_PROGRAM = f"""
import sys
sys.path[:] = sys.argv[1:]
from {__package__}.output import serve
serve()
"""
_PIPE_BYTES = 2**20


class Destination(NamedTuple):
    folder: Path
    size: tuple[int, ...]
    rate: Fraction
    chosen: Collection[str] = USUAL_OUTPUTS
    aspect: Fraction = Fraction(1)
    endless: bool = False
    min_area: float = MIN_SIZE
    zones: tuple[tuple[str, NDArray[np.bool_]], ...] = ()
    adds: bool = False  # to the results that are there
    start: Start = Start()
    name: str = ""  # among several sources

    @property
    def prefix(self) -> str:
        return f"{self.name}: " * bool(self.name)

    @property
    def needs_boxes(self) -> bool:
        return not {"boxes", "events", "clips", "video"}.isdisjoint(self.chosen)


class Results(NamedTuple):
    """Of a few consecutive frames."""

    numbers: range
    times: list[float]
    rank: int
    masks: NDArray[np.bool_]
    pictures: tuple[Pixels, Pixels] | None  # the frames and their backgrounds, for the videos
    changes: NDArray[np.bool_] | None  # at the model's resolution, for the boxes
    camera_moved: tuple[bool, ...]


class RunSummary(NamedTuple):
    frames: int
    ranks: set[int]
    last_rank: int
    events: int


class Writer:
    """It starts to load at once. Close it to finish the files."""

    def __init__(self, destination: Destination) -> None:
        self.destination, self.summary = destination, RunSummary(0, set(), 0, 0)
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the command, which then closes this
        )
        self._pipe, self._answer = cast(IO[bytes], self._process.stdin), b""
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):  # Popen's own pipesize would fail where the system refuses
                fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self.send(destination)

    def send(self, message: Destination | Results) -> None:
        try:
            pickle.dump(message, self._pipe, pickle.HIGHEST_PROTOCOL)
            self._pipe.flush()
        except (OSError, ValueError):  # the pipe is broken, or was closed after that
            self.close()
            raise

    def close(self) -> None:
        """Raises whatever stopped the process."""
        if self._process.returncode is None:
            with suppress(OSError):
                self._pipe.close()
            with self._process:
                self._answer = cast(IO[bytes], self._process.stdout).read()
        if not self._answer:
            status, folder = self._process.returncode, self.destination.folder
            raise OSError(f"The process that writes {folder} ended with status {status}.")
        if isinstance(outcome := pickle.loads(self._answer), Exception):
            raise outcome
        self.summary = outcome
