"""Saving a module's state."""

import io
from collections.abc import Mapping
from typing import BinaryIO

import torch


def write_state(state: Mapping[str, torch.Tensor], file: BinaryIO) -> None:
    """By way of memory, since torch hides a full disk behind an error of its own."""
    torch.save(state, content := io.BytesIO())
    file.write(content.getbuffer())
