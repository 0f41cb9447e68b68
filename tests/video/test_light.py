"""The light's model: lamps, their number, and what hides them."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import video
from tests.footage import clip
from tests.video.test_background import RED, SPOT, add_walker, f_score, scene, share
from torch_specrank.video.light import Light


def lamps(count, number):
    """Gains ``(count, 1, H, W)`` of lamps with sharp shadows, which switch in turn."""
    pools = F.interpolate(torch.rand(number, 1, 5, 6), (91, 123), mode="bicubic")
    pools = F.avg_pool2d(0.2 + 0.6 * (pools > 0.5), 3, 1, 1, count_include_pad=False)
    is_on = (torch.arange(count)[:, None] + 13) // torch.tensor([19, 29, 43, 59])[:number] % 2
    return 0.5 + torch.tensordot(is_on.float(), pools, 1) / number**0.5


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("number", [1, 3])
def test_the_rank_is_the_number_of_lamps(number, fit, device):
    frames, truth = add_walker(scene(150, noise=0), 4)
    frames = (frames * lamps(150, number) + 0.005 * torch.randn_like(frames)).to(device)
    model = sr.BackgroundSubtractor().fit(frames) if fit else sr.BackgroundSubtractor()
    masks = model(frames).cpu()
    assert model.rank == number and f_score(masks, truth) > 0.93
    error = (model.background.cpu() - frames[-1].cpu()).abs().mean(0)[~truth[-1]]
    assert error.mean() < 0.012


def test_someone_who_stands_under_lamps_is_no_light():
    frames, truth = scene(150), torch.zeros(150, 91, 123, dtype=torch.bool)
    for time in range(3, 150):
        truth[time, 30:60, 2 * min(time, 20) : 2 * min(time, 20) + 25] = True
    frames, model = torch.where(truth[:, None], 0.6 * RED, frames), sr.BackgroundSubtractor()
    assert f_score(model(frames * lamps(150, 2)), truth) > 0.9 and model.rank == 2


@pytest.mark.parametrize("colour", [(230, 20, 20), (20, 20, 230), (30, 30, 30), (220, 220, 220)])
def test_an_object_that_appears_at_once_is_no_light(colour):
    frames, model = clip(20, []), sr.BackgroundSubtractor()
    frames[9:, 8:24, 30:50] = colour
    assert model(frames)[9:, 9:23, 31:49].all() and model.rank == 0


def test_the_cameras_own_exposure_is_no_component():
    model, gains = sr.BackgroundSubtractor(), 0.6 + torch.rand(80, 1, 1, 1)
    assert share(model(scene(80) * gains)[8:]) < 1e-3 and model.rank == 0


def test_a_lamp_is_forgotten():
    frames, model = scene(260), sr.BackgroundSubtractor(half_life=16)
    frames[:60] *= lamps(60, 1)
    ranks = [model.rank for _ in model.segments(frames)]
    assert max(ranks) == 1 and ranks[-1] == 0


def test_what_was_hidden_of_a_light_is_filled_in_from_the_others():
    mean, pools = torch.full((1, 40, 40), 100.0), torch.rand(2, 1, 20, 20)
    light, pools = (
        Light((1, 40, 40), None, mean.device),
        F.interpolate(pools[None, :, 0], scale_factor=2)[0],
    )
    for at, shares in enumerate(torch.rand(30, 2)):
        frame, looks = (
            (mean + 4) * (1 + torch.tensordot(shares, pools, 1)) - 4,
            torch.ones(1, 20, 20),
        )
        looks[:, 4 * (at % 5) : 4 * (at % 5) + 4, :10] = 0
        light.learn(
            frame * F.interpolate(looks[None], scale_factor=2)[0], mean, looks, mean, mean[0] / 100
        )
    span = torch.cat([pools[:, ::2, ::2].flatten(1), torch.ones(1, 400)]).T
    found = light.loadings[1:3].flatten(1).T
    outside = found - span @ torch.linalg.lstsq(span, found).solution
    assert light.rank == 2 and outside.norm() < 0.15 * found.norm()


def test_what_stops_after_dusk_is_learnt():
    frames = scene(220, noise=0) * torch.linspace(1, -1.5, 220).clamp_min(0.1).view(-1, 1, 1, 1)
    frames[120:][SPOT] = 0.25
    masks = sr.BackgroundSubtractor(persistence=40)(frames + 0.005 * torch.randn_like(frames))
    assert share(masks[150][SPOT]) > 0.95 and not masks[180:].any()


def test_a_fade_in_starts_the_model_again():
    frames, truth = add_walker(scene(48), 20)
    frames[:5] *= torch.linspace(0.05, 0.8, 5).view(-1, 1, 1, 1)
    model = sr.BackgroundSubtractor()
    assert (
        f_score(model((255 * frames).byte())[8:], truth[8:]) > 0.9 and model.scene.frames_seen == 40
    )


def test_a_model_from_the_night_goes_on_by_day():
    frames, model = scene(72), sr.BackgroundSubtractor()
    frames[:40] = frames[:40].mean(1, keepdim=True) * lamps(1, 1) / 3
    assert share(model(frames)[44:]) < 1e-3


def test_blank_frames_are_no_part_of_a_first_look():
    frames = scene(60)
    frames[:9] = 0.5
    assert share(sr.BackgroundSubtractor().fit(frames)(frames)[16:]) < 1e-3


def test_real_footage_under_lamps(data):
    frames, truth = video.load("highway", 471, 770)
    frames, model = video.under_lamps(frames, 4), sr.BackgroundSubtractor()
    found = video.f_score(model(frames), truth)
    assert model.rank in (3, 4) and found > max(0.95, video.our_score(frames, truth, rank=0))


def test_a_first_look_keeps_a_crowd_out_of_the_light(data):
    assert video.our_score(*video.load_under_lamps("board"), fit=True) > 0.96


def test_a_real_night_with_a_floodlight(data):
    frames = np.stack(
        [frame.pixels for frame in video.FrameSource(data / "clips/deer.mp4").timed()]
    )
    for model in (sr.BackgroundSubtractor(), sr.BackgroundSubtractor().fit(frames[::15])):
        masks = model(frames)
        assert 0.002 < masks[8:128].mean() < 0.03 and masks[128:].mean() < 0.02
        assert masks[500].mean() > 0.01 and masks[780:].any((1, 2)).sum() <= 12
