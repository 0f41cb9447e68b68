"""From boxes to stretches of motion; and the camera's own moves."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .boxes import Box, area

_STILL = 2.0  # seconds without a change, after which a thing is stationary
_MOVING_SHARE, _MOVING_PIXELS = 0.1, 16  # either is a change; in pixels of the model
_NEW = 0.5  # of a thing, on ground that was free; a faint one shows no other change
_PAUSE, _PAUSE_FRAMES = 0.5, 3  # an event ends after a pause of both these seconds and frames
_FLICKER = 0.1  # seconds; a shorter event is dropped
#: A camera that is not back after so many frames has moved, and the model starts anew.
LASTING = 16
_REST = 50  # frames; a slow zoom shows only now and then, and is still one move


class Stillness:
    """Tells the boxes of what moves from those of what has come to rest, such as a parked car."""

    def __init__(self) -> None:
        #: When each of the model's pixels last changed, was covered, and was newly covered.
        self._last: NDArray[np.float64] | None = None
        self._times = deque([-math.inf], _PAUSE_FRAMES)

    def of(
        self, boxes: list[Box], mask: NDArray[np.bool_], changes: NDArray[np.bool_], time: float
    ) -> list[bool]:
        """Whether each box is stationary. ``changes`` is at the model's resolution."""
        if self._last is None:
            self._last = np.full((3, *changes.shape), -math.inf)
        self._last[0, changes] = time
        self._times.append(time)
        since, still = min(time - _STILL, self._times[0]), []
        for box in boxes:
            (rows, large_rows), (columns, large_columns) = (
                _covering(box[1 - axis], box[3 - axis], changes.shape[axis], mask.shape[axis])
                for axis in (0, 1)
            )
            inside = mask[large_rows[:, None], large_columns]
            (changed, covered, arrived), size = self._last[:, rows, columns], inside.sum()
            arrived[inside & (covered <= since)], covered[inside] = time, time
            moved, new = ((times[inside] > since).sum() for times in (changed, arrived))
            is_moving = moved >= min(_MOVING_SHARE * size, _MOVING_PIXELS) or new > _NEW * size
            still.append(not is_moving)
        return still


def _covering(start: int, stop: int, small: int, large: int) -> tuple[slice, NDArray[np.intp]]:
    """The model's pixels under a stretch of the frame's, and the frame's pixel amid each."""
    first, end = start * small // large, -(-stop * small // large)
    return slice(first, end), (2 * np.arange(first, end) + 1) * large // (2 * small)


@dataclass
class Event:
    """Times and numbers are those of its first and last frame with a box."""

    start: float
    end: float
    first_frame: int
    last_frame: int
    box: Box
    box_frame: int
    zone: str = ""


class EventFinder:
    """Takes each frame's moving boxes in turn, and gives an event back once it is over."""

    def __init__(self, zone: str = "", time: float = 0.0) -> None:
        self._zone = zone
        self._open: Event | None = None
        self._seconds, self._time = 0.0, time  # of motion in the open event; of the last frame

    @property
    def ongoing(self) -> Event | None:
        """The open event, once it is more than a flicker."""
        return self._open if self._seconds >= _FLICKER else None

    def add(self, number: int, time: float, boxes: list[Box]) -> Event | None:
        event, step, self._time = self._open, time - self._time, time
        if not boxes:
            is_over = event and time - event.end > _PAUSE
            is_over = event and is_over and number - event.last_frame >= _PAUSE_FRAMES
            return self.finish() if is_over else None
        largest = max(boxes, key=area)
        if event is None:
            event = self._open = Event(time, time, number, number, largest, number, self._zone)
        elif area(largest) > area(event.box):
            event.box, event.box_frame = largest, number
        event.end, event.last_frame, self._seconds = time, number, self._seconds + step
        return None

    def finish(self) -> Event | None:
        event, self._open, self._seconds = self.ongoing, None, 0.0
        return event


@dataclass
class Move:
    """From the first frame that was off the view to the last before the model had the new one."""

    start: float
    end: float
    first_frame: int
    last_frame: int


class MoveFinder:
    """Takes each frame in turn, and gives a move back once it is over. A jolt is no move."""

    def __init__(self) -> None:
        self._open: Move | None = None
        self._run: tuple[float, int] | None = None  # since when the camera has been away

    def add(self, number: int, time: float, is_away: bool) -> Move | None:
        self._run = (self._run or (time, number)) if is_away else None
        if self._run is None:
            return self.finish() if self._open and number - self._open.last_frame > _REST else None
        if number - self._run[1] + 1 >= LASTING:
            self._open = self._open or Move(self._run[0], time, self._run[1], number)
            self._open.end, self._open.last_frame = time, number
        return None

    def finish(self) -> Move | None:
        move, self._open = self._open, None
        return move
