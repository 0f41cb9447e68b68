"""Video files and folders of frames, read and written as streams."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ..extras import needs_extra
from .errors import FileError, require_file
from .images import list_images, read_image

with needs_extra("vision"):
    import av

DEFAULT_RATE = Fraction(25)


def _open(path: Path) -> "av.container.InputContainer":
    # A playlist must not make us fetch anything.
    return av.open(str(path.absolute()), options={"protocol_whitelist": "file"})


class FrameSource:
    """Upright uint8 frames ``(3, H, W)``. Damage raises :class:`FileError` where it is met.

    Attributes:
        rate: frames a second.
        length: the number of frames that the source announces, if it does.
    """

    def __init__(self, path: Path) -> None:
        require_file(path)
        self.path, self.rate = path, DEFAULT_RATE
        self.length: int | None
        if path.is_dir():
            self._files = list_images(path)
            self.length = len(self._files)
            if not self._files:
                raise FileError(path, "the folder holds no pictures (PNG, JPEG, BMP, PGM, TIFF).")
            return
        try:
            with _open(path) as container:
                # FFmpeg would render a text file as a video of a terminal.
                if not container.streams.video or container.format.name == "tty":
                    raise FileError(path, "the file holds no video.")
                stream = container.streams.video[0]
                self.rate = stream.average_rate or stream.guessed_rate or DEFAULT_RATE
                self.length = stream.frames or None
                self._seconds = None
                if len(container.streams) == 1 and container.duration:
                    self._seconds = container.duration / av.time_base
        except av.FFmpegError as error:
            raise FileError(path, f"not a readable video ({error.strerror}).") from error

    def __iter__(self) -> Iterator[Tensor]:
        size = None
        for name, frame in self._from_folder() if self.path.is_dir() else self._from_video():
            size = size or frame.shape
            if frame.shape != size:
                sizes = [f"{shape[2]} x {shape[1]}" for shape in (frame.shape, size)]
                raise FileError(name, "a frame of {} follows frames of {}.".format(*sizes))
            yield frame

    def _from_folder(self) -> Iterator[tuple[Path, Tensor]]:
        return ((path, read_image(path)) for path in self._files)

    def _from_video(self) -> Iterator[tuple[Path, Tensor]]:
        packets, first, last = 0, None, 0.0
        try:
            with _open(self.path) as container:
                for packet in container.demux(container.streams.video[0]):
                    packets += packet.size > 0
                    for frame in packet.decode():
                        last = max(last, frame.time or 0.0)
                        first = last if first is None else first
                        pixels = torch.from_numpy(frame.to_ndarray(format="rgb24"))
                        turns = round(frame.rotation / 90) % 4
                        yield self.path, (pixels.rot90(turns) if turns else pixels).permute(2, 0, 1)
        except av.FFmpegError as error:
            raise FileError(self.path, f"the video is damaged ({error.strerror}).") from error
        if first is None:
            raise FileError(self.path, "the video holds no frames.")
        # A cut file often just ends. Dropped frames lower the count too, but not the duration.
        if self.length:
            cut = max(packets, (last - first) * self.rate + 1) < self.length - 1.5
        else:
            cut = self._seconds is not None and last - first + 1 / self.rate < self._seconds - 0.5
        if cut:
            raise FileError(self.path, "the file is truncated: it ends before its header says.")


class VideoWriter:
    """H.264 in MP4 with 4:2:0 chroma, which ordinary players open. Close it to finish the file."""

    def __init__(self, path: Path, rate: Fraction, height: int, width: int) -> None:
        self._container = av.open(str(path.absolute()), "w", options={"movflags": "+faststart"})
        options = {"crf": "21", "preset": "veryfast"}
        rate = rate.limit_denominator(1001)
        self._stream = self._container.add_stream("libx264", rate, options=options)
        self._padding = (0, width % 2, 0, height % 2)  # 4:2:0 needs even sides
        self._stream.width, self._stream.height = width + width % 2, height + height % 2
        self._stream.pix_fmt = "yuv420p"
        self._stream.thread_count = 1  # more would compete with the detector for the cores

    def write(self, frame: Tensor) -> None:
        pixels = F.pad(frame, self._padding).permute(1, 2, 0).contiguous().cpu().numpy()
        self._container.mux(self._stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))

    def close(self) -> None:
        self._container.mux(self._stream.encode())
        self._container.close()
