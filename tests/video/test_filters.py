import numpy as np
import pytest
import scipy.ndimage
import torch
import torch.nn.functional as F

from torch_specrank import find_boxes
from torch_specrank.video.filters import box, enlarge
from torch_specrank.video.noise import follow_quantile


@pytest.mark.parametrize("radius", [1, 2, 4, 10])
@pytest.mark.parametrize("shape", [(1, 1), (9, 14), (3, 2, 30), (2, 3, 17, 5)])
def test_box_is_average_pooling(shape, radius):
    pictures = torch.rand(shape).mT
    planes = pictures.reshape(-1, *pictures.shape[-2:])
    expected = F.avg_pool2d(planes, 2 * radius + 1, 1, radius, count_include_pad=False)
    torch.testing.assert_close(box(pictures, radius), expected.view_as(pictures))


@pytest.mark.parametrize("size", [(9, 28), (18, 14), (31, 45)])
@pytest.mark.parametrize("shape", [(1, 1), (9, 14), (3, 2, 1), (2, 3, 7, 5)])
def test_enlarging_is_bilinear_interpolation(shape, size):
    pictures = torch.rand(shape)
    expected = F.interpolate(pictures.view(1, -1, *shape[-2:]), size, mode="bilinear")
    torch.testing.assert_close(enlarge(pictures, size), expected.view(*shape[:-2], *size))


@pytest.mark.parametrize("density", [0, 0.01, 0.05, 0.3, 1])
def test_boxes_are_those_of_the_whole_mask(density):
    mask = np.random.default_rng(0).random((40, 50)) < density
    parts = scipy.ndimage.find_objects(scipy.ndimage.label(mask, np.ones((3, 3)))[0])
    assert find_boxes(mask, min_area=0).tolist() == [
        [x.start, y.start, x.stop, y.stop] for y, x in parts
    ]


@pytest.mark.parametrize("share", [0.5, 0.9])
@pytest.mark.parametrize("scale", [3.0, 300.0])
def test_the_noise_finds_its_quantile_from_far_off(share, scale):
    level, count = torch.full((1, 20, 20), 30.0), torch.zeros(20, 20)
    values = scale * torch.randn(150, 1, 2, 20, 20, 4).square().mean(-1)
    for pair in values:
        follow_quantile(level, count, pair, torch.ones(2, 20, 20), share)
    assert float(level.median()) == pytest.approx(float(values.quantile(share)), rel=0.1)
