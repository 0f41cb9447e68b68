"""Small videos for the tests of the readers and the command."""

from fractions import Fraction

import av
import numpy as np

SQUARE = [30, 8, 50, 24]
RED = (230, 20, 20)


def clip(count=30, shown=slice(9, None)):
    """Frames ``(count, 48, 64, 3)``, of which those ``shown`` have a red square."""
    frames = np.random.default_rng(0).integers(90, 110, (1, 48, 64, 3), np.uint8).repeat(count, 0)
    frames[shown, 8:24, 30:50] = RED
    return frames


def noise(count):
    return np.random.default_rng(0).integers(256, size=(count, 48, 64, 3), dtype=np.uint8)


def write_video(
    target,
    frames,
    codec="libx264",
    rate=25,
    *,
    milliseconds=None,
    audio=None,
    prepare=None,
    format=None,
    **options,
):
    """``audio`` is a codec and its seconds. ``prepare`` gets the stream, ``options`` the muxer."""
    with av.open(target if hasattr(target, "write") else str(target), "w", format, options) as file:
        stream = file.add_stream(codec, rate, options={"g": "10"})
        stream.height, stream.width = frames.shape[1:3]
        if milliseconds is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        if audio:
            track = file.add_stream(audio[0], 44100, layout="mono")
            silence = np.zeros((1, int(44100 * audio[1])), np.int16)
            sound = av.AudioFrame.from_ndarray(silence, format="s16", layout="mono")
            sound.sample_rate, sound.pts = 44100, 0
            file.mux([*track.encode(sound), *track.encode()])
        layouts = {"uint8": "rgb24", "uint16": "rgb48le" if frames.ndim == 4 else "gray16le"}
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, format=layouts[frames.dtype.name])
            frame.pts = index
            if milliseconds is not None:
                frame.pts, frame.time_base = int(milliseconds[index]), Fraction(1, 1000)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return target


def zero_packet(path, index):
    with av.open(str(path)) as file:
        start, size = [(packet.pos, packet.size) for packet in file.demux(video=0)][index]
    content = bytearray(path.read_bytes())
    content[start : start + size] = bytes(size)
    path.write_bytes(content)
