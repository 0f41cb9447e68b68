import numpy as np
import pytest
import scipy.ndimage
import torch
import torch.nn.functional as F

from torch_specrank.video.events import bounding_boxes
from torch_specrank.video.filters import box, region_means


@pytest.mark.parametrize("radius", [1, 2, 4, 10])
@pytest.mark.parametrize("shape", [(1, 1), (9, 14), (3, 2, 30), (2, 3, 17, 5)])
def test_box_is_average_pooling(shape, radius):
    pictures = torch.rand(shape).mT
    planes = pictures.reshape(-1, *pictures.shape[-2:])
    expected = F.avg_pool2d(planes, 2 * radius + 1, 1, radius, count_include_pad=False)
    torch.testing.assert_close(box(pictures, radius), expected.view_as(pictures))


def test_region_means_are_those_of_connected_parts():
    region = torch.zeros(20, 30)
    region[2:9, :12] = region[5:15, 3:9] = region[3:18, 20:] = 1
    values, labels = torch.rand(20, 30), scipy.ndimage.label(region)[0]
    means = np.r_[0, scipy.ndimage.mean(values, labels, [1, 2])]
    np.testing.assert_allclose(region_means([values], region)[0], means[labels], atol=0.01)


@pytest.mark.parametrize("density", [0, 0.01, 0.05, 0.3, 1])
def test_boxes_are_those_of_the_whole_mask(density):
    mask = np.random.default_rng(0).random((40, 50)) < density
    parts = scipy.ndimage.find_objects(scipy.ndimage.label(mask, np.ones((3, 3)))[0])
    assert bounding_boxes(mask) == [[x.start, y.start, x.stop, y.stop] for y, x in parts]
