import json
import re
import signal
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

import torch_specrank as sr
from tests.cli.test_matrix_commands import specrank
from torch_specrank.cli import video_output
from torch_specrank.io.frames import FrameSource
from torch_specrank.io.images import read_image, write_image


def clip(count=30):
    """Frames ``(count, 3, 48, 64)`` in which a red square appears at the tenth."""
    frames = torch.randint(90, 110, (1, 3, 48, 64), dtype=torch.uint8).repeat(count, 1, 1, 1)
    frames[9:, :, 8:24, 30:50] = torch.tensor([230, 20, 20], dtype=torch.uint8)[:, None, None]
    return frames


def write_video(path, frames, rate=30, rotation=0, codec="libx264"):
    options = {"movflags": "+faststart"} if path.suffix == ".mp4" else {}
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate)
        stream.width, stream.height = frames.shape[3], frames.shape[2]
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.permute(1, 2, 0).numpy())))
        container.mux(stream.encode())


def write_folder(folder, frames):
    folder.mkdir()
    for number, frame in enumerate(frames, 1):
        write_image(folder / f"{number}.png", frame)
    (folder / "Thumbs.db").write_bytes(b"x")
    (folder / "._1.png").write_bytes(b"x")


def masks_in(folder):
    return torch.cat(
        [read_image(path, grey=True) > 0 for path in sorted((folder / "masks").iterdir())]
    )


def assert_complete(out, count):
    assert len(list(FrameSource(out / "video.mp4"))) == len(masks_in(out)) == count
    assert len((out / "rank.csv").read_text().splitlines()) == count + 1
    assert len((out / "boxes.jsonl").read_text().splitlines()) == count
    assert (out / "rank.png").exists() and (out / "model.pt").exists()


def test_a_folder_with_truth_boxes_and_resuming(tmp_path, capsys):
    frames = clip()[..., :47, :63]
    write_folder(tmp_path / "first", frames[:20])
    write_folder(tmp_path / "second", frames[20:])
    write_folder(tmp_path / "truth", frames[:20, 0] > 200)
    out = tmp_path / "out"
    assert specrank("video", tmp_path / "first", "--out", out, "--truth", tmp_path / "truth") == 0
    assert float(re.search(r"F ([\d.]+) on 20 frames", capsys.readouterr().out)[1]) > 0.9
    assert_complete(out, 20)
    (box,) = json.loads((out / "boxes.jsonl").read_text().splitlines()[-1])["boxes"]
    np.testing.assert_allclose(box, [30, 8, 50, 24], atol=1)
    resumed = ("video", tmp_path / "second", "--out", out, "--resume", out / "model.pt")
    assert specrank(*resumed) == 1 and specrank(*resumed, "--overwrite") == 0
    assert torch.equal(masks_in(out), sr.BackgroundSubtractor()(frames)[20:])
    assert specrank("video", out / "masks", "--out", out, "--overwrite") == 1


def test_frame_rate_and_rotation(tmp_path):
    write_video(tmp_path / "phone.mp4", clip(), Fraction(30000, 1001), rotation=-90)
    assert specrank("video", tmp_path / "phone.mp4", "--out", tmp_path / "out") == 0
    assert FrameSource(tmp_path / "out/video.mp4").rate == Fraction(30000, 1001)
    clockwise = (clip()[-1, 0] > 200).rot90(-1)
    assert (masks_in(tmp_path / "out")[-1] != clockwise).float().mean() < 0.06


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.avi", "mpeg4"), ("a.mkv", "mpeg4")]
)
def test_a_truncated_video_leaves_playable_results(tmp_path, capsys, name, codec):
    path = tmp_path / name
    write_video(path, torch.randint(256, (60, 3, 48, 64), dtype=torch.uint8), codec=codec)
    assert len(list(FrameSource(path))) == 60
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert specrank("video", path, "--out", tmp_path / "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert_complete(tmp_path / "out", int(re.search(r"after frame (\d+)", line)[1]))


def test_ctrl_c_leaves_playable_results(tmp_path, capsys, monkeypatch):
    def interrupting(mask):
        if mask.any():
            signal.raise_signal(signal.SIGINT)
        return []

    monkeypatch.setattr(video_output, "bounding_boxes", interrupting)
    write_folder(tmp_path / "frames", clip())
    assert specrank("video", tmp_path / "frames", "--out", tmp_path / "out") == 130
    assert "after frame 10" in capsys.readouterr().err
    assert_complete(tmp_path / "out", 10)


def test_the_demo(tmp_path, capsys):
    assert specrank("demo", "--out", tmp_path, "--frames", 120) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"rank (\d+)", printed) == ["0", "1"]
    assert float(re.search(r"F ([\d.]+) on", printed)[1]) > 0.9 and (tmp_path / "demo.png").exists()


def test_a_real_clip(tmp_path, data):
    assert specrank("video", data / "clips/escalator.avi", "--out", tmp_path) == 0
    assert 0.002 < masks_in(tmp_path).float().mean() < 0.3


def test_faces_in_mixed_formats_sizes_and_orientations(tmp_path, capsys):
    for person in range(5):
        (tmp_path / f"in/p{person}").mkdir(parents=True)
        face = Image.fromarray(torch.randint(256, (6, 5), dtype=torch.uint8).numpy()).resize(
            (30, 36)
        )
        folder = tmp_path / f"in/p{person}"
        face.save(folder / "0.pgm")
        face.resize((60, 72)).convert("RGB").save(folder / "1.BMP")
        Image.fromarray(np.asarray(face).astype(np.uint16) * 257).save(folder / "2.png")
        exif = Image.Exif()
        exif[274] = 6  # to be shown turned clockwise
        face.rotate(90, expand=True).save(folder / "3.jpg", exif=exif)
    assert specrank("faces", tmp_path / "in", "--out", tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert "accuracy: 100.0% (10 of 10)" in printed.out and "resized 5 of 20" in printed.err
    assert Image.open(tmp_path / "out/mean.png").size == (30, 36)
    assert all(
        (tmp_path / "out" / name).exists() for name in ("eigenfaces.png", "reconstructions.png")
    )
