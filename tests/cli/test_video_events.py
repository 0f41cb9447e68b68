"""Events, zones, clips, resuming, and several sources."""

import csv
import os
import signal
import threading

import numpy as np
import pytest

from tests.cli.test_matrix_commands import specrank
from tests.cli.test_video import lines_in, masks_in
from tests.footage import RED, clip, write_video
from tests.io.test_pages import write_stack
from tests.io.test_video_files import read
from torch_specrank.cli.durations import Duration
from torch_specrank.cli.video.earlier import Start, appending
from torch_specrank.cli.video.sources import named_sources
from torch_specrank.video.events import Stillness

BLUE = (20, 20, 230)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def spans(out):
    return [(int(row["first_frame"]), int(row["last_frame"])) for row in rows(out / "events.csv")]


def walked(count, *starts, top=28):
    """A square crosses from each start on, in 12 frames."""
    frames = clip(count, [])
    for start in starts:
        for step in range(12):
            frames[start + step, top : top + 12, 4 * step : 4 * step + 12] = BLUE
    return frames


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_what_stays_is_stationary_and_hides_no_visitor_in_front_of_it(tmp_path, out):
    frames = clip(110, [])
    frames[10:, 8:40, 20:56] = RED
    for step in range(6):
        frames[70 + step, 16:28, 24 + 3 * step : 34 + 3 * step] = BLUE
    flags = "--write", "events,boxes,video", "--one-pass", "--fps", 10
    assert specrank("video", write_stack(tmp_path / "a.tif", frames), "--out", out, *flags) == 0
    assert spans(out) == [(11, 30), (71, 96)]
    assert [lines_in(out)[at]["stationary"] for at in (5, 20, 50, 72)] == [
        [],
        [False],
        [True],
        [False],
    ]
    shown = read(out / "video.mp4")[0].astype(int)
    (moving, _, _), (still, _, blue) = shown[[20, 50], 41, 30:50].mean(1)
    assert moving > 170 and blue > still + 60 and np.ptp(shown[20, :10, :30]) > 150


def test_a_slow_lapse_is_not_still_between_its_frames():
    still, mask = Stillness(), np.ones((4, 4), bool)
    found = [still.of([[0, 0, 4, 4]], mask, mask & (at == 0), 60.0 * at)[0] for at in range(5)]
    assert found == [False, False, True, True, True]


def test_a_faint_thing_moves_while_it_covers_new_ground():
    still, none, found = Stillness(), np.zeros((4, 60), bool), []
    for time in range(20):
        mask, left = none.copy(), 3 * min(time, 10)
        mask[:, left : left + 4] = True
        found += still.of([[left, 0, left + 4, 4]], mask, none, float(time))
    assert found == [False] * 12 + [True] * 8


def test_persistence_is_in_seconds(tmp_path, out):
    source = write_stack(tmp_path / "a.tif", clip(90))
    assert (
        specrank("video", source, "--out", out, "--write", "boxes", "--one-pass", "--fps", 1) == 0
    )
    assert 48 <= max(line["frame"] for line in lines_in(out) if line["boxes"]) <= 64
    assert [Duration.parse(text).frames(10) for text in ("7", "7s", "2m", "0.1s")] == [
        7,
        70,
        1200,
        24,
    ]


def test_zones_and_their_clips(tmp_path, out):
    frames = np.concatenate([walked(40, 14), walked(40, 10, top=2), walked(40)])
    zones = "--zone", "path=0,24,64,48", "--zone", "door=40,0,64,48"
    flags = "--write", "events,clips", "--fps", 5, *zones
    assert specrank("video", write_stack(tmp_path / "a.tif", frames), "--out", out, *flags) == 0
    found = rows(out / "events.csv")
    assert [row["zone"] for row in found] == ["path", "door", "door"]
    assert (
        spans(out) == [(15, 26), (23, 26), (59, 62)] and len(list((out / "clips").iterdir())) == 3
    )
    for row, (first, last) in zip(found, spans(out), strict=True):
        shown, expected = read(out / row["clip"])[0], frames[first - 11 : last + 10]
        assert np.abs(shown.astype(int) - expected).mean((1, 2, 3)).max() < 8


def test_the_smallest_box_and_bad_flags(tmp_path, out, capsys):
    command = (
        "video",
        write_stack(tmp_path / "a.tif", walked(30, 12)),
        "--out",
        out,
        "--write",
        "events",
    )
    for flags, message in (
        (("--zone", "far=70,0,90,9"), "--zone far="),
        (("--min-size", -1), "--min-size"),
        (("--resolution", 2.5), "resolution"),
        (("--persistence", "0s"), "persistence"),
    ):
        assert specrank(*command, *flags) == 1 and message in capsys.readouterr().err
    assert specrank(*command, "--min-size", 400) == 0 and spans(out) == []


def test_a_resumed_run_adds_to_its_folder(tmp_path, out):
    command = "video", write_stack(tmp_path / "a.tif", walked(30, 12)), "--out", out
    assert specrank(*command, "--resume") == 0
    with (out / "boxes.jsonl").open("a") as file:
        file.write('{"frame": 3')  # as a kill leaves it
    more = "--write", "masks,video,boxes,events,rank,model,clips"
    assert specrank(*command, "--resume", out / "model.pt", *more) == 0
    assert (
        spans(out) == [(13, 24), (43, 54)]
        and len(masks_in(out)) == len(rows(out / "rank.csv")) == 60
    )
    assert [row["clip"] for row in rows(out / "events.csv")] == ["", "clips/000043.mp4"]
    np.testing.assert_allclose([line["time"] for line in lines_in(out)], np.arange(60) / 25)
    assert len(read(out / "video.mp4")[0]) == len(read(out / "video_2.mp4")[0]) == 30


def test_a_run_starts_after_the_last_of_any_file(tmp_path):
    (tmp_path / "events.csv").write_text("start,end,first_frame,last_frame\n1,9.0,5,40\n10,1")
    assert Start.after(tmp_path, 10, 59) == (59, 11.0) and Start.after(tmp_path / "new", 10, 0) == (
        0,
        0,
    )
    appending(tmp_path / "events.csv").close()
    assert (tmp_path / "events.csv").read_text().endswith(",40\n")


def test_a_card_of_clips_of_any_sizes_with_a_bad_one(tmp_path, out, capsys):
    (card := tmp_path / "card" / "DCIM").mkdir(parents=True)
    write_video(card / "1.mp4", walked(30, 12))
    write_video(card / "1.mkv", walked(30, 4).repeat(2, 2))
    (card / "2.MOV").write_bytes(b"not a video")
    command = "video", card.parent, "--out", out, "--write", "events"
    assert specrank(*command) == 1 and "1 of 3 sources failed: DCIM_2" in capsys.readouterr().err
    found = [(row["source"], row["first_frame"]) for row in rows(out / "events.csv")]
    assert found == [("DCIM_1", "5"), ("DCIM_1_2", "13")]
    assert specrank(*command) == 1 and "--overwrite" in capsys.readouterr().err
    write_video(card / "2.MOV", walked(30, 8), format="mov")
    assert specrank(*command, "--resume") == 0 and "2 were done before" in capsys.readouterr().out
    assert len(rows(out / "events.csv")) == 3
    assert {row["status"] for row in rows(out / "sources.csv")} == {"done"}
    write_video(card / "1.mp4", walked(40, 20))  # the card was wiped, and its names came again
    assert specrank(*command, "--resume") == 0 and len(rows(out / "events.csv")) == 4


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_silent_camera_holds_up_no_other_and_ctrl_c_ends_all(tmp_path, out, capsys):
    os.mkfifo(silent := tmp_path / "silent")
    source, is_over = write_video(tmp_path / "a.mp4", walked(30, 12)), threading.Event()

    def interrupt():
        while not is_over.wait(0.1) and not (out / "sources.csv").exists():
            pass
        if not is_over.is_set():
            os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    try:
        assert specrank("video", silent, source, "--out", out, "--write", "events") == 130
    finally:
        is_over.set()
        os.close(os.open(silent, os.O_RDWR))
    assert [row["status"] for row in rows(out / "sources.csv")] == ["done", "interrupted"]
    assert spans(out / "a") == [(13, 24)]


def test_a_sources_name_holds_no_secret(tmp_path):
    given = ["rtsp://me:hunter2@cam.example:554/a", "rtsp://cam.example:554/b?pwd=hunter2", "0"]
    assert list(named_sources(given, tmp_path)) == [
        "cam_example_554",
        "cam_example_554_2",
        "camera_0",
    ]
