"""A small U-Net (Ronneberger and others, 2015) from cues to two logits for each pixel.

The first is for an object. The second is for a ghost: ground that an object has left, and that
the background model has yet to learn. ``python -m training`` makes the weights.
"""

from functools import lru_cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from .cues import OF_FRAME, OF_SCENE

Weights = dict[str, Tensor]

WEIGHTS_FILE = Path(__file__).with_name("weights.pt")
#: Each convolution's outputs, inputs and side. Its name says at which resolution it works.
LAYERS = {
    "frame": (16, len(OF_FRAME), 2),
    "scene": (16, len(OF_SCENE), 2),
    "to_quarter": (24, 16, 3),
    "to_eighth": (48, 24, 3),
    "eighth_wide": (24, 48, 3),
    "eighth": (24, 24, 3),
    "quarter": (16, 24, 3),
    "half": (8, 16, 3),
}
_RESIDUALS = OF_FRAME.index("residual"), OF_FRAME.index("colour residual")


@lru_cache(maxsize=8)
def trained(device: torch.device) -> Weights:
    with torch.inference_mode(False):
        saved = torch.load(WEIGHTS_FILE, map_location="cpu", weights_only=True)
        return {name: _channels_last(value.float()).to(device) for name, value in saved.items()}


def encoded_scene(weights: Weights, cues: Tensor) -> Tensor:
    """The scene's part of the first layer, which holds for many frames."""
    return _convolved(weights, "scene", _channels_last(_even(cues)), stride=2)


def logits(weights: Weights, cues: Tensor, scene: Tensor) -> Tensor:
    """``(T, 2, H, W)`` for frames' cues and the ``encoded_scene``."""
    (height, width), cues = cues.shape[2:], _even(cues)
    half = _convolved(weights, "frame", _channels_last(cues), stride=2).add_(scene).relu_()
    quarter = _convolved(weights, "to_quarter", half, stride=2).relu_()
    eighth = _convolved(weights, "to_eighth", quarter, stride=2).relu_()
    eighth = _convolved(weights, "eighth_wide", eighth, dilation=3)
    eighth = _convolved(weights, "eighth", eighth.relu()).add_(eighth)
    quarter = _convolved(weights, "quarter", _joined(eighth, quarter))
    half = _convolved(weights, "half", _joined(quarter, half))
    residual = torch.maximum(*(cues[:, at] for at in _RESIDUALS))
    return _at_full_resolution(half, residual)[..., :height, :width]


def _at_full_resolution(half: Tensor, residual: Tensor) -> Tensor:
    """From four pairs of values for each cell of 2 x 2, with one value for each of its columns.

    They are an object's logits in the upper row and in the lower, a ghost's in both, and the weight
    of each pixel's own ``residual``, which makes outlines exact.
    """
    count, _, height, width = half.shape
    # As complex numbers, pairs move whole, which is five times as quick.
    pairs = torch.view_as_complex(half.permute(0, 2, 3, 1).view(count, height, width, 4, 2))
    rows = torch.view_as_real(pairs.transpose(2, 3).contiguous()).flatten(3)
    objects, ghosts, gate = rows.split([2, 1, 1], 2)
    both = torch.stack([objects, ghosts.expand_as(objects)], 1)
    return both.addcmul_(gate[:, None], residual.view(count, 1, height, 2, -1)).flatten(2, 3)


def _convolved(
    weights: Weights, name: str, x: Tensor, stride: int = 1, dilation: int = 1
) -> Tensor:
    kernel = weights[name]
    padding = (kernel.shape[-1] - 1) // 2 * dilation
    return F.conv2d(x, kernel, weights[f"{name}.bias"], stride, padding, dilation)


def _joined(coarse: Tensor, fine: Tensor) -> Tensor:
    enlarged = F.interpolate(coarse, scale_factor=2.0)
    if enlarged.shape != fine.shape:
        enlarged = _channels_last(enlarged[..., : fine.shape[2], : fine.shape[3]])
    return enlarged.add_(fine).relu_()


def _even(planes: Tensor) -> Tensor:
    below, right = planes.shape[2] % 2, planes.shape[3] % 2
    # The same noise twice, side by side, would look like an object.
    mode = "reflect" if min(planes.shape[2:]) > 1 else "replicate"
    return F.pad(planes, (0, right, 0, below), mode) if below or right else planes


def _channels_last(tensor: Tensor) -> Tensor:
    """The layout in which the CPU's convolutions are quickest."""
    return tensor.contiguous(memory_format=torch.channels_last) if tensor.ndim == 4 else tensor
