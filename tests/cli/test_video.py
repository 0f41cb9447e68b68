import csv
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
from tests.footage import RED, SQUARE, clip, noise, write_video, zero_packet
from tests.io.test_pages import write_stack
from tests.io.test_video_files import read
from torch_specrank.cli.video import output as video_output
from torch_specrank.cli.video import scan
from torch_specrank.io.video.frames import FrameSource


def write_folder(folder, frames):
    folder.mkdir()
    for number, frame in enumerate(frames, 1):
        Image.fromarray(frame).save(folder / f"{number}.png")
    (folder / "Thumbs.db").write_bytes(b"x")
    (folder / "._1.png").write_bytes(b"x")
    return folder


def masks_in(out):
    return np.stack([Image.open(path) for path in sorted((out / "masks").iterdir())]) == 255


def lines_in(out):
    return [json.loads(line) for line in (out / "boxes.jsonl").read_text().splitlines()]


def assert_complete(out, count):
    assert len(list(FrameSource(out / "video.mp4"))) == len(masks_in(out)) == count
    assert len((out / "rank.csv").read_text().splitlines()) - 1 == len(lines_in(out)) == count
    assert (out / "rank.png").exists() and (out / "events.csv").exists()
    assert torch.load(out / "model.pt")["scene.frames_seen"] == count


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_a_folder_with_truth_and_boxes(tmp_path, out, capsys):
    frames = clip(20)[:, :47, :63]
    source = write_folder(tmp_path / "in", frames)
    truth = write_folder(tmp_path / "truth", frames[..., 0] > 200)
    assert specrank("video", source, "--out", out, "--truth", truth) == 0
    assert float(re.search(r"F ([\d.]+) on 20 frames", capsys.readouterr().out)[1]) > 0.9
    assert_complete(out, 20)
    np.testing.assert_allclose(lines_in(out)[-1]["boxes"], [SQUARE], atol=1)
    assert specrank("video", out / "masks", "--out", out, "--overwrite") == 1


def test_resuming_gives_the_librarys_masks(tmp_path, out):
    first, second = (write_folder(tmp_path / str(n), clip()[n : n + 19]) for n in (0, 19))
    assert specrank("video", first, "--out", out, "--one-pass") == 0
    resumed = ("video", second, "--out", out, "--resume", out / "model.pt")
    assert specrank(*resumed[:4]) == 1 and specrank(*resumed, "--overwrite") == 0
    assert np.array_equal(masks_in(out), sr.BackgroundSubtractor()(clip())[19:])


def test_a_file_gets_a_first_look(tmp_path, out):
    source = write_video(tmp_path / "a.mp4", clip(40, slice(12)))
    assert specrank("video", source, "--out", out, "--write", "boxes") == 0
    assert [len(line["boxes"]) for line in lines_in(out)] == [1] * 12 + [0] * 28
    assert [path.name for path in out.iterdir()] == ["boxes.jsonl"]
    assert specrank("video", source, "--out", out, "--one-pass", "--write", "masks") == 0
    assert not masks_in(out)[:12].any()


def test_the_video_shows_frame_background_and_foreground(tmp_path, out):
    source = write_video(tmp_path / "a.mp4", clip(), rate=Fraction(30000, 1001))
    assert specrank("video", source, "--out", out, "--write", "video", "--one-pass") == 0
    assert FrameSource(out / "video.mp4").rate == Fraction(30000, 1001)
    panels = read(out / "video.mp4")[0][-1].reshape(48, 3, 64, 3)
    np.testing.assert_allclose(panels[16, :, 40], [RED, [100] * 3, RED], atol=15)
    np.testing.assert_allclose(panels[40, :, 9], [[100] * 3, [100] * 3, [150, 190, 200]], atol=15)


def test_times_and_the_shape_of_pixels_are_kept(tmp_path, out):
    stamps = np.r_[np.arange(15) * 200, 3000 + np.arange(15) * 40]
    source = write_video(
        tmp_path / "a.mkv",
        clip(),
        milliseconds=stamps,
        prepare=lambda stream: setattr(stream.codec_context, "sample_aspect_ratio", Fraction(2)),
    )
    for flags, expected in (((), stamps / 1000), (("--fps", 10), np.arange(30) / 10)):
        written = ("--write", "video,boxes", "--overwrite")
        assert specrank("video", source, "--out", out, *written, *flags) == 0
        np.testing.assert_allclose([line["time"] for line in lines_in(out)], expected, atol=1e-3)
        with av.open(str(out / "video.mp4")) as file:
            assert file.streams.video[0].sample_aspect_ratio == 2
            np.testing.assert_allclose([f.time for f in file.decode()], expected, atol=1e-3)


def test_events(tmp_path, out):
    frames = clip(120, [*range(20, 30), *range(35, 40), 70, *range(110, 120)])
    frames[37, 8:40, 30:50] = RED
    source = write_stack(tmp_path / "a.tif", frames)
    assert specrank("video", source, "--out", out, "--write", "events") == 0
    rows = list(csv.DictReader((out / "events.csv").read_text().splitlines()))
    assert [(row["start"], row["end"]) for row in rows] == [("0.800", "1.560"), ("4.400", "4.760")]
    first = [int(value) for value in list(rows[0].values())[2:]]
    assert first[:2] == [21, 40] and first[-1] == 38
    np.testing.assert_allclose(first[2:-1], [30, 8, 50, 40], atol=1)


def test_thermal_footage_is_found_and_shown(tmp_path, out):
    frames = clip(30, slice(20, None))[..., 0].astype(np.uint16) + 8000
    assert specrank("video", write_stack(tmp_path / "a.tif", frames), "--out", out) == 0
    np.testing.assert_allclose(lines_in(out)[-1]["boxes"], [SQUARE], atol=1)
    shown = read(out / "video.mp4")[0][-1]
    assert shown[16, 40, 0] > shown[30:, :64].mean() + 60


def test_ignore_takes_rectangles_and_pictures(tmp_path, out, capsys):
    source, picture = write_stack(tmp_path / "a.tif", clip()), np.zeros((48, 64), np.uint8)
    picture[20:] = 255
    Image.fromarray(picture).save(tmp_path / "low.jpg")
    Image.fromarray(picture[1:]).save(tmp_path / "small.png")
    command = ("video", source, "--out", out, "--write", "boxes", "--one-pass", "--ignore")
    for bad in ("70,0,90,9", "1,2,3", tmp_path / "missing.png", tmp_path / "small.png"):
        assert specrank(*command, bad) == 1
        assert "64 x 48" in capsys.readouterr().err and not out.exists()
    assert specrank(*command, "0,0,40,999", "--ignore", tmp_path / "low.jpg") == 0
    np.testing.assert_allclose(lines_in(out)[-1]["boxes"], [[40, 8, 50, 20]], atol=1)


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "mpeg4"), ("a.mkv", "libx264")])
def test_a_truncated_video_leaves_playable_results(tmp_path, out, capsys, name, codec):
    path = write_video(tmp_path / name, noise(60), codec)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert specrank("video", path, "--out", out) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert_complete(out, int(re.search(r"truncated.*after frame (\d+)", line)[1]))


def test_a_damaged_packet_is_reported(tmp_path, out, capsys):
    zero_packet(write_video(tmp_path / "a.mp4", noise(40)), 12)
    assert specrank("video", tmp_path / "a.mp4", "--out", out, "--write", "boxes") == 0
    assert "1 damaged packet " in capsys.readouterr().err and len(lines_in(out)) == 39


def test_ctrl_c_leaves_playable_results(tmp_path, out, capsys, monkeypatch):
    def interrupting(model, frames):
        signal.raise_signal(signal.SIGINT)
        return segments(model, frames)

    segments = sr.BackgroundSubtractor.segments
    monkeypatch.setattr(sr.BackgroundSubtractor, "segments", interrupting)
    assert specrank("video", write_stack(tmp_path / "a.tif", clip(200)), "--out", out) == 130
    count = int(re.search(r"after frame (\d+)", capsys.readouterr().err)[1])
    assert count < 200
    assert_complete(out, count)


def test_the_model_is_saved_on_the_way_and_a_failed_save_spares_the_old_one(
    tmp_path, out, monkeypatch
):
    save, saved = torch.save, []

    def failing_the_third_time(state, file):
        if len(saved) == 2:
            file.write(b"half a model")
            raise OSError("No space left on device")
        saved.append(int(state["scene.frames_seen"]))
        save(state, file)

    monkeypatch.setattr(scan, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(torch, "save", failing_the_third_time)
    source = write_stack(tmp_path / "a.tif", clip())
    assert specrank("video", source, "--out", out, "--write", "model") == 1
    assert saved == [8, 16] and torch.load(out / "model.pt")["scene.frames_seen"] == 16
    assert [path.name for path in out.iterdir()] == ["model.pt"]


@pytest.mark.parametrize(("name", "count"), [("boxes.jsonl", 5), ("video.mp4", 400)])
def test_a_failure_to_write_is_one_line(tmp_path, out, capfd, name, count):
    (out / name).mkdir(parents=True)
    source = write_video(tmp_path / "a.mp4", clip(count))
    assert specrank("video", source, "--out", out, "--overwrite", "--write", "boxes,video") == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "directory" in line


def test_a_long_rank_history_is_thinned(monkeypatch):
    monkeypatch.setattr(video_output, "_MOST_PLOTTED", 10)
    history = video_output.RankHistory()
    for rank in range(75):
        history.add(rank)
    assert history.ranks == list(range(0, 75, 8)) and history.last == 74


def test_the_demo(tmp_path, capsys):
    assert specrank("demo", "--out", tmp_path, "--frames", 120) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"rank (\d+)", printed) == ["0", "1"]
    assert float(re.search(r"F ([\d.]+) on", printed)[1]) > 0.9 and (tmp_path / "demo.png").exists()


@pytest.mark.parametrize("name", ["escalator", "demo"])
def test_a_real_clip(out, data, name):
    assert specrank("video", data / f"clips/{name}.avi", "--out", out, "--write", "masks") == 0
    assert 0.002 < masks_in(out).mean() < 0.3
