"""Foreground detection against a background subspace that chooses its own rank."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from ..operators.precision import without_autocast
from ..streaming.state import Stateful
from .detection import detect
from .filters import enlarge, enlarged_masks, model_size, shrink
from .layout import as_frames
from .scene_model import PERIOD, SceneModel

_LARGE_FRAME = 2**20  # pixels; such frames go one at a time, to keep temporaries small
Frames = TypeVar("Frames", Tensor, "np.ndarray[Any, Any]")


class BackgroundSubtractor(Stateful):
    """Turns the frames of a fixed camera into boolean foreground masks.

    Tensors are ``(C, H, W)`` or ``(T, C, H, W)``. NumPy arrays are ``(H, W)``, ``(H, W, C)`` or
    ``(T, H, W, C)``, and give NumPy back. Pixels are uint8, or floats in [0, 1]; grey, colour in
    any channel order, or RGBA. Masks are ``(H, W)`` or ``(T, H, W)``, and depend only on the
    frames so far. In eval mode the model is frozen.

    Args:
        rank: a fixed number of background components. ``None`` follows the scene, up to 16.
        half_life: in frames, of the memory of past lighting. ``None`` never forgets.
        sensitivity: above 1 finds fainter objects, and more false ones.
        persistence: for how many frames a stopped object stays foreground. ``None`` is for ever.
        device: of the model. A model that has seen nothing moves to its first frame's device.

    Example:
        >>> model, scene = sr.BackgroundSubtractor(), torch.rand(3, 60, 80) / 2
        >>> _ = model(scene.expand(16, -1, -1, -1))
        >>> scene[:, 20:40, 30:50] = 1.0
        >>> mask = model(scene)
        >>> bool(mask[30, 40]), bool(mask[5, 5])
        (True, False)
    """

    frame_shape: Tensor

    def __init__(
        self,
        *,
        rank: int | None = None,
        half_life: float | None = 500,
        sensitivity: float = 1.0,
        persistence: float | None = 1000,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(device)
        check_count("rank", rank, 0)
        positives = {"half_life": half_life, "sensitivity": sensitivity, "persistence": persistence}
        for name, value in positives.items():
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, but is {value}.")
        self.fixed_rank, self.half_life = rank, half_life
        self.sensitivity, self.persistence = sensitivity, persistence
        self.add_state("frame_shape", (3,), torch.int64)
        self.scene: SceneModel | None = None

    @property
    def rank(self) -> int:
        """The present number of background components, beside the mean and its gain."""
        return self.scene.pca.rank if self.scene is not None else 0

    @property
    def background(self) -> Tensor:
        """The background ``(C, H, W)``, in [0, 1], of the last frame seen in training mode."""
        if self.scene is None:
            raise ValueError("There is no background yet; pass a frame first.")
        return enlarge(self.scene.latest / 255, tuple(self.frame_shape[1:].tolist()))

    def reset(self) -> None:
        """Forget the scene. The next frame may have any size."""
        self.scene = None
        self.frame_shape.zero_()

    def forward(self, frames: Frames) -> Frames:
        stack, single = as_frames(frames)
        parts = list(self._segment(stack)) or [stack[:, 0].bool()]
        masks = parts[0] if len(parts) == 1 else torch.cat(parts)
        masks = masks[0] if single else masks
        if isinstance(frames, Tensor):
            return masks.to(stack.device)
        return masks.cpu().numpy()

    def extra_repr(self) -> str:
        return f"rank={self.fixed_rank}, half_life={self.half_life}, sensitivity={self.sensitivity}"

    def _segment(self, frames: Tensor) -> Iterator[Tensor]:
        """Masks, a few frames at a time."""
        if not len(frames):
            return
        scene = self._scene_for(frames)
        while len(frames):
            count = PERIOD - int(scene.frames_seen) % PERIOD if self.training else PERIOD
            if frames.shape[2] * frames.shape[3] > _LARGE_FRAME:
                count = 1
            part, frames = frames[:count].to(scene.age.device), frames[count:]
            with without_autocast(part.device):
                small = shrink(part, scene.shape[1:])
                background = scene.predict(small)
                found = detect(small, background, scene.weights, self.sensitivity)
                masks = enlarged_masks(found.score, part.shape[-2:])
                if self.training:
                    scene.observe(small, background, found, self.persistence or math.inf)
            yield masks

    def _scene_for(self, frames: Tensor) -> SceneModel:
        shape = list(frames.shape[1:])
        if self.scene is None:
            if not self.training:
                raise ValueError("There is no background yet; pass frames in training mode first.")
            if frames.device.type != "cpu":
                self.to(frames.device)
            scene = self._build(shape, self.fixed_rank)
            scene.start(shrink(frames[:1].to(scene.age.device), scene.shape[1:])[0])
            return scene
        if shape != self.frame_shape.tolist():
            raise ValueError(
                f"The frames' (channels, height, width) changed from {self.frame_shape.tolist()} "
                f"to {shape}; resize them, or call reset() for a new scene."
            )
        return self.scene

    def _build(self, shape: list[int], rank: int | None) -> SceneModel:
        small = (shape[0], *model_size(*shape[1:]))
        self.scene = SceneModel(small, rank, self.half_life, self.frame_shape.device)
        self.frame_shape.copy_(self.frame_shape.new_tensor(shape))
        return self.scene

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        if "frame_shape" in state:
            self.reset()
            if state["frame_shape"].any():
                self._build(state["frame_shape"].tolist(), self.fixed_rank)
