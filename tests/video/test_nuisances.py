"""What is thin and is an object, and what moves and is none."""

import cv2
import numpy as np
import pytest

import torch_specrank as sr
from benchmarks import video
from tests.video.test_background import scene


def night(count):
    return (130 * scene(count, noise=0.015).mean(1)).byte().numpy()


def test_thin_animals_on_plain_ground_are_objects_and_no_camera():
    rng, truth = np.random.default_rng(0), np.zeros((72, 240, 320), np.uint8)
    for place, angle in zip(
        rng.uniform(70, (250, 170), (10, 2)), rng.uniform(0, 7, 10), strict=True
    ):
        way, start = np.array([np.cos(angle), np.sin(angle)]), rng.integers(10, 30)
        for time, mask in enumerate(truth):
            head = place + way * np.clip(2 * (time - start), 0, 50)
            for length, width in ((26, 1), (9, 4)):
                cv2.line(mask, head.astype(int), (head - length * way).astype(int), 1, width)
    frames = (180 - 110 * truth + rng.normal(0, 1.5, truth.shape)).astype(np.uint8)
    masks = (model := sr.BackgroundSubtractor())(frames[..., None])[48:]
    assert not any(model.camera_moved)
    assert 2 * (masks & (truth[48:] > 0)).sum() / (masks.sum() + truth[48:].sum()) > 0.7


def test_rain_at_night_is_no_object():
    frames, rng = night(96), np.random.default_rng(0)
    for frame in frames[16:]:
        for x, y in rng.integers(0, 123, (8, 2)).tolist():
            cv2.line(frame, (x, y), (x - 2, y + 12), 180)
    assert (sr.BackgroundSubtractor()(frames[..., None])[64:].sum((1, 2)) > 20).mean() < 0.2


def test_a_first_look_learns_a_web_in_the_wind():
    frames = night(120)
    for time, frame in enumerate(frames):
        sway = round(6 * np.sin(time / 2.7))
        cv2.line(frame, (122, 30 + sway), (85 - sway, 0), 220, 2, cv2.LINE_AA)
    masks = sr.BackgroundSubtractor().fit(frames)(frames[..., None])
    assert (masks.sum((1, 2)) > 20).mean() < 0.3


def test_slow_traffic_is_no_web(data):
    clip = video.load("fog")
    assert video.our_score(*clip, fit=True) > video.our_score(*clip) > 0.3


def test_surf_is_no_light(data):
    model = sr.BackgroundSubtractor()
    assert max(model.rank for _ in model.segments(video.load("birds")[0])) == 0


def test_a_constant_bar_is_no_object(data):
    frames = video.load("thermal_4")[0][::3]
    bar = int((frames.std((0, 1, 3)) > 5).argmax())
    masks = sr.BackgroundSubtractor()(frames)
    assert bar == 26 and not masks[..., : bar - 2].any() and masks.any()


def test_a_camera_that_shakes_from_the_start_has_not_moved(data):
    (model := sr.BackgroundSubtractor())(video.load("traffic", 960, 1160)[0])
    assert np.mean(model.camera_moved) < 0.05


@pytest.mark.parametrize("name", ["cyclists", "landing"])
def test_a_camera_that_follows_its_subject_is_noticed(name, data):
    (model := sr.BackgroundSubtractor())(video.load(name)[0])
    assert np.mean(model.camera_moved) > 0.8
