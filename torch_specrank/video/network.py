"""A small U-Net (Ronneberger and others, 2015) from cues to two logits for each pixel.

The first is for an object. The second is for a ghost: ground that an object has left, and that
the background model has yet to learn. ``python -m training`` makes the weights.
"""

from functools import lru_cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels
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
        weights = {name: _channels_last(value.float()) for name, value in saved.items()}
        weights |= {f"{name}.packed": _packed(weights[name]) for name in LAYERS}
        return {name: value.to(device) for name, value in weights.items()}


def _packed(kernel: Tensor) -> Tensor:
    """As the C convolution reads it: ``(side, pairs of inputs under a row, outputs, 2)``."""
    rows = kernel.permute(2, 1, 3, 0) if kernel.shape[-1] == 2 else kernel.permute(2, 3, 1, 0)
    return rows.reshape(len(rows), -1, 2, len(kernel)).transpose(2, 3).contiguous()


def encoded_scene(weights: Weights, cues: Tensor) -> Tensor:
    """The scene's part of the first layer, which holds for many frames."""
    return _convolved(weights, "scene", _even(cues), stride=2)


def logits(weights: Weights, cues: Tensor, scene: Tensor) -> Tensor:
    """``(T, 2, H, W)`` for frames' cues and the ``encoded_scene``."""
    (height, width), cues = cues.shape[2:], _even(cues)
    half = _convolved(weights, "frame", cues, stride=2, plus=scene)
    quarter = _convolved(weights, "to_quarter", half, stride=2)
    eighth = _convolved(weights, "to_eighth", quarter, stride=2)
    eighth = _convolved(weights, "eighth_wide", eighth, dilation=3)
    eighth = _convolved(weights, "eighth", eighth, plus=eighth)
    quarter = _convolved(weights, "quarter", quarter, coarse=eighth)
    half = _convolved(weights, "half", half, coarse=quarter)
    found = _at_full_resolution(half, cues)
    return found if found.shape[2:] == (height, width) else found[..., :height, :width]


def _at_full_resolution(half: Tensor, cues: Tensor) -> Tensor:
    """From four pairs of values for each cell of 2 x 2, with one value for each of its columns.

    They are an object's logits in the upper row and in the lower, a ghost's in both, and the weight
    of each pixel's own residual, which makes outlines exact.
    """
    (count, _, height, width), half = half.shape, _channels_last(half)
    if kernels.take(half):
        cues, found = cues.contiguous(), half.new_empty(count, 2, 2 * height, 2 * width)
        kernels.run(
            "unfold_logits", half, cues, found, count, height, width, len(OF_FRAME), *_RESIDUALS
        )
        return found
    # As complex numbers, pairs move whole, which is five times as quick.
    pairs = torch.view_as_complex(half.permute(0, 2, 3, 1).view(count, height, width, 4, 2))
    rows = torch.view_as_real(pairs.transpose(2, 3).contiguous()).flatten(3)
    objects, ghosts, gate = rows.split([2, 1, 1], 2)
    both = torch.stack([objects, ghosts.expand_as(objects)], 1)
    residual = torch.maximum(*(cues[:, at] for at in _RESIDUALS))
    return both.addcmul_(gate[:, None], residual.view(count, 1, height, 2, -1)).flatten(2, 3)


def _convolved(
    weights: Weights,
    name: str,
    x: Tensor,
    stride: int = 1,
    dilation: int = 1,
    coarse: Tensor | None = None,
    plus: Tensor | None = None,
) -> Tensor:
    """``conv(relu(relu(x) + enlarged(coarse))) + plus``. Cues go in as they are."""
    (outputs, inputs, side), bias = LAYERS[name], weights[f"{name}.bias"]
    count, _, height, width = x.shape
    if kernels.take(bias):  # then all but the cues are this kernel's own results, channels last
        shape = count, outputs, -(-height // stride), -(-width // stride)
        result = torch.empty(shape, dtype=x.dtype, device="cpu", memory_format=torch.channels_last)
        arrays = x.contiguous() if side == 2 else x, coarse, weights[f"{name}.packed"], bias, plus
        layer = inputs, outputs, side, stride, dilation, plus is not None and plus.shape[0] == 1
        kernels.run("convolve", *arrays, result, count, height, width, *layer)
        return result
    x = x if side == 2 else x.relu()
    if coarse is not None:
        x = (x + F.interpolate(coarse, scale_factor=2.0)[..., :height, :width]).relu_()
    padding = (side - 1) // 2 * dilation
    result = F.conv2d(_channels_last(x), weights[name], bias, stride, padding, dilation)
    return result if plus is None else result.add_(plus)


def _even(planes: Tensor) -> Tensor:
    below, right = planes.shape[2] % 2, planes.shape[3] % 2
    # The same noise twice, side by side, would look like an object.
    mode = "reflect" if min(planes.shape[2:]) > 1 else "replicate"
    return F.pad(planes, (0, right, 0, below), mode) if below or right else planes


def _channels_last(tensor: Tensor) -> Tensor:
    """The layout in which the CPU's convolutions are quickest."""
    return tensor.contiguous(memory_format=torch.channels_last) if tensor.ndim == 4 else tensor
