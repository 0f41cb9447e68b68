"""What real cameras bring: depth, noise, clocks, and people in the first frame."""

import copy
import pickle
import weakref
from itertools import groupby

import numpy as np
import pytest
import torch

import torch_specrank as sr
from benchmarks import video
from tests.video.test_background import RED, SPOT, add_walker, f_score, scene, share
from torch_specrank.video import demo_scene


def counts(frames):
    return frames.round().to(torch.int32).to(torch.uint16)


DEPTHS = {
    "16 bits": lambda f: counts(65535 * f),
    "10 bits": lambda f: counts(1023 * f),
    "thermal": lambda f: counts(7700 + 500 * f[:, :1]),
    "drifting": lambda f: counts(7700 + 500 * f + 8 * torch.arange(len(f)).view(-1, 1, 1, 1)),
    "dim": lambda f: f * 1e-3,
    "narrow": lambda f: 0.5 + f.double() * 1e-3,
}


@pytest.mark.parametrize(
    ("depth", "fit"), [*((depth, False) for depth in DEPTHS), ("drifting", True), ("dim", True)]
)
def test_any_depth_finds_objects_and_shows_its_own_background(depth, fit, device):
    frames, truth = add_walker(scene(64), 24)
    frames, model = DEPTHS[depth](frames.clamp(0, 1)).to(device), sr.BackgroundSubtractor()
    masks = (model.fit(frames) if fit else model)(frames).cpu()
    assert f_score(masks, truth) > 0.85
    last = frames[-1, :, :50].float() / (65535 if frames.dtype == torch.uint16 else 1)
    assert (model.background[:, :50] - last).abs().mean() < 0.5 * last.std()


@pytest.mark.parametrize("depth", ["thermal", "narrow", "16 bits"])
@pytest.mark.parametrize("start", [0.0, 0.02])
def test_a_blank_or_faint_start_is_outgrown(depth, start):
    frames, truth = add_walker(scene(64), 24)
    frames[:5] *= start
    assert f_score(sr.BackgroundSubtractor()(DEPTHS[depth](frames))[16:], truth[16:]) > 0.85


def test_a_deep_model_is_saved_with_its_levels():
    frames = DEPTHS["drifting"](add_walker(scene(60), 10)[0])
    model, fresh = sr.BackgroundSubtractor(), sr.BackgroundSubtractor()
    model(frames[:35])
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(frames[35:]), model(frames[35:]))


@pytest.mark.parametrize("contrast", [-0.08, 0.08])
def test_a_faint_object_shows_in_heavy_noise(contrast):
    still, truth = scene(1, noise=0)[:, :1] / 2, add_walker(scene(72), 48)[1]
    frames = still + contrast * truth[:, None] + 0.04 * torch.randn(72, 1, 91, 123)
    assert f_score(sr.BackgroundSubtractor()(frames)[16:], truth[16:]) > 0.7


@pytest.mark.parametrize("darkness", [0.3, 0.55, 0.75])
def test_on_plain_ground_a_soft_edge_tells_a_shadow_from_a_grey_thing(darkness):
    frames = scene(42, "flat")
    frames[40][SPOT] *= darkness
    y, x = torch.meshgrid(torch.arange(91), torch.arange(123), indexing="ij")
    frames[41] *= 1 - 0.35 * torch.exp(-((x - 52) ** 2 + (y - 45) ** 2) / 500)
    thing, shadow = sr.BackgroundSubtractor()(frames)[40:]
    assert share(thing[SPOT]) > 0.9 and share(shadow) < 0.005


def test_an_ignored_region_is_neither_found_nor_learnt(device):
    frames, truth = add_walker(scene(64), 24)
    region = np.zeros((91, 123), bool)
    region[:54] = True
    frames[:, :, torch.from_numpy(region)] = torch.rand(64, 3, 1)
    model = sr.BackgroundSubtractor(ignore=region).fit(frames.to(device))
    masks = pickle.loads(pickle.dumps(model))(frames.to(device)).cpu()
    assert not masks[:, region].any() and f_score(masks, truth) > 0.85 and model.rank == 0


def test_a_bad_region_is_refused():
    with pytest.raises(ValueError, match="boolean"):
        sr.BackgroundSubtractor(ignore=torch.ones(4, 4))
    model, other = sr.BackgroundSubtractor(ignore=np.ones((4, 4), bool)), sr.BackgroundSubtractor()
    other(scene(1))
    for call in (model, model.fit, lambda _: model.load_state_dict(other.state_dict())):
        with pytest.raises(ValueError, match="give it their size"):
            call(scene(2))
    assert not model(torch.rand(20, 3, 4, 4)).any()


@pytest.mark.parametrize(
    ("kind", "stay"), [("textured", np.s_[:70]), ("flat", np.s_[:70]), ("textured", np.s_[25:])]
)
def test_fit_leaves_out_someone_who_stands_for_long(kind, stay):
    frames, truth = scene(100, kind), torch.zeros(100, 91, 123, dtype=torch.bool)
    frames[stay][SPOT], truth[stay][SPOT] = RED, True
    assert f_score(sr.BackgroundSubtractor().fit(frames)(frames), truth) > 0.93


def test_the_rank_is_the_number_of_lamps_though_things_move_as_they_switch():
    model = sr.BackgroundSubtractor(half_life=demo_scene.HALF_LIFE)
    frames, truth = map(torch.stack, zip(*demo_scene.render(352), strict=True))
    masks, ranks = zip(*((part.masks, model.rank) for part in model.segments(frames)), strict=True)
    assert share(torch.cat(masks)[truth > 0]) > 0.95
    assert [rank for rank, _ in groupby(ranks)] == [0, 1, 2, 3]


@pytest.mark.parametrize("fit", [False, True])
def test_large_slow_objects_and_their_shadows_are_no_components(fit):
    frames, truth = scene(200), torch.zeros(200, 91, 123, dtype=torch.bool)
    coat = scene(1, noise=0)[0, :, :70, :60].flip(0) * RED * 2
    for time in range(20, 200):
        left = abs((time - 20) // 2 % 110 - 55)
        frames[time, :, 75:85, left + 5 : left + 68] *= 0.7
        frames[time, :, 5:75, left : left + 60], truth[time, 5:75, left : left + 60] = coat, True
    model = sr.BackgroundSubtractor().fit(frames) if fit else sr.BackgroundSubtractor()
    parts, ranks = zip(*((part.masks, model.rank) for part in model.segments(frames)), strict=True)
    assert max(ranks) == 0 and f_score(torch.cat(parts), truth) > 0.93


def test_people_who_hide_much_of_the_scene_are_no_components(data):
    model, frames = sr.BackgroundSubtractor(), video.load("board", 1, 120)[0]
    assert max(model.rank for _ in model.segments(frames)) == 0


@pytest.mark.parametrize(("rows", "speed"), [(40, 0.9), (90, 0.2)])
def test_the_rolling_bands_of_mains_flicker_are_light(rows, speed):
    (frames, truth), model = add_walker(scene(120), 70), sr.BackgroundSubtractor()
    phase = 2 * torch.pi * torch.arange(91) / rows + speed * torch.arange(120)[:, None]
    masks = model(frames * (1 + 0.25 * phase.sin())[:, None, :, None])
    assert f_score(masks[60:], truth[60:]) > 0.9 and 2 <= model.rank <= 3


def test_a_patch_that_creeps_in_is_not_flagged_for_long():
    frames = scene(260)
    strength = torch.linspace(-0.1, 0.5, 260).clamp_min(0)[:, None, None, None]
    frames[SPOT] = frames[SPOT].lerp(RED, strength)
    assert share(sr.BackgroundSubtractor()(frames)[SPOT]) < 0.15


def test_sensitivity_finds_more():
    frames = scene(40, noise=0.02)
    for time in range(8):
        frames[32 + time, :, 40:48, 10 * time : 10 * time + 8] += 0.01 * (time + 1)
    found = [int(sr.BackgroundSubtractor(sensitivity=s)(frames)[32:].sum()) for s in (0.5, 1, 2)]
    assert found[0] < found[1] < found[2]


def test_fit_takes_arrays_and_iterables_alike():
    frames = (255 * add_walker(scene(20), 0)[0][:, 1]).byte()
    expected = sr.BackgroundSubtractor().fit(frames[:, None]).background
    arrays = frames.numpy()
    for given in (frames, arrays, arrays[..., None], iter(arrays), frames[:, None].split(7)):
        assert torch.equal(sr.BackgroundSubtractor().eval().fit(given).background, expected)
    assert not sr.BackgroundSubtractor().fit(arrays[0])(arrays[0]).any()


def test_fit_holds_no_frames_and_looks_to_the_end():
    still, held = np.random.default_rng(0).integers(50, 99, (24, 32, 3), np.uint8), []

    def recording():
        for index in range(5000):
            frame = still.copy()
            frame[8:16, 8:16] += np.uint8(150 * (index < 1500))
            assert sum(earlier() is not None for earlier in held[-100:]) <= 2
            held.append(weakref.ref(frame))
            yield frame

    background = sr.BackgroundSubtractor().fit(recording()).background
    np.testing.assert_allclose(255 * background.permute(1, 2, 0), still, atol=3)


def test_a_failed_fit_changes_nothing():
    model, frames = sr.BackgroundSubtractor(), scene(10)
    model(frames)
    state = copy.deepcopy(model.state_dict())
    for bad in ([], [frames[0], frames[1, :, 1:]], frames * torch.nan, "video.mp4", [None]):
        with pytest.raises((ValueError, TypeError)):
            model.fit(bad)
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)


@pytest.mark.parametrize(("name", "least"), [("office", 0.9), ("canoe", 0.7)])
def test_real_cold_starts(name, least, data):
    assert video.our_score(*video.load(name, *video.COLD_STARTS[name])) > least


def test_fit_keeps_no_trace_of_someone_who_is_in_the_median(data):
    assert video.our_score(*video.load("office", 621, 1000), fit=True) > 0.9


def test_fit_learns_real_changes_of_light(data):
    assert video.our_score(*video.load("illumination"), fit=True) > 0.67


@pytest.mark.parametrize("camera", list(video.CAMERAS)[3:])
def test_real_footage_through_other_cameras(camera, data):
    frames, truth = video.load("highway", 401, 700)
    assert video.our_score(video.CAMERAS[camera](frames), truth) > 0.85
