"""Foreground detection against a background subspace that chooses its own rank."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..arguments import checked_count
from ..frames import as_frames, as_region, each_frame
from ..operators.precision import without_autocast
from ..streaming.stateful import Stateful
from .camera import before_any_move
from .filters import enlarge, enlarged_masks, model_size, shrink
from .first_look import in_common_levels, settle, spread_sample
from .levels import Levels, full_scale
from .scene_model import PERIOD, SceneModel

LARGE_FRAME = 2**20  # pixels; such frames go one at a time, to keep temporaries small
_LARGE_BLOCK = 30 * 2**20  # bytes
Frames = TypeVar("Frames", Tensor, "np.ndarray[Any, Any]")


class Segment(NamedTuple):
    """The results for a few consecutive frames."""

    masks: Tensor
    backgrounds: Tensor  # at the model's resolution, and in its levels
    levels: Levels


class BackgroundSubtractor(Stateful):
    """Turns the frames of a fixed camera into boolean foreground masks.

    Tensors are ``(C, H, W)`` or ``(T, C, H, W)``. NumPy arrays are ``(H, W)``, ``(H, W, C)`` or
    ``(T, H, W, C)``, and give NumPy back. Pixels are uint8, uint16, or floats in [0, 1]; grey,
    colour in any channel order, or RGBA. Masks are ``(H, W)`` or ``(T, H, W)``, and depend only on
    the frames so far, and on those given to :meth:`fit`. In eval mode the model is frozen.
    While the camera is off its view, masks are empty; if it stays off, the model starts anew.

    Args:
        rank: a fixed number of background components. ``None`` follows the scene, up to 16.
        half_life: in frames, of the memory of past lighting. ``None`` never forgets.
        sensitivity: above 1 finds fainter objects, and more false ones.
        persistence: for how many frames a stopped object stays foreground, and up to four times as
            many beside motion. ``None`` is for ever.
        ignore: a boolean ``(H, W)`` region that is never foreground, such as a clock or a tree.
        device: of the model. A model that has seen nothing moves to its first frame's device.

    Attributes:
        camera_moved: for each frame of the last call or segment, whether the camera was off its
            view.

    Example:
        >>> model, scene = sr.BackgroundSubtractor(), torch.rand(3, 60, 80) / 2
        >>> _ = model(scene.expand(16, -1, -1, -1))
        >>> scene[:, 20:40, 30:50] = 1.0
        >>> mask = model(scene)
        >>> bool(mask[30, 40]), bool(mask[5, 5])
        (True, False)
    """

    frame_shape: Tensor
    ignore: Tensor | None
    camera_moved: tuple[bool, ...] = ()

    def __init__(
        self,
        *,
        rank: int | None = None,
        half_life: float | None = 500,
        sensitivity: float = 1.0,
        persistence: float | None = 1000,
        ignore: Any = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(device)
        rank = checked_count("rank", rank, 0)
        positives = {"half_life": half_life, "sensitivity": sensitivity, "persistence": persistence}
        for name, value in positives.items():
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, but is {value}.")
        self.fixed_rank, self.half_life = rank, half_life
        self.sensitivity, self.persistence = sensitivity, persistence
        self.add_state("frame_shape", (3,), torch.int64)
        region = None if ignore is None else as_region(ignore).to(self.frame_shape.device)
        self.register_buffer("ignore", region, persistent=False)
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
        black, white = self.scene.levels.bounds
        picture = (self.scene.latest - black) / (white - black)
        return enlarge(picture, tuple(self.frame_shape[1:].tolist()))

    def reset(self) -> None:
        """Forget the scene. The next frame may have any size."""
        self.scene, self.camera_moved = None, ()
        self.frame_shape.zero_()
        self.format_version.fill_(self.FORMAT_VERSION)

    def fit(self, frames: Any) -> "BackgroundSubtractor":
        """Start anew from a first look at a recording, with a background without its people.

        ``frames`` is an array, or any iterable of frames or of stacks of them. It is read once, and
        at most 64 are kept, at the model's resolution. Pass the frames again to get their masks.
        """
        shape: list[int] = []

        def reduced(given: Any) -> tuple[Tensor, Levels]:
            frame = as_frames(given)[0]
            shape[:] = shape or frame.shape[1:]
            self._check_shape(frame, shape)
            frame = frame.to(self._device_for(frame))
            return shrink(full_scale(frame), model_size(*shape[1:])), Levels.of(frame[0])

        if not (kept := spread_sample(each_frame(frames), reduced)):
            raise ValueError("There are no frames to look at; an iterator can be read only once.")
        samples, levels = in_common_levels(kept)
        with without_autocast(samples.device):
            new_scene = partial(self.to(samples.device)._build, shape)
            settle(new_scene, self.fixed_rank, before_any_move(samples), levels, self.sensitivity)
        return self

    def forward(self, frames: Frames) -> Frames:
        stack, single = as_frames(frames)
        parts, moved = list[Tensor](), list[bool]()
        for part in self._segments(stack):
            parts.append(part.masks)
            moved += self.camera_moved
        parts = parts or [stack[:, 0].bool()]
        self._note(moved)
        masks = parts[0] if len(parts) == 1 else torch.cat(parts)
        masks = masks[0] if single else masks
        if isinstance(frames, Tensor):
            return masks.to(stack.device)
        return masks.cpu().numpy()

    def segments(self, frames: Any) -> Iterator[Segment]:
        """What ``forward`` does, a few frames at a time, with the background of each."""
        return self._segments(as_frames(frames)[0])

    def extra_repr(self) -> str:
        return f"rank={self.fixed_rank}, half_life={self.half_life}, sensitivity={self.sensitivity}"

    def _segments(self, frames: Tensor) -> Iterator[Segment]:
        while len(frames):
            scene = self._scene_for(frames)
            left = PERIOD - int(scene.frames_seen) % PERIOD if self.training else PERIOD
            count = 1 if frames.shape[2] * frames.shape[3] > LARGE_FRAME else left
            part, frames = frames[:count].to(scene.age.device), frames[count:]
            # Inference mode spares each small operation some bookkeeping.
            with without_autocast(part.device), torch.inference_mode():
                levels = scene.levels
                small = levels.reduced(part, scene.shape[1:])
                found = scene.examine(small, self.sensitivity, follows=self.training)
                logits, at_end = found.logits[:, 0], self.training and len(part) == left
                moved = scene.camera.follow(small, logits, at_end, remember=self.training)
                is_outgrown = at_end and scene.is_outgrown_by(part[-1])
                if self.training and not is_outgrown:
                    scene.observe(found, self.persistence or math.inf)
            masks = enlarged_masks(logits, part.shape[-2:])
            if self.ignore is not None:
                masks &= ~self.ignore
            if any(moved):
                masks &= ~masks.new_tensor(moved)[:, None, None]
            if is_outgrown:
                self._start(part[-1:]).camera.take_over(scene.camera)
            self._note(moved)
            yield Segment(masks, found.pictures[1], levels)

    def _note(self, moved: list[bool]) -> None:
        if self.camera_moved != tuple(moved):  # setting a module's attribute is slow
            self.camera_moved = tuple(moved)

    def _scene_for(self, frames: Tensor) -> SceneModel:
        if self.scene is not None:
            self._check_shape(frames, self.frame_shape.tolist())
            return self.scene
        if not self.training:
            raise ValueError("There is no background yet; pass frames in training mode first.")
        self._check_shape(frames, list(frames.shape[1:]))
        device = self._device_for(frames)
        return self.to(device)._start(frames[:1].to(device))

    def _device_for(self, frames: Tensor) -> torch.device:
        return self.frame_shape.device if frames.device.type == "cpu" else frames.device

    def _check_shape(self, frames: Tensor, expected: list[int]) -> None:
        shape = list(frames.shape[1:])
        if shape != expected:
            raise ValueError(
                f"The frames' (channels, height, width) changed from {expected} "
                f"to {shape}; resize them, or call reset() for a new scene."
            )
        self._check_ignore(shape)

    def _check_ignore(self, shape: list[int]) -> None:
        if self.ignore is not None and list(self.ignore.shape) != shape[1:]:
            raise ValueError(
                f"ignore has (height, width) {list(self.ignore.shape)}, but the frames have "
                f"{shape[1:]}; give it their size."
            )

    def _start(self, frame: Tensor) -> SceneModel:
        scene, levels = self._build(list(frame.shape[1:]), self.fixed_rank), Levels.of(frame[0])
        with without_autocast(frame.device):
            scene.start(levels.reduced(frame, scene.shape[1:])[0], levels)
        return scene

    def _build(self, shape: list[int], rank: int | None) -> SceneModel:
        size, ignored = model_size(*shape[1:]), None
        if self.ignore is not None:
            ignored = F.adaptive_max_pool2d(self.ignore[None].float(), size)[0]
        device = self.frame_shape.device
        # glibc hands freed blocks back to the system, and faults them in again for the next frames,
        # until it has freed one that is larger. This one is never touched, so it costs no memory.
        torch.empty(_LARGE_BLOCK, dtype=torch.uint8, device="cpu")
        self.scene = SceneModel((shape[0], *size), rank, self.half_life, ignored, device)
        self.frame_shape.copy_(self.frame_shape.new_tensor(shape))
        return self.scene

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        if "frame_shape" not in state:
            return
        if any(shape := state["frame_shape"].tolist()):
            self._check_ignore(shape)
            self._build(shape, self.fixed_rank)
        else:
            self.reset()
