"""From masks to boxes, and from those to stretches of motion; and the camera's own moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

#: ``[left, top, right, bottom]``; right and bottom lie outside it.
Box = list[int]

_SMALLEST_BOX = 2e-4  # as a share of the frame
_NEIGHBOURS = np.ones((3, 3), bool)
_PAUSE, _PAUSE_FRAMES = 0.5, 3  # an event ends after a pause of both these seconds and frames
_FLICKER = 0.1  # seconds; a shorter event is dropped
#: A camera that is not back after so many frames has moved, and the model starts anew.
LASTING = 16
_REST = 50  # frames; a slow zoom shows only now and then, and is still one move


def bounding_boxes(mask: NDArray[Any]) -> list[Box]:
    """The box of each connected region that is more than a speck."""
    boxes = []
    # Labelling is slow, and most of a mask is empty, so it goes by bands of rows.
    bands = np.flatnonzero(np.diff(mask.any(1), prepend=False, append=False))
    for top, bottom in bands.reshape(-1, 2).tolist():
        left, right = np.flatnonzero(mask[top:bottom].any(0))[[0, -1]].tolist()
        labels, count = scipy.ndimage.label(mask[top:bottom, left : right + 1], _NEIGHBOURS)
        for y, x in scipy.ndimage.find_objects(labels, count):
            boxes.append([left + x.start, top + y.start, left + x.stop, top + y.stop])
    return [box for box in boxes if _area(box) >= _SMALLEST_BOX * mask.size]


def _area(box: Box) -> int:
    return (box[2] - box[0]) * (box[3] - box[1])


@dataclass
class Event:
    """Times and numbers are those of its first and last frame with a box."""

    start: float
    end: float
    first_frame: int
    last_frame: int
    box: Box
    box_frame: int


class EventFinder:
    """Takes each frame's boxes in turn, and gives an event back once it is over."""

    def __init__(self) -> None:
        self._open: Event | None = None
        self._seconds = self._time = 0.0  # of motion in the open event; of the last frame

    def add(self, number: int, time: float, boxes: list[Box]) -> Event | None:
        event, step, self._time = self._open, time - self._time, time
        if not boxes:
            is_over = event and time - event.end > _PAUSE
            is_over = event and is_over and number - event.last_frame >= _PAUSE_FRAMES
            return self.finish() if is_over else None
        largest = max(boxes, key=_area)
        if event is None:
            event = self._open = Event(time, time, number, number, largest, number)
        elif _area(largest) > _area(event.box):
            event.box, event.box_frame = largest, number
        event.end, event.last_frame, self._seconds = time, number, self._seconds + step
        return None

    def finish(self) -> Event | None:
        event = self._open if self._seconds >= _FLICKER else None
        self._open, self._seconds = None, 0.0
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
