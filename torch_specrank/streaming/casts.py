"""FSDP casts buffers behind ``Module.to``, which would stop a sum from growing."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from ..arguments import caller_level
from .state import outside_graphs

_LOST = (
    "Something has cast this module's buffers to {dtype}, and its statistics have lost precision; "
    "leave the module out of FSDP's buffer_dtype."
)


class Originals:
    """Keeps hold of each buffer's storage, which an assignment to ``.data`` leaves untouched."""

    def __init__(self, buffers: Mapping[str, Tensor]) -> None:
        self._tensors = {name: buffer.detach() for name, buffer in buffers.items()}

    @outside_graphs
    def restore(self, buffers: Mapping[str, Tensor]) -> None:
        """Undo the cast of each buffer; if it has changed since, only widen it again."""
        lost = None
        with torch.inference_mode(False):
            for name, original in self._tensors.items():
                if (buffer := buffers[name]).dtype == original.dtype:
                    continue
                is_same = not original.is_meta and torch.equal(original.to(buffer), buffer)
                lost = lost if is_same or not buffer.any() else buffer.dtype
                buffer.data = (original if is_same else buffer).to(buffer.device, original.dtype)
        self._tensors = {name: buffer.detach() for name, buffer in buffers.items()}
        if lost is not None:
            warnings.warn(_LOST.format(dtype=lost), stacklevel=caller_level())
