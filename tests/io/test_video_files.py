import struct
from fractions import Fraction

import av
import numpy as np
import pytest

from tests.footage import clip, noise, write_video, zero_packet
from torch_specrank.io.errors import FileError
from torch_specrank.io.video.frames import FrameSource

KINDS = {
    "front.mp4": {"movflags": "+faststart"},
    "back.mp4": {},
    "fragments.mp4": {"movflags": "+frag_keyframe+empty_moov"},
    "a.mov": {"codec": "mpeg4"},
    "a.mkv": {},
    "live.mkv": {"live": "1"},
    "a.avi": {"codec": "mpeg4"},
    "h264.avi": {},
    "a.ts": {},
    "a.flv": {},
    "a.wmv": {"codec": "wmv2"},
}


def read(path):
    pixels, times = zip(*FrameSource(path).timed(), strict=True)
    return np.stack(pixels), np.array(times)


@pytest.mark.parametrize("seconds", [0, 0.5, 4])
@pytest.mark.parametrize("name", KINDS)
def test_an_intact_file_is_whole_and_a_cut_one_is_truncated(tmp_path, name, seconds):
    # With AAC's delay, the writer of an AVI shows the first frame twice as long.
    audio = seconds and ("pcm_s16le" if name.endswith("avi") else "aac", seconds)
    path = write_video(tmp_path / name, noise(40), audio=audio, **KINDS[name])
    np.testing.assert_allclose(read(path)[1], np.arange(40) / 25, atol=2e-3)
    content = path.read_bytes()
    for share in (0.21, 0.5, 0.83, 0.98):
        path.write_bytes(content[: int(share * len(content)) | 1])
        with pytest.raises(FileError, match="truncated"):
            read(path)


@pytest.mark.parametrize("name", ["front.mp4", "back.mp4", "a.mkv", "a.avi"])
@pytest.mark.parametrize("extra", [bytes(1000), b"a note from the camera", b"\n"])
def test_bytes_after_the_end_are_no_fault(tmp_path, name, extra):
    path = write_video(tmp_path / name, clip(), **KINDS[name])
    path.write_bytes(path.read_bytes() + extra)
    assert len(read(path)[0]) == 30


def test_an_edit_list_is_no_cut(tmp_path):
    path = write_video(tmp_path / "a.mp4", clip(100))
    content = bytearray(path.read_bytes())
    at = content.rindex(b"elst") + 12
    struct.pack_into(">I", content, at, struct.unpack_from(">I", content, at)[0] // 2)
    path.write_bytes(content)
    assert len(read(path)[0]) == 50


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.ts", "a.flv"])
def test_times_are_kept_and_count_from_the_first_frame(tmp_path, name):
    stamps = np.r_[np.arange(10) * 200, 5000 + np.arange(10) * 40]
    path = write_video(tmp_path / name, clip(20), milliseconds=10_000 + stamps)
    np.testing.assert_allclose(read(path)[1], stamps / 1000, atol=1e-3)


def test_time_goes_on_where_a_clock_restarts_or_is_missing(tmp_path):
    joined = write_video(tmp_path / "a.ts", clip(20))
    joined.write_bytes(joined.read_bytes() * 2)
    for path in (joined, write_video(tmp_path / "a.h264", clip(40))):
        np.testing.assert_allclose(read(path)[1], np.arange(40) / 25, atol=1e-3)


@pytest.mark.parametrize("indices", [[12], [3, 25], [39]])
def test_damaged_packets_are_skipped_and_counted(tmp_path, indices):
    path = write_video(tmp_path / "a.mp4", noise(40))
    for index in indices:
        zero_packet(path, index)
    source = FrameSource(path)
    assert len(list(source)) == 40 - len(indices) and source.damaged == len(indices)


@pytest.mark.skipif(
    not hasattr(av.VideoStream, "set_display_rotation"), reason="this PyAV can't write a turn"
)
@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_turns_mirroring_and_the_shape_of_pixels(tmp_path, turns, mirrored):
    def prepare(stream):
        stream.set_display_rotation(90 * turns, hflip=mirrored)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    source = FrameSource(write_video(tmp_path / "a.mp4", clip(), prepare=prepare))
    expected = np.rot90(clip()[-1], turns)
    expected = expected[:, ::-1] if mirrored else expected
    assert np.abs(list(source.timed())[-1].pixels - expected.astype(int)).mean() < 8
    assert source.aspect == (Fraction(3, 4) if turns % 2 else Fraction(4, 3))


@pytest.mark.parametrize(
    "tags",
    [
        {"color_trc": 16, "color_primaries": 9, "colorspace": 9},
        {"color_trc": 3, "color_primaries": 3},
        {"color_trc": 9},
        {"colorspace": 8},
        {"colorspace": 10},
        {"colorspace": 3},
    ],
)
def test_odd_tags(tmp_path, tags):
    def prepare(stream):
        stream.container.metadata["title"] = stream.metadata["title"] = "CamXra"
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)

    path = write_video(tmp_path / "a.mkv", clip(), prepare=prepare)
    path.write_bytes(path.read_bytes().replace(b"CamXra", b"Cam\xe9ra"))
    assert np.abs(read(path)[0] - clip().astype(int)).mean() < 10


@pytest.mark.parametrize("layout", ["gray16le", "gbrp16le", "yuv420p10le"])
def test_deep_video_keeps_its_depth(tmp_path, layout):
    grey = (8000 + np.arange(64, dtype=np.uint16) * 8) * np.ones((3, 48, 1), np.uint16)
    frames = grey if layout == "gray16le" else grey[..., None].repeat(3, 3)
    path = write_video(
        tmp_path / "a.mkv",
        frames,
        "ffv1",
        prepare=lambda stream: setattr(stream, "pix_fmt", layout),
    )
    pixels = read(path)[0]
    assert pixels.dtype == np.uint16 and len(np.unique(pixels[..., 1])) >= 7
    np.testing.assert_allclose(pixels[..., 1], grey, atol=100 if "10" in layout else 0)


def test_a_glance_is_spread_over_its_reach_and_outlives_a_cut(tmp_path):
    frames = np.arange(0, 200, 2, dtype=np.uint8)[:, None, None, None] + 0 * noise(100)
    path = write_video(tmp_path / "a.avi", frames, "mpeg4")
    seen = [pixels.mean() for pixels in FrameSource(path).glance(5, 50)]
    np.testing.assert_allclose(seen, [0, 20, 40, 60, 80], atol=3)
    write_video(path, noise(100), "mpeg4").write_bytes(path.read_bytes()[:40_000])
    assert 0 < len(list(FrameSource(path).glance(100, 100))) < 100


def test_what_is_no_video(tmp_path):
    (tmp_path / "notes.txt").write_text("some notes\n" * 100)
    (tmp_path / "a.mp4").write_bytes(noise(1).tobytes())
    with av.open(str(tmp_path / "a.wav"), "w") as file:
        file.add_stream("pcm_s16le", 8000)
        file.start_encoding()
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match=r"no video|not a readable video"):
            read(path)
