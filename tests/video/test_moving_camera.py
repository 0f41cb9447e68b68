import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import video
from tests.cli.test_matrix_commands import specrank
from tests.footage import write_video
from tests.video.test_background import add_walker, f_score, scene, share


def filmed(first, last, count=120, **move):
    """A walker from frame 10, as seen by a camera that moves. Frames are ``(T, H, W, 3)``."""
    frames, truth = add_walker(scene(count) + 0.1 * torch.rand(91, 123), 10)
    frames = (255 * frames).byte().permute(0, 2, 3, 1).numpy()
    frames, truth = video.filmed(frames, dict(enumerate(truth.byte())), first, last, **move)
    return frames, torch.stack(list(truth.values())).bool()


@pytest.mark.parametrize(
    ("last", "move"),
    [(43, {"shift": 0.02}), (43, {"shift": 0.3}), (60, {"shift": 0.3}), (60, {"zoom": 1.4})],
    ids=["nudge", "knock", "pan", "zoom"],
)
def test_a_move_is_noticed_and_no_object_and_the_model_recovers(last, move):
    (frames, truth), model = filmed(43, last, **move), sr.BackgroundSubtractor()
    masks, noticed = torch.from_numpy(model(frames)), np.flatnonzero(model.camera_moved)
    assert 43 <= noticed[0] < 48 and last <= noticed[-1] < last + 30
    assert share(masks[43:] & ~truth[43:]) < 0.01
    assert f_score(masks[last + 40 :], truth[last + 40 :]) > 0.85


def test_a_jolt_costs_only_its_own_frames():
    frames, truth = filmed(0, 0, 60)
    frames[40:43] = np.roll(frames[40:43], 5, 2)
    masks = torch.from_numpy((model := sr.BackgroundSubtractor())(frames))
    assert {42} <= set(np.flatnonzero(model.camera_moved)) <= {40, 41, 42}
    assert share(masks[40:43] & ~truth[40:43]) < 0.02
    assert model.scene.frames_seen == 60 and f_score(masks[43:], truth[43:]) > 0.85


def test_a_move_depends_neither_on_the_size_of_a_call_nor_on_saving():
    (frames, _), whole = filmed(20, 30, 70, shift=0.2), sr.BackgroundSubtractor()
    masks, model, pieces, moved = whole(frames), sr.BackgroundSubtractor(), [], ()
    for part in np.split(frames, 14):
        state, model = model.state_dict(), sr.BackgroundSubtractor()
        model.load_state_dict(state)
        pieces.append(model(part))
        moved += model.camera_moved
    assert moved == whole.camera_moved and (np.concatenate(pieces) != masks).mean() < 1e-4


def test_a_frozen_model_reports_a_move_and_stays_as_it_is():
    (frames, _), model = filmed(24, 24, 50, shift=0.05), sr.BackgroundSubtractor()
    model(frames[:24])
    state = copy.deepcopy(model.eval().state_dict())
    assert not model(frames[24:]).any() and all(model.camera_moved)
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)


def test_a_camera_that_turns_to_a_plain_wall_finds_objects_there():
    frames, truth = add_walker(scene(100, "flat"), 70)
    frames[:20] = scene(20)
    frames[20:] += 0.2 * F.interpolate(torch.rand(1, 1, 1, 2), (91, 123), mode="bilinear")
    assert f_score(sr.BackgroundSubtractor()(frames)[70:], truth[70:]) > 0.85


def test_fit_looks_only_as_far_as_the_first_move():
    frames, truth = filmed(40, 40, shift=0.1)
    masks = torch.from_numpy(sr.BackgroundSubtractor().fit(frames)(frames))
    assert f_score(masks[:40], truth[:40]) > 0.85


def test_the_command_says_when(tmp_path, capsys):
    source = write_video(tmp_path / "a.mp4", filmed(40, 40, 90, shift=0.1)[0][:, :90, :122])
    assert specrank("video", source, "--out", tmp_path, "--write", "events") == 0
    assert "The camera moved in frames 41 to 56 (1.6 s to 2.2 s)." in capsys.readouterr().out
    assert (tmp_path / "moves.csv").read_text().split()[1:] == ["1.600,2.200,41,56"]


def test_leaves_that_fill_the_first_frame_are_no_camera(data):
    model = sr.BackgroundSubtractor()
    model(video.load("foliage", 201, 296)[0][:, 60:180, 80:240])
    assert not any(model.camera_moved)


def test_a_pan_over_a_road_with_little_texture(data):
    frames, model = video.load("highway", 791, 880)[0], sr.BackgroundSubtractor()
    model(video.filmed(frames, {}, 60, 70, shift=0.3)[0])
    assert 60 <= np.flatnonzero(model.camera_moved)[0] <= 63


def test_a_real_zoom(data):
    model = sr.BackgroundSubtractor()
    masks = model(video.load("zoom", 101, 400)[0])
    assert masks.mean() < 0.03 and 60 < np.flatnonzero(model.camera_moved)[0] < 110
