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
    "half": (12, 16, 3),
}
_RESIDUALS = OF_FRAME.index("residual"), OF_FRAME.index("colour residual")


@lru_cache(maxsize=8)
def trained(device: torch.device) -> Weights:
    with torch.inference_mode(False):
        saved = torch.load(WEIGHTS_FILE, map_location="cpu", weights_only=True)
        return {name: _channels_last(value.float()).to(device) for name, value in saved.items()}


def encoded_scene(weights: Weights, cues: Tensor) -> Tensor:
    """The scene's part of the first layer, which holds for many frames."""
    return _convolved(weights, "scene", _even(cues), stride=2)


def logits(weights: Weights, cues: Tensor, scene: Tensor) -> Tensor:
    """``(T, 2, H, W)`` for frames' cues and the ``encoded_scene``."""
    half = _convolved(weights, "frame", _even(cues), stride=2).add_(scene).relu_()
    quarter = _convolved(weights, "to_quarter", half, stride=2).relu_()
    eighth = _convolved(weights, "to_eighth", quarter, stride=2).relu_()
    eighth = _convolved(weights, "eighth_wide", eighth, dilation=3)
    eighth = _convolved(weights, "eighth", eighth.relu()).add_(eighth)
    quarter = _convolved(weights, "quarter", _joined(eighth, quarter))
    half = _convolved(weights, "half", _joined(quarter, half))
    # Each cell has three values for each of its four pixels.
    count, _, height, width = half.shape
    full = half.view(count, 3, 2, 2, height, width).permute(0, 1, 4, 2, 5, 3)
    full = full.reshape(count, 3, 2 * height, 2 * width)[..., : cues.shape[2], : cues.shape[3]]
    # The third is how much a pixel's own residual counts, which makes outlines exact.
    residual = torch.maximum(*(cues[:, at, None] for at in _RESIDUALS))
    return torch.addcmul(full[:, :2], full[:, 2:], residual)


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
    if below or right:
        planes = F.pad(planes, (0, right, 0, below), mode="replicate")
    return _channels_last(planes)


def _channels_last(tensor: Tensor) -> Tensor:
    """The layout in which the CPU's convolutions are quickest."""
    return tensor.contiguous(memory_format=torch.channels_last) if tensor.ndim == 4 else tensor
