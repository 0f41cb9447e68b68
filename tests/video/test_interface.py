"""Several cameras, OpenCV's calls, boxes and the resolution."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch

import torch_specrank as sr
from tests.video.test_background import add_walker, f_score, scene


def cameras(count=30):
    """``(T, 3, C, H, W)``: a walker, one under a lamp that comes on, and one that is knocked."""
    frames = torch.stack([add_walker(scene(count), 5 + 3 * at)[0] for at in range(3)], 1)
    frames[13:, 1, :, :, 50:] *= 1.5
    frames[19:, 2] = frames[19:, 2].roll(6, -1)
    return (255 * frames).clamp(0, 255).byte()


@pytest.mark.parametrize("fit", [False, True])
def test_each_camera_gets_the_masks_that_it_would_get_alone(fit, device):
    frames, regions = cameras().to(device), torch.zeros(3, 91, 123, dtype=torch.bool)
    regions[0, :, :30] = True
    model = sr.BackgroundSubtractor(num_streams=3, ignore=regions)
    masks = (model.fit(iter(frames)) if fit else model)(frames)
    assert masks.shape == (30, 3, 91, 123) and masks[-1, :2].any()
    for at, own in enumerate(frames.unbind(1)):
        alone = sr.BackgroundSubtractor(ignore=regions[at])
        assert torch.equal((alone.fit(own) if fit else alone)(own), masks[:, at])
        assert alone.rank == model.rank[at] and torch.equal(alone.background, model.background[at])
        assert alone.camera_moved == tuple(moment[at] for moment in model.camera_moved)
    assert model.camera_moved[-1] == (False, False, True)


def test_cameras_in_every_layout_and_after_saving():
    frames, model = cameras(12), sr.BackgroundSubtractor(num_streams=3)
    arrays = frames.movedim(2, -1).numpy()
    model(frames[:10])
    (loaded := sr.BackgroundSubtractor(num_streams=3)).load_state_dict(model.state_dict())
    twin, expected = pickle.loads(pickle.dumps(model)), model(frames[10:])
    assert np.array_equal(loaded(arrays[10:]), expected) and torch.equal(
        twin(frames[10]), expected[0]
    )
    model.reset()
    assert model(arrays[0, ..., 0]).shape == model.getBackgroundImage().shape == (3, 91, 123)
    assert model.fit(arrays[..., 0])(arrays[0, ..., 0]).shape == (3, 91, 123)


def test_a_bad_moment_changes_no_camera():
    frames, model = cameras(4) / 255, sr.BackgroundSubtractor(num_streams=3)
    model(frames)
    state, spoilt = copy.deepcopy(model.state_dict()), frames.clone()
    spoilt[-1, -1, 0, 0, 0] = torch.nan
    for bad, message in (
        (spoilt, "NaN"),
        (frames[:, :2], "S = 3"),
        (frames[..., 1:], "changed from"),
    ):
        for call in (model, model.fit)[: 1 + (message != "changed from")]:
            with pytest.raises(ValueError, match=message):
                call(bad)
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)


def test_cameras_in_the_place_of_time_are_noticed():
    frames, model, walker = cameras(2), sr.BackgroundSubtractor(), add_walker(scene(8), 0)[0]
    with pytest.warns(UserWarning, match="num_streams=3"):
        model(frames[0]), model(frames[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (model := sr.BackgroundSubtractor())(walker), model(walker)


def test_opencvs_calls():
    frames = (255 * add_walker(scene(20), 10)[0]).byte().movedim(1, -1).numpy()
    model, expected, written = (
        sr.BackgroundSubtractor(),
        sr.BackgroundSubtractor()(frames),
        frames[0, ..., 0].copy(),
    )
    assert model.getBackgroundImage() is None
    masks = np.stack([model.apply(frame, written) for frame in frames])
    assert masks.dtype == np.uint8 and np.array_equal(written, masks[-1])
    assert (masks != 255 * expected).mean() < 1e-5 and masks.max() == 255
    assert np.abs(model.getBackgroundImage().astype(int) - frames[:10].mean(0)).mean() < 2
    assert (
        model.apply(frames[-1], learningRate=0).any()
        and model.scene.frames_seen == 20
        and model.training
    )
    with pytest.warns(UserWarning, match="persistence"):
        model.apply(frames[-1], learningRate=0.01)
    assert not model.apply(frames[-1], learningRate=1).any() and model.scene.frames_seen == 1


def test_apply_still_takes_a_function():
    visited, model = [], sr.BackgroundSubtractor()
    assert model.apply(visited.append) is torch.nn.Sequential(model).apply(fn=visited.append)[0]
    assert visited[:2] == [model, model]


def test_boxes_come_in_the_masks_own_kind():
    mask = torch.zeros(30, 40, dtype=torch.uint8)
    mask[2:8, 5:9], mask[20:22, 30:33] = 255, 1
    assert (
        sr.find_boxes(mask).tolist() == [[5, 2, 9, 8]] and sr.find_boxes(mask).dtype == torch.int64
    )
    assert sr.find_boxes(mask.numpy(), min_area=6).tolist() == [[5, 2, 9, 8], [30, 20, 33, 22]]
    assert sr.find_boxes(np.zeros((4, 4), bool)).shape == (0, 4)
    with pytest.raises(ValueError, match="one at a time"):
        sr.find_boxes(mask[None])


@pytest.mark.parametrize(
    ("resolution", "size"),
    [(1, (91, 123)), (0.5, (46, 62)), (40, (40, 54)), ((50, 500), (50, 123))],
)
def test_the_resolution(resolution, size):
    (frames, truth), model = (
        add_walker(scene(30), 12),
        sr.BackgroundSubtractor(resolution=resolution),
    )
    masks = model(frames[:20])
    (loaded := sr.BackgroundSubtractor()).load_state_dict(model.state_dict())
    assert f_score(torch.cat([masks, loaded(frames[20:])]), truth) > 0.9
    assert model.scene.shape[1:] == loaded.scene.shape[1:] == size


@pytest.mark.parametrize("bad", [0, -1, 1.5, True, "full", (2, 2, 2), (0, 5), float("nan")])
def test_a_bad_resolution_is_refused(bad):
    with pytest.raises(ValueError, match="shorter side"):
        sr.BackgroundSubtractor(resolution=bad)
