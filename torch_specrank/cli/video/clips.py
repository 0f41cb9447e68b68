"""A short video of each event, with a little before and after it."""

from collections import deque
from pathlib import Path

from ...io.video.pixel_formats import Converter, Pixels, Planes
from ...io.video.writer import VideoWriter
from ...video.events import Event
from .writer import Destination

MARGIN = 2.0  # seconds
_UNTIL_SURE = 1.0  # seconds more that are held, for the time in which an event may be a flicker
_MOST_HELD = 2**29  # bytes


def clip_name(event: Event) -> str:
    return f"clips/{event.first_frame:06d}{'_' * bool(event.zone)}{event.zone}.mp4"


class Clips:
    """Takes each frame in turn, with the events that are going on. Close it to finish the files."""

    def __init__(self, destination: Destination) -> None:
        self._to, self._converter = destination, Converter()
        height, width = (max(side - side % 2, 2) for side in destination.size)
        self._size = height, width
        self._held = deque[tuple[Planes, float]](
            maxlen=max(2 * _MOST_HELD // (3 * height * width), 2)
        )
        self._open: dict[Path, tuple[VideoWriter, Event, float]] = {}

    def write(self, frame: Pixels, time: float, events: list[Event]) -> None:
        planes = [plane.copy() for plane in self._converter.yuv(frame, self._size)]
        for event in events:
            if (path := self._to.folder / clip_name(event)) not in self._open:
                self._begin(path, event, time)
        for path, (video, event, start) in list(self._open.items()):
            if time - event.end <= MARGIN + 1e-6 or any(event is other for other in events):
                video.write(planes, time - start)
            else:
                self._open.pop(path)[0].close()
        self._held.append((planes, time))
        while len(self._held) > 2 and time - self._held[0][1] > MARGIN + _UNTIL_SURE:
            self._held.popleft()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][0].close()

    def _begin(self, path: Path, event: Event, time: float) -> None:
        earlier = [pair for pair in self._held if pair[1] >= event.start - MARGIN - 1e-6]
        start = earlier[0][1] if earlier else time
        video = VideoWriter(path, self._size, self._to.rate, self._to.aspect, self._to.endless)
        self._open[path] = video, event, start
        for planes, when in earlier:
            video.write(planes, when - start)
