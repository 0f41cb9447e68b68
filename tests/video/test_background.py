import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import video
from torch_specrank.video.scoring import Score

HEIGHT, WIDTH = 91, 123
SPOT = (..., slice(30, 60), slice(40, 65))
RED = torch.tensor([0.9, 0.1, 0.1])[:, None, None]


def scene(count, kind="textured", noise=0.01):
    """Frames ``(count, 3, H, W)`` of an empty scene."""
    coarse = F.interpolate(torch.rand(1, 3, 6, 8), (HEIGHT, WIDTH), mode="bicubic")
    fine = F.interpolate(torch.rand(1, 1, 30, 40), (HEIGHT, WIDTH), mode="bilinear")
    still = {
        "textured": 0.2 + 0.2 * coarse + 0.2 * fine,
        "smooth": 0.25 + 0.3 * coarse,
        "flat": torch.full_like(coarse, 0.4),
    }[kind]
    return still + noise * torch.randn(count, 3, HEIGHT, WIDTH)


def add_walker(frames, start):
    truth = torch.zeros(len(frames), HEIGHT, WIDTH, dtype=torch.bool)
    for time in range(start, len(frames)):
        left = 2 * time % (WIDTH - 16)
        truth[time, 55:85, left : left + 16] = True
    return torch.where(truth[:, None], RED * 0.6, frames), truth


def f_score(masks, truth):
    score = Score()
    score.add(masks, 255 * truth)
    return score.f


def share(mask):
    return float(mask.float().mean())


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.05])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_moving_object_is_found(noise, channels, device):
    frames, truth = add_walker(scene(120, noise=noise), 40)
    frames = frames if channels == 3 else frames[:, 1:2]
    masks = sr.BackgroundSubtractor()(frames.to(device)).cpu()
    assert not masks[0].any() and share(masks[16:40]) < 1e-3
    assert f_score(masks[40:], truth[40:]) > 0.85


@pytest.mark.parametrize("kind", ["textured", "smooth", "flat"])
@pytest.mark.parametrize("change", ["darker", "brighter", "gamma", "tint", "lamp", "half"])
def test_a_change_of_light_is_background_within_a_few_frames(kind, change):
    if kind == "flat" and change == "half":
        pytest.skip("on a flat grey wall, this is a grey object")
    frames, truth = add_walker(scene(130, kind), 30)
    x = torch.linspace(0, 1, WIDTH)
    frames[75:] = {
        "darker": lambda f: 0.45 * f,
        "brighter": lambda f: 1.6 * f + 0.03,
        "gamma": lambda f: f.clamp_min(0) ** 0.6,
        "tint": lambda f: f * torch.tensor([1.4, 1.1, 0.7])[:, None, None],
        "lamp": lambda f: f * (1 + 0.7 * torch.exp(-((x - 0.2) ** 2) / 0.03)),
        "half": lambda f: f * (1 + 0.5 * (x > 0.6)),
    }[change](frames[75:])
    masks = sr.BackgroundSubtractor()(frames.clamp(0, 1))
    settled = 96 if kind == "flat" else 80
    assert f_score(masks[settled:], truth[settled:]) > 0.8


@pytest.mark.parametrize("kind", ["textured", "smooth", "flat"])
@pytest.mark.parametrize("leaves", [1, 45])
def test_a_ghost_clears_quickly(kind, leaves):
    frames = scene(leaves + 40, kind)
    frames[:leaves][SPOT] = RED
    assert share(sr.BackgroundSubtractor()(frames)[leaves + 24 :]) < 1e-3


@pytest.mark.parametrize("kind", ["textured", "flat"])
@pytest.mark.parametrize("colour", [RED, 0.15])
@pytest.mark.parametrize("noise", [0.005, 0.03])
def test_a_stopped_object_stays_for_the_time_set_and_for_ever_in_eval(kind, colour, noise):
    frames = scene(200, kind, noise)
    frames[40:][SPOT] = colour
    masks = sr.BackgroundSubtractor(persistence=100)(frames)
    assert share(masks[40:135][SPOT]) > 0.95 and share(masks[160:]) < 1e-3
    frozen = sr.BackgroundSubtractor(persistence=10)
    frozen(frames[:40])
    state = copy.deepcopy(frozen.state_dict())
    assert share(frozen.eval()(frames[40:])[-1][SPOT]) > 0.9
    torch.testing.assert_close(frozen.state_dict(), state, atol=0, rtol=0)


@pytest.mark.parametrize("arrives", range(24, 32))
def test_an_object_stays_at_whichever_frame_it_appears(arrives):
    frames = scene(64, noise=0.02)
    frames[arrives:][SPOT] = RED
    assert share(sr.BackgroundSubtractor()(frames)[-1][SPOT]) > 0.9


@pytest.mark.parametrize("kind", ["textured", "smooth"])
def test_shadows_are_mostly_left_out(kind):
    frames = scene(50, kind)
    frames[48:][SPOT] *= 0.6
    assert share(sr.BackgroundSubtractor()(frames)[48:][SPOT]) < 0.3


def test_masks_depend_neither_on_later_frames_nor_on_the_size_of_a_call():
    frames, _ = add_walker(scene(70), 10)
    whole, model = sr.BackgroundSubtractor()(frames), sr.BackgroundSubtractor()
    assert torch.equal(sr.BackgroundSubtractor()(frames[:43]), whole[:43])
    pieces = [model(frames[0])[None], *(model(part) for part in frames[1:].split(5))]
    assert share(torch.cat(pieces) != whole) < 1e-5


def test_every_layout_gives_the_same_masks():
    frames = F.interpolate(add_walker(scene(20), 10)[0], (241, 323)).clamp(0, 1)
    frames = (255 * frames).byte()
    expected = sr.BackgroundSubtractor()(frames)
    arrays = frames.permute(0, 2, 3, 1).numpy()
    rgba = torch.cat([frames, torch.full_like(frames[:, :1], 255)], 1)
    for given in (
        frames / 255,
        frames.double() / 255,
        rgba,
        arrays,
        arrays[..., ::-1].copy()[..., ::-1],
    ):
        masks = sr.BackgroundSubtractor()(given)
        assert type(masks) is type(given) and np.array_equal(masks, expected)
    grey = sr.BackgroundSubtractor()
    masks = np.stack([grey(frame[..., 1]) for frame in arrays])
    assert masks.dtype == bool and masks.shape == expected.shape and masks[-1].any()
    assert grey.background.shape == (1, 241, 323)
    assert not sr.BackgroundSubtractor(rank=4)(torch.ones(20, 1, 1, 1)).any()


def test_bad_frames_change_nothing():
    model, frames = sr.BackgroundSubtractor(), scene(20)
    model(frames)
    state, spoilt = copy.deepcopy(model.state_dict()), frames.clone()
    spoilt[-1, 0, 0, 0] = torch.nan
    for bad, message in [
        (spoilt, "NaN"),
        (frames[..., 1:], "changed from"),
        (frames[:, :1], "changed from"),
        (frames[:, :2], "shape"),
        (255 * frames, "divide by 255"),
        (frames.long(), "uint8"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(bad)
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)
    model.reset()
    assert not model(frames[0, :, 1:]).any()


@pytest.mark.parametrize("rank", [None, 3])
def test_a_saved_model_goes_on_with_the_same_masks(rank):
    frames, _ = add_walker(scene(110) * torch.linspace(0.7, 1.2, 110)[:, None, None, None], 10)
    model, fresh, file = (
        sr.BackgroundSubtractor(rank=rank),
        sr.BackgroundSubtractor(rank=rank),
        io.BytesIO(),
    )
    with torch.inference_mode():
        model(frames[:45])
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins = [fresh, copy.deepcopy(model).half(), pickle.loads(pickle.dumps(model))]
    expected = model(frames[45:])
    with torch.device("meta"), torch.autocast("cpu"):
        assert all(torch.equal(twin(frames[45:]), expected) for twin in twins)


def test_format_1_still_loads():
    saved = torch.load(Path(__file__).parents[1] / "saved/background_1.pt", weights_only=True)
    model = sr.BackgroundSubtractor().eval()
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(model.background, saved["background"])
    assert f_score(model(saved["input"]), saved["output"]) > 0.9


@pytest.mark.parametrize(
    ("name", "least"), [("highway", 0.955), ("lobby", 0.85), ("illumination", 0.65)]
)
def test_real_video(name, least, data):
    frames, truth = video.load(name)
    assert video.f_score(video.ours(frames), truth) >= least


def test_full_hd_masks_come_at_full_size():
    frames = F.interpolate((255 * scene(1)).byte(), (1080, 1920)).repeat(2, 1, 1, 1)
    truth = torch.zeros(1080, 1920, dtype=torch.bool)
    truth[300:700, 900:1200] = True
    frames[1, 0, truth] = 255
    assert f_score(sr.BackgroundSubtractor()(frames)[1], truth) > 0.95
