"""Sources that can be read only once: network streams, cameras and pipes."""

import math
import re
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ...extras import needs_extra
from ..errors import FileError
from .addresses import without_secrets
from .decoding import SEGMENTED, Decoder, Still, open_container
from .frames import FrameSource, Source

with needs_extra("vision"):
    import av
    from av.container import InputContainer

_SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "srt", "tcp", "udp")
# No "file" among them, so that a server's playlist can't read the disk.
_NETWORK = ",".join([*_SCHEMES, "rtp", "tls", "crypto", "httpproxy"])
_CAMERA_FORMATS = {"darwin": "avfoundation", "win32": "dshow"}
_UNTIMED = ("mpjpeg", "mjpeg", "h264", "hevc")  # FFmpeg would assume 25 frames a second
_PIPE_REMEDY = "pipe in Matroska or MPEG-TS, as from ffmpeg -i ... -f matroska -"
_TIMEOUT = 10.0  # seconds of silence that count as a drop
_PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)  # before each attempt to reconnect
_RECOVERED = 10.0  # seconds; a connection that lasts so long earns all the attempts again
_STALE_RELOADS = 8  # of a playlist, at two for each segment's length, that count as a drop
_REPLAYED = 120.0  # seconds; a live playlist starts up to so far before its end
# macOS opens a camera only at one of its own rates, and FFmpeg's default of 29.97 is seldom one.
_CAMERA_RATES = ("30", "25", "30000/1001", "60", "50", "60000/1001", "24", "20", "15", "10", "5")


def open_source(text: str, notify: Callable[[str], None]) -> Source:
    """What a user named. ``notify`` hears of each drop."""
    if text == "-":
        if sys.stdin.isatty():
            raise FileError("-", f"nothing is piped in; {_PIPE_REMEDY}.")
        return LiveSource(f"pipe:{sys.stdin.fileno()}", "standard input", "pipe")
    if scheme := re.match(r"(\w{2,})://", text):
        if scheme[1].lower() not in _SCHEMES:
            raise FileError(without_secrets(text), f"an address starts with {', '.join(_SCHEMES)}.")
        address = scheme[1].lower() + text[len(scheme[1]) :]
        return LiveSource(address, without_secrets(text), _NETWORK, notify, **_timeouts(address))
    path = Path(text)
    if path.is_fifo():
        return LiveSource(str(path.absolute()), text, "file")
    is_named_camera = not path.exists() and (text.isdecimal() or text.startswith("video="))
    if path.is_char_device() or is_named_camera:
        driver = _CAMERA_FORMATS.get(sys.platform, "v4l2")
        device = f"/dev/video{text}" if driver == "v4l2" and text.isdecimal() else text
        return LiveSource(device, f"camera {device}", "file", notify, format=driver)
    if not path.exists():  # it may be a mistyped address
        raise FileError(without_secrets(text), "no such file or folder.")
    return FrameSource(path)


def _timeouts(address: str) -> dict[str, Any]:
    """Over HTTP only a silent socket is a drop, since a playlist rightly waits between segments."""
    if not address.startswith("http"):
        return {"timeout": _TIMEOUT}
    limits = {"rw_timeout": round(_TIMEOUT * 1e6), "m3u8_hold_counters": _STALE_RELOADS}
    return {"settings": {name: str(limit) for name, limit in limits.items()}}


class LiveSource(Source):
    """It connects when it is read. With ``notify`` it reconnects after a drop."""

    def __init__(
        self,
        address: str,
        name: str,
        protocols: str,
        notify: Callable[[str], None] | None = None,
        **options: Any,
    ) -> None:
        self._address, self._protocols, self._options = address, protocols, options
        self._name, self._notify = name, notify
        self._last: tuple[float, float] | None = None  # a frame's time, and when it came
        self._clock = -math.inf  # the last frame's time by the source's own clock
        self._is_endless = False  # whether it has outlasted the duration that it declared
        self._closed = threading.Event()

    def close(self) -> None:
        self._closed.set()

    def _stills(self) -> Iterator[Still]:
        attempts = 0
        while True:
            began, before = time.monotonic(), self._last
            try:
                if (yield from self._connection()):
                    return
                cause = "it ended early"
            except av.error.ProtocolNotFoundError:
                scheme = self._address.partition(":")[0]
                lack = f"the FFmpeg inside PyAV was built without {scheme}"
                raise FileError(self._name, f"{lack}; {_PIPE_REMEDY}.") from None
            except av.FFmpegError as error:  # its own text would show the address
                cause = str(error.strerror)
            if self._last is None:
                remedy = "check that it is on, and its address" if self._notify else _PIPE_REMEDY
                raise FileError(self._name, f"no video could be read ({cause}); {remedy}.")
            if self._last is not before and self._last[1] - began > _RECOVERED:
                attempts = 0
            if self._notify is None or attempts == len(_PAUSES):
                raise FileError(self._name, f"the stream was lost ({cause}).")
            self._notify(f"{self._name}: {cause}; reconnecting ({attempts + 1} of {len(_PAUSES)}).")
            if self._closed.wait(_PAUSES[attempts]):
                return
            attempts += 1

    def _opened(self) -> InputContainer:
        connect = partial(open_container, self._address, self._protocols, **self._options)
        for rate in _CAMERA_RATES if self._options.get("format") == "avfoundation" else ():
            with suppress(av.FFmpegError):
                return connect(settings={"framerate": rate})
        return connect()

    def _connection(self) -> Generator[Still, None, bool]:
        """The frames of one connection, and whether they were all that there will be."""
        with self._opened() as container:
            decoder, damaged, offset = Decoder(container, self._name), self.damaged, None
            is_segmented = container.format.name in SEGMENTED
            # A file on a server has an end, and starts again from its first frame.
            has_size = (container.size or 0) > 0 and not is_segmented
            is_file = has_size or (decoder.declares_end and not self._is_endless)
            by_arrival = self._notify and not is_file and container.format.name in _UNTIMED
            for still in decoder:
                if (
                    is_file
                    and not (has_size or is_segmented)
                    and decoder.outlasts_header(still.time)
                ):
                    is_file, self._is_endless = False, True
                clock = decoder.start + still.time
                if is_segmented and offset is None and -1e-4 < self._clock - clock < _REPLAYED:
                    continue
                now = time.monotonic()
                own = now if by_arrival else still.time
                if self._last is None:
                    self.rate, self.aspect, offset = decoder.rate, decoder.aspect, -own
                elif is_file and own <= self._last[0]:
                    continue
                elif offset is None:
                    gap = max(now - self._last[1], 1 / float(self.rate))
                    offset = 0.0 if is_file else self._last[0] + gap - own
                self._last, self.damaged = (own + offset, now), damaged + decoder.damaged
                self._clock = clock
                yield still._replace(time=self._last[0])
        if self._last is None or (is_file and decoder.ended_early):
            return False
        return is_file or self._notify is None
