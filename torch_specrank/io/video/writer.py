"""Writing video, and a picture of each mask."""

from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...extras import needs_extra
from ..writing import replacing
from .pixel_formats import Planes, frame_of

with needs_extra("vision"):
    import av

_TICK = Fraction(1, 90_000)


class VideoWriter:
    """H.264 in MP4 with 4:2:0 chroma, which ordinary players open. Close it to finish the file.

    An ``endless`` one keeps no index in memory, and plays as it grows.
    """

    def __init__(
        self, path: Path, size: tuple[int, int], rate: Fraction, aspect: Fraction, endless: bool
    ) -> None:
        layout = "+frag_keyframe+empty_moov+skip_trailer" if endless else "+faststart"
        self._container = av.open(str(path.absolute()), "w", options={"movflags": layout})
        rate, (height, width) = rate.limit_denominator(1001), size
        options = {"qp": "27", "preset": "ultrafast"}  # a fifth of the time of "veryfast"
        self._stream = self._container.add_stream("libx264", rate, options=options)
        self._stream.width, self._stream.height = width, height
        self._stream.pix_fmt = "yuv420p"
        codec = self._stream.codec_context
        codec.time_base = self._stream.time_base = _TICK
        codec.sample_aspect_ratio = aspect
        codec.thread_count = 1  # more would compete with the detector for the cores
        self._duration, self._last = round(1 / rate / _TICK), -1

    def write(self, planes: Planes, seconds: float) -> None:
        frame = frame_of(planes)
        frame.pts = self._last = max(round(seconds / _TICK), self._last + 1)
        frame.time_base = _TICK
        self._encode(frame)

    def close(self) -> None:
        self._encode(None)
        self._container.close()

    def _encode(self, frame: "av.VideoFrame | None") -> None:
        for packet in self._stream.encode(frame):
            packet.duration = self._duration  # only the last frame's is not known from the next
            self._container.mux(packet)


class MaskWriter:
    """8-bit PNG files of one size. Without PNG's filters it takes a third of Pillow's time."""

    def __init__(self, size: tuple[int, ...]) -> None:
        self._codec = codec = av.CodecContext.create("png", "w")
        (codec.height, codec.width), codec.pix_fmt, codec.thread_count = size, "gray", 1
        codec.options = {"pred": "none", "compression_level": "1"}

    def write(self, path: Path, mask: NDArray[np.bool_]) -> None:
        frame = av.VideoFrame.from_numpy_buffer(mask.view(np.uint8) * np.uint8(255), format="gray")
        with replacing(path, synced=False) as file:
            file.write(bytes(self._codec.encode(frame)[0]))
