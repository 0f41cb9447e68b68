"""From an open container to upright, timed frames at their own depth."""

import errno
import struct
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from ...extras import needs_extra
from ..errors import FileError
from ..limits import check_frame_size
from ..pictures.orientation import Orientation
from .pixel_formats import Converter, Pixels

with needs_extra("vision"):
    import av
    from av.container import InputContainer

DEFAULT_RATE = Fraction(25)
SEGMENTED = ("hls", "dash")
_MOST_FAILURES = 32  # in a row, of the demuxer
_SLACK = 0.5  # seconds by which a header's duration may be off
_POLL, _PATIENCE = 0.002, 10.0  # seconds, for a camera that says "try again"


class Still(NamedTuple):
    """A frame whose pixels are made only if they are wanted."""

    pixels: Callable[[], Pixels]
    time: float  # in seconds
    origin: Path | str


def open_container(
    address: str, protocols: str, settings: dict[str, str] | None = None, **options: Any
) -> InputContainer:
    """A playlist may lead only to ``protocols``, so that a local one can't fetch anything.

    ``settings`` are for FFmpeg's demuxer, and ``options`` for ``av.open``.
    """
    # As plain options, these would reach each stream too, and crash PyAV 14 on an FLV file.
    own = {"protocol_whitelist": protocols, "rtsp_flags": "prefer_tcp", **(settings or {})}
    container = av.open(address, "r", container_options=own, metadata_errors="ignore", **options)
    return cast(InputContainer, container)


def _orientation_of(frame: "av.VideoFrame") -> Orientation:
    """From the display matrix, which holds mirroring as well as turns."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return Orientation()
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))
    down, across = (b, c) if abs(b) > abs(a) else (d, a)
    return Orientation(abs(b) > abs(a), -1 if down < 0 else 1, -1 if across < 0 else 1)


class Decoder:
    """Iterates once over the video in a container. Times count from its first frame.

    Attributes:
        aspect: an upright pixel's width over its height, once a frame has come.
        damaged: how many packets were skipped, or decoded with errors.
        start: the time of the first frame by the source's own clock, once it has come.
    """

    def __init__(self, container: InputContainer, name: Path | str) -> None:
        cover = av.stream.Disposition.attached_pic
        videos = [stream for stream in container.streams.video if not stream.disposition & cover]
        # FFmpeg would render a text file as a video of a terminal.
        if not videos or container.format.name == "tty":
            raise FileError(name, "it holds no video.")
        self._container, self._stream, self._name = container, videos[0], name
        if self._stream.codec_context is None:
            raise FileError(name, "FFmpeg has no decoder for this video; convert it to H.264.")
        check_frame_size(name, self._stream.codec_context.width, self._stream.codec_context.height)
        self.rate = Fraction(self._stream.average_rate or self._stream.guessed_rate or DEFAULT_RATE)
        self.seconds = (container.duration or 0) / av.time_base
        self.length = self._stream.frames or round(self.seconds * self.rate) or None
        # A fragmented MP4 lists no frames, and gets the duration of the fragments read so far.
        self.declares_end = self.seconds > 0 and (
            self._stream.frames > 0 or "mp4" not in container.format.name
        )
        self.aspect, self.damaged, self.start = Fraction(1), 0, 0.0
        _skip_other_renditions(container, self._stream)
        self._end, self._ends_in_damage, self._converter = 0.0, False, Converter()

    @property
    def ended_early(self) -> bool:
        """Whether the last packet was broken, or every track ended before the header said."""
        return self._ends_in_damage or self._end < self.seconds - max(_SLACK, 2 / float(self.rate))

    def outlasts_header(self, seconds: float) -> bool:
        return seconds > self.seconds + _SLACK

    def __iter__(self) -> Iterator[Still]:
        orientation, last, offset = None, -1 / float(self.rate), None
        # AVI has no presentation times, and FFmpeg's guesses come out of order.
        by_decoding = self._container.format.name == "avi"
        for frame in self._frames():
            check_frame_size(self._name, frame.width, frame.height)
            if orientation is None:
                orientation = _orientation_of(frame)
                aspect = Fraction(self._stream.sample_aspect_ratio or 1)
                self.aspect = 1 / aspect if orientation.transposed else aspect
            stamp, following = frame.dts if by_decoding else frame.pts, last + 1 / float(self.rate)
            if stamp is not None and self._stream.time_base:
                seconds = float(stamp * self._stream.time_base)
                self.start = seconds if offset is None else self.start
                if offset is None or seconds + offset <= last:  # clocks restart in joined files
                    offset = following - seconds
                following = seconds + offset
            last = following
            yield Still(partial(self._pixels, frame, orientation), last, self._name)

    def _pixels(self, frame: "av.VideoFrame", orientation: Orientation) -> Pixels:
        try:
            return orientation.upright(self._converter.rgb(frame))
        except av.FFmpegError as error:
            reason = f"its {frame.format.name} pixels can't be converted ({error.strerror})."
            raise FileError(self._name, reason) from None

    def _frames(self) -> Iterator["av.VideoFrame"]:
        for packet in self._packets():
            if packet.size and packet.pts is not None and packet.time_base:
                end = (packet.pts + (packet.duration or 0)) * float(packet.time_base)
                self._end, self._ends_in_damage = max(self._end, end), packet.is_corrupt
            if packet.stream.index != self._stream.index:
                continue
            try:
                frames = self._stream.decode(packet)
                is_damaged = packet.is_corrupt or any(frame.is_corrupt for frame in frames)
            except av.FFmpegError:
                frames, is_damaged = [], True
            self.damaged += is_damaged
            self._ends_in_damage = is_damaged or (self._ends_in_damage and not packet.size)
            yield from frames

    def _packets(self) -> Iterator["av.Packet[Any]"]:
        failures, heard_at = 0, time.monotonic()
        while True:
            try:
                for packet in self._container.demux():
                    failures = 0
                    yield packet
                    heard_at = time.monotonic()
                return
            except av.FFmpegError as error:
                if error.errno == errno.EAGAIN and time.monotonic() - heard_at < _PATIENCE:
                    time.sleep(_POLL)  # macOS says so whenever the next frame is not ready
                    continue
                if not isinstance(error, av.InvalidDataError) or failures == _MOST_FAILURES:
                    flush = av.Packet()  # the decoder still holds the last few frames
                    flush.stream = self._stream
                    yield flush
                    raise
                self.damaged, failures = self.damaged + (not failures), failures + 1


def _skip_other_renditions(container: InputContainer, wanted: "av.VideoStream") -> None:
    """FFmpeg fetches every rendition of a playlist, unless all its streams are discarded."""
    if container.format.name not in SEGMENTED or not hasattr(av.stream, "Discard"):
        return
    for stream in container.streams:
        rates = [each.metadata.get("variant_bitrate") for each in (stream, wanted)]
        if stream.index != wanted.index and (stream.type == "video" or rates[0] != rates[1]):
            stream.discard = av.stream.Discard.all
