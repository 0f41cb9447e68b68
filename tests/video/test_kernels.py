"""Each C kernel against the torch beside it, in each build that this processor runs."""

import os
import shutil
import subprocess
import sys

import pytest
import torch

import torch_specrank as sr
from tests.video.test_background import add_walker, scene, share
from torch_specrank import kernels
from torch_specrank.video import cues, filters, network, noise
from torch_specrank.video.fit import BackgroundFit
from torch_specrank.video.mean import learn_mean

RUNS = {"AVX2": ["AVX2"], "AVX512": ["AVX2", "AVX512"]}.get(
    torch.backends.cpu.get_cpu_capability(), []
)
SIZES = [(1, 1), (2, 5), (7, 3), (23, 37), (120, 160)]


@pytest.fixture(params=["AVX2", "AVX512"])
def agree(request, monkeypatch):
    """Checks that a function gives the same with this build as without."""
    if request.param not in RUNS or (library := kernels.load(request.param)[0]) is None:
        pytest.skip("this build is missing, or the processor lacks its instructions")

    def check(function, **tolerance):
        called, run = [], kernels.run
        monkeypatch.setattr(kernels, "run", lambda *given: called.append(run(*given)))
        monkeypatch.setattr(kernels, "_library", None)
        expected = function()
        assert not called
        monkeypatch.setattr(kernels, "_library", library)
        torch.testing.assert_close(
            function(), expected, **tolerance or {"atol": 1e-3, "rtol": 1e-4}
        )
        assert called

    return check


def pictures(count, channels, size):
    backgrounds = 255 * torch.rand(1, channels, *size).expand(count, -1, -1, -1)
    return (backgrounds + 20 * torch.randn(count, channels, *size)), backgrounds


def test_a_compiler_gives_kernels():
    if not (RUNS and shutil.which("cc")) or os.environ.get("SPECRANK_KERNELS") == "0":
        pytest.skip("there can be none here")
    assert kernels.IN_USE.startswith("C, ")


def test_they_can_be_switched_off():
    program = "from torch_specrank import kernels; print(kernels.IN_USE)"
    settings = os.environ | {"SPECRANK_KERNELS": "0"}
    assert subprocess.check_output([sys.executable, "-c", program], env=settings).startswith(
        b"torch"
    )


def test_a_missing_build_names_the_remedy():
    library, told = kernels.load("AVX1024")
    assert library is None and "gcc or clang" in told


@pytest.mark.parametrize("size", SIZES)
def test_filters(agree, size):
    planes = torch.randn(2, 3, *size)
    for radius in (1, 2, 3, 4, 5, 10):
        agree(lambda radius=radius: filters.box(planes.mT, radius), atol=1e-5, rtol=0)
    large = torch.randint(256, (2, 2 * size[0], 2 * size[1], 4), dtype=torch.uint8).permute(
        0, 3, 1, 2
    )
    packed = large[:, :3].contiguous(memory_format=torch.channels_last)
    for frames in (large[:, :3], large[:, :1], packed, packed.contiguous()):
        agree(lambda frames=frames: filters.shrink(frames, size), atol=0, rtol=0)
    score = filters.box(planes[0], 2) - 0.1
    for target in ((2 * size[0], 2 * size[1]), (3 * size[0] + 1, 8 * size[1] - 1)):
        is_clear = filters.enlarge(score, target).abs() > 1e-5
        agree(lambda t=target, c=is_clear: filters.enlarged_masks(score, t) & c, atol=0, rtol=0)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("channels", [1, 3])
def test_cues_and_learning(agree, size, channels):
    (frames, backgrounds), usual = pictures(2, channels, size), 0.1 + 50 * torch.rand(3, *size)
    support, doubt, stale = torch.rand(3, 1, *size) * torch.tensor([200, 3, 1]).view(3, 1, 1, 1)
    for previous in (None, 10 * torch.randn(size)):
        agree(
            lambda p=previous: cues.frame_cues(
                frames, backgrounds, p, usual, torch.tensor([1.0, 9])
            )
        )
    agree(lambda: cues.scene_cues(backgrounds[:1], usual[None], support, doubt))
    agree(lambda: noise.pooled_energies(frames, backgrounds))
    energies, looks = noise.pooled_energies(frames, backgrounds), torch.rand(2, *size)

    def learnt(count):
        state = backgrounds[0] / 2, support[0].clone(), usual.clone(), 70 * looks
        noise.learn_noise(*state[2:], energies, looks, 1 - looks)
        seen = frames[:count], backgrounds[:count], frames[0] / 255
        return *state, learn_mean(*state[:3], *seen, 4 * looks[:count], stale[0])

    agree(lambda: learnt(1))
    agree(lambda: learnt(2))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [1, 3])
def test_the_network(agree, size, count):
    weights = network.trained(torch.device("cpu"))
    of_frames, of_scene = (
        torch.rand(count, len(cues.OF_FRAME), *size),
        torch.rand(1, len(cues.OF_SCENE), *size),
    )
    agree(lambda: network.logits(weights, of_frames, network.encoded_scene(weights, of_scene)))


@pytest.mark.parametrize("size", SIZES[3:])
@pytest.mark.parametrize("rank", [0, 5])
def test_the_regression(agree, size, rank):
    lit = torch.cat([255 * torch.rand(1, 3, *size), 10 * torch.randn(rank, 3, *size)])
    frames = (1.2 * lit[0] + lit[1:].sum(0) + 3 * torch.randn(3, 3, *size)).clamp(0, 255)
    frames[..., :5, :] = 0
    sampled = filters.spots(lit[0].numel(), 1600, lit.device)
    fit = BackgroundFit(
        lit, lit[0], 1 + torch.rand(size), torch.rand(size).round(), sampled, (0, 255)
    )
    for clips in (True, False):
        agree(lambda clips=clips: fit(frames, clips), atol=0.02, rtol=1e-3)


def test_masks_are_the_same_but_for_a_few_pixels(agree):
    frames = torch.nn.functional.interpolate(add_walker(scene(60), 10)[0], (240, 320))
    frames[30:, :, :, 100:] *= 1.4
    frames = (255 * frames).clamp(0, 255).byte()
    expected = sr.BackgroundSubtractor()(frames)
    assert share(expected) > 0.02
    agree(lambda: share(sr.BackgroundSubtractor()(frames) != expected), atol=1e-4, rtol=0)
