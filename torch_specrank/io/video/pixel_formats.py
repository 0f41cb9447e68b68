"""FFmpeg's conversions between pixel formats."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...extras import needs_extra

with needs_extra("vision"):
    import av
    from av.video.reformatter import VideoReformatter

#: ``(H, W, 3)``, in uint8, uint16 or float32.
Pixels = NDArray[Any]
#: Y, and U and V at half its height and width.
Planes = list[NDArray[np.uint8]]

_UNSPECIFIED = 2
# Matrices that the converter refuses, and the nearest that it takes: YCgCo, then those of BT.2020.
_RARE_MATRICES = {8: _UNSPECIFIED, **dict.fromkeys(range(10, 18), 9)}
# PyAV 17 brought threads, which cost more than they gain, and a converter that reads colour tags.
_IS_RECENT = int(av.__version__.split(".")[0]) >= 17
_OPTIONS: dict[str, Any] = {"threads": 1} if _IS_RECENT else {}


class Converter:
    """Keep one for a whole video: setting it up takes longer than a small frame does."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def rgb(self, frame: "av.VideoFrame") -> Pixels:
        """In 8 bits, or in 16 if the frame has more than 8."""
        if _IS_RECENT:  # colours stay as they are stored; it would refuse some of these tags
            frame.color_trc = frame.color_primaries = _UNSPECIFIED
        if frame.colorspace in _RARE_MATRICES:
            frame.colorspace = _RARE_MATRICES[frame.colorspace]
        components = frame.format.components
        deep = "rgb48le" if len(components) > 1 else "gray16le"
        target = deep if components[0].bits > 8 else "rgb24"
        pixels = self._reformatter.reformat(frame, format=target, **_OPTIONS).to_ndarray()
        return pixels if pixels.ndim == 3 else pixels[..., None].repeat(3, 2)

    def yuv(self, pixels: Pixels, size: tuple[int, int]) -> Planes:
        """From contiguous uint8 RGB, resized to an even ``size``."""
        frame = av.VideoFrame.from_numpy_buffer(pixels, format="rgb24")
        frame = self._reformatter.reformat(
            frame, size[1], size[0], "yuv420p", interpolation="AREA", **_OPTIONS
        )
        return [
            np.frombuffer(cast(bytes, plane), np.uint8).reshape(plane.height, -1)[:, : plane.width]
            for plane in frame.planes
        ]


def frame_of(planes: Planes) -> "av.VideoFrame":
    stacked = np.concatenate(planes, axis=None).reshape(-1, planes[0].shape[1])
    return av.VideoFrame.from_numpy_buffer(stacked, format="yuv420p")
