"""Recordings: video files, TIFF stacks and folders of frames, read as streams."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ...extras import needs_extra
from ..errors import FileError, require_file
from ..pictures.files import list_images
from ..pictures.tiffs import is_tiff
from ..truncation import TRUNCATED, is_cut
from .decoding import DEFAULT_RATE, Decoder, Still, open_container
from .pages import Pages
from .pixel_formats import Pixels

with needs_extra("vision"):
    import av

if TYPE_CHECKING:
    from torch import Tensor


class Frame(NamedTuple):
    pixels: Pixels
    time: float  # in seconds from the first frame


class Source(ABC):
    """Upright frames of one size. What can't be read raises :class:`FileError` where it is met.

    Attributes:
        rate: frames a second, on average.
        length: about how many frames there are, if that is known.
        aspect: a pixel's width over its height, once a frame has come.
        damaged: how many packets could not be decoded, or only with errors.
    """

    rate, aspect, damaged = DEFAULT_RATE, Fraction(1), 0
    length: int | None = None

    def __iter__(self) -> Iterator["Tensor"]:
        """Tensors ``(3, H, W)`` in uint8, uint16 or float32."""
        import torch  # the command starts to decode before torch has loaded

        return (torch.from_numpy(frame.pixels).permute(2, 0, 1) for frame in self.timed())

    def timed(self) -> Iterator[Frame]:
        return _of_one_size(self._stills())

    def close(self) -> None:  # noqa: B027
        """Give up waiting for more, from any thread."""

    @abstractmethod
    def _stills(self) -> Iterator[Still]: ...


def _of_one_size(stills: Iterable[Still]) -> Iterator[Frame]:
    size = None
    for still in stills:
        pixels = still.pixels()
        size = size or pixels.shape
        if pixels.shape != size:
            sizes = [f"{shape[1]} x {shape[0]}" for shape in (pixels.shape, size)]
            raise FileError(still.origin, "a frame of {} follows frames of {}.".format(*sizes))
        yield Frame(pixels, still.time)


class FrameSource(Source):
    """A recording on disk, which can be read any number of times."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        self.path, self._pictures = path, None
        if path.is_dir() or is_tiff(path):
            files = list_images(path) if path.is_dir() else [path]
            if not files:
                raise FileError(path, "the folder holds no pictures (PNG, JPEG, BMP, PGM, TIFF).")
            self._pictures = Pages(files)
            self.length = self._pictures.estimated_length()
            return
        self._is_cut = is_cut(path)
        with self._decoder() as decoder:
            self.rate, self.length = decoder.rate, decoder.length

    def glance(self, count: int, reach: int) -> Iterator[Pixels]:
        """About ``count`` frames spread over the first ``reach``. A later fault just ends them."""
        stride = -(-min(self.length or 1, reach) // count)
        frames = _of_one_size(islice(self._stills(), 0, reach, stride))
        yield next(frames).pixels
        with suppress(FileError):
            yield from (frame.pixels for frame in frames)

    @contextmanager
    def _decoder(self) -> Iterator[Decoder]:
        """A cut file fails in many ways, and each is reported as the cut."""
        fault = "not a readable video"
        try:
            with open_container(str(self.path.absolute()), "file") as container:
                decoder, fault = Decoder(container, self.path), "the video is damaged"
                yield decoder
        except (av.FFmpegError, FileError) as error:
            if self._is_cut:
                raise FileError(self.path, TRUNCATED) from error
            if isinstance(error, FileError):
                raise
            raise FileError(self.path, f"{fault} ({error.strerror}).") from error

    def _stills(self) -> Iterator[Still]:
        if self._pictures is not None:
            yield from self._pictures.stills(self.rate)
            return
        still = None
        with self._decoder() as decoder:
            for still in decoder:
                self.aspect, self.damaged = decoder.aspect, decoder.damaged
                yield still
            self.damaged = decoder.damaged
        if decoder.ended_early if self._is_cut is None else self._is_cut:
            raise FileError(self.path, TRUNCATED)
        if still is None:
            raise FileError(self.path, "the video holds no frames that can be decoded.")
