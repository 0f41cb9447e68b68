"""Foreground detection against a background whose light has a rank that it finds itself."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast, overload

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor, nn

from ..arguments import caller_level, checked_count
from ..frames import as_frames, as_region, as_streams, each_frame
from ..operators.precision import without_autocast
from ..streaming.stateful import Stateful
from .camera import are_cameras, glimpses
from .filters import Resolution, checked_resolution, enlarge, enlarged_masks, model_size, shrink
from .first_look import in_common_levels, settle, spread_sample
from .levels import Levels, full_scale
from .scene_model import PERIOD, SceneModel

LARGE_FRAME = 2**20  # pixels; such frames go one at a time, to keep temporaries small
_LARGE_BLOCK = 30 * 2**20  # bytes
_CHECKED_CALLS = 3  # of stacks, for cameras in the place of time
Frames = TypeVar("Frames", Tensor, "np.ndarray[Any, Any]")
Sample = tuple[Tensor, Levels]


class Segment(NamedTuple):
    """The results for a few consecutive frames.

    Attributes:
        masks: boolean, ``(T, H, W)``.
        backgrounds: ``(T, C, h, w)``, at the model's resolution and in its levels.
        levels: how the frames' values map to those.
    """

    masks: Tensor
    backgrounds: Tensor
    levels: Levels


class BackgroundSubtractor(Stateful):
    """Turns the frames of a fixed camera into boolean foreground masks.

    Tensors are ``(C, H, W)`` or ``(T, C, H, W)``. NumPy arrays are ``(H, W)``, ``(H, W, C)`` or
    ``(T, H, W, C)``, and give NumPy back. Pixels are uint8, uint16, or floats in [0, 1]; grey,
    colour in any channel order, or RGBA. Masks are ``(H, W)`` or ``(T, H, W)``, and depend only on
    the frames so far, and on those given to :meth:`fit`. In eval mode the model is frozen.
    While the camera is off its view, masks are empty; if it stays off, the model starts anew.

    Args:
        rank: a fixed number of components of the light. ``None`` follows the scene, up to 16.
        half_life: in frames, of the memory of past lighting. ``None`` never forgets.
        sensitivity: above 1 finds fainter objects, and more false ones.
        persistence: for how many frames a stopped object stays foreground, and up to four times as
            many beside motion. ``None`` is for ever.
        ignore: a boolean ``(H, W)`` region that is never foreground, such as a clock or a tree.
            With ``num_streams`` it may be ``(S, H, W)``.
        resolution: at which frames are modelled: a share of their sides up to 1, the pixels of
            their shorter side, or ``(height, width)``. ``None`` is about 160 x 120.
        num_streams: follow ``S`` cameras of one frame size, each as if it were alone. Frames and
            masks gain an axis of ``S`` after that of time, and so do the results.
        device: of the model. A model that has seen nothing moves to its first frame's device.

    Attributes:
        camera_moved: for each frame of the last call or segment, whether the camera was off its
            view.
        streams: with ``num_streams``, each camera's own subtractor.

    Raises:
        ValueError: if an argument is out of range.

    References:
        The lights of a scene span few dimensions (Belhumeur and Kriegman, 1998). A small U-Net
        (Ronneberger and others, 2015) makes the mask from what they leave unexplained.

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
    camera_moved: tuple[Any, ...] = ()
    resolution: Resolution = None
    num_streams: int | None = None
    _earlier_stacks: tuple[Tensor, ...] = ()

    def __init__(
        self,
        *,
        rank: int | None = None,
        half_life: float | None = 500,
        sensitivity: float = 1.0,
        persistence: float | None = 1000,
        ignore: Any = None,
        resolution: Resolution = None,
        num_streams: int | None = None,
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
        self.resolution = checked_resolution(resolution)
        self.num_streams = checked_count("num_streams", num_streams)
        self.add_state("frame_shape", (3,), torch.int64)
        region = None if ignore is None else as_region(ignore, self.num_streams)
        region = None if region is None else region.to(self.frame_shape.device)
        self.register_buffer("ignore", region, persistent=False)
        self.scene: SceneModel | None = None
        if self.num_streams is not None:
            options: dict[str, Any] = {"rank": rank, "resolution": resolution, "device": device}
            options |= positives
            regions = [None] * self.num_streams if region is None else region
            self.streams = nn.ModuleList(
                BackgroundSubtractor(ignore=own, **options) for own in regions
            )

    @property
    def rank(self) -> Any:
        """The light's present number of components, beside the mean and its gain.

        An int, or a tensor for ``num_streams``.
        """
        if self.num_streams is not None:
            return self.frame_shape.new_tensor([camera.rank for camera in self._cameras])
        return self.scene.light.rank if self.scene is not None else 0

    @property
    def background(self) -> Tensor:
        """The background ``(C, H, W)``, in [0, 1], of the last frame seen in training mode.

        Raises:
            ValueError: before the first frame.
        """
        if self.num_streams is not None:
            return torch.stack([camera.background for camera in self._cameras])
        if self.scene is None:
            raise ValueError("There is no background yet; pass a frame first.")
        black, white = self.scene.levels.bounds
        picture = (self.scene.latest - black) / (white - black)
        return enlarge(picture, tuple(self.frame_shape[1:].tolist()))

    @property
    def _cameras(self) -> list["BackgroundSubtractor"]:
        if self.num_streams is None:
            return [self]
        return cast(list[BackgroundSubtractor], list(self.streams))

    def reset(self) -> None:
        """Forget the scene. The next frame may have any size."""
        for model in {self, *self._cameras}:
            model.scene, model.camera_moved = None, ()
            model.frame_shape.zero_()
            model.format_version.fill_(self.FORMAT_VERSION)

    def fit(self, frames: Any) -> "BackgroundSubtractor":
        """Start anew from a first look at a recording, with a background without its people.

        Pass the frames again to get their masks.

        Args:
            frames: an array, or any iterable of frames or of stacks of them. It is read once, and
                at most 64 are kept, at the model's resolution.

        Returns:
            The module.

        Raises:
            ValueError: if there are no frames, or they differ in size.
        """
        shape: list[int] = []

        def reduced(given: Any) -> list[Sample]:
            streams = self.num_streams
            moment = as_frames(given)[0] if streams is None else as_streams(given, streams)[0][0]
            shape[:] = shape or moment.shape[1:]
            self._check_shape(moment, shape)
            moment = moment.to(self._device_for(moment))
            small = shrink(full_scale(moment), model_size(shape[1], shape[2], self.resolution))
            return list(zip(small.split(1), map(Levels.of, moment), strict=True))

        if not (kept := spread_sample(each_frame(frames, bool(self.num_streams)), reduced)):
            raise ValueError("There are no frames to look at; an iterator can be read only once.")
        self.to(device := kept[0][0][0].device)
        with without_autocast(device):
            for camera, own in zip(self._cameras, zip(*kept, strict=True), strict=True):
                samples, levels = in_common_levels(own)
                new_scene = partial(camera._build, shape, samples.shape[2:])
                settle(new_scene, samples, levels, self.sensitivity)
        return self

    def forward(self, frames: Frames) -> Frames:
        """Find the foreground, and in training mode learn the background.

        Args:
            frames: one frame or a stack of them, in a layout that the class describes.

        Returns:
            Boolean masks ``(H, W)`` or ``(T, H, W)``, of the frames' own kind.

        Raises:
            ValueError: if the frames change their size, or there is no background yet in eval mode.
            TypeError: if they are no tensor or array.
        """
        if self.num_streams is None:
            stack, single = as_frames(frames)
            self._warn_of_cameras(stack)
            masks = self._masks(stack)
        else:
            stack, single = as_streams(frames, self.num_streams)
            masks = self._masks_of_streams(stack)
        if isinstance(frames, Tensor):
            return (masks[0] if single else masks).to(stack.device)
        return cast(Frames, masks.cpu().numpy()[0] if single else masks.cpu().numpy())

    @overload
    def apply(self, fn: Callable[[nn.Module], None]) -> "BackgroundSubtractor": ...

    @overload
    def apply(self, fn: Frames, fgmask: Any = None, learningRate: float = -1) -> Frames: ...

    def apply(self, fn: Any, fgmask: Any = None, learningRate: float = -1) -> Any:
        """Given a frame, OpenCV's ``apply``; given a function, torch's.

        Args:
            fn: a frame, or a function of a module.
            fgmask: an array to which the mask is written too.
            learningRate: 0 learns nothing from this frame, and 1 starts anew from it. Each pixel
                has its own rate, so there is none between.

        Returns:
            The uint8 mask of 0 and 255; for a function, the module.

        Raises:
            ValueError: as :meth:`forward` does.
        """
        if callable(fn):
            return super().apply(fn)
        if 0 < learningRate < 1:
            remedy = "leave it out, and set persistence for how long a stopped object stays"
            warnings.warn(f"learningRate has no effect; {remedy}.", stacklevel=caller_level())
        if learningRate >= 1:
            as_frames(fn) if self.num_streams is None else as_streams(fn, self.num_streams)
            self.reset()
        is_held = learningRate == 0 and self.training and self._cameras[0].scene is not None
        try:
            masks = self.eval()(fn) if is_held else self(fn)
        finally:
            if is_held:
                self.train()
        masks = (masks.byte() if isinstance(masks, Tensor) else masks.view(np.uint8)) * 255
        if fgmask is not None:
            fgmask[...] = masks
        return masks

    def getBackgroundImage(self) -> NDArray[np.uint8] | None:
        """The background, as OpenCV gives it.

        Returns:
            uint8 ``(H, W, C)``, or ``(H, W)`` if grey; ``None`` before any frame.
        """
        if self._cameras[0].scene is None:
            return None
        picture = self.background.mul(255).round_().clamp_(0, 255).byte()
        return picture.movedim(-3, -1).squeeze(-1).contiguous().cpu().numpy()

    def segments(self, frames: Any) -> Iterator[Segment]:
        """What :meth:`forward` does, a few frames at a time, with the background of each.

        Args:
            frames: a stack of them.

        Returns:
            An iterator of :class:`.Segment`, which works as it is read.

        Raises:
            ValueError: with ``num_streams``; use each camera's own subtractor.
        """
        if self.num_streams is not None:
            raise ValueError("Each camera has its own segments; call streams[i].segments(frames).")
        return self._segments(as_frames(frames)[0])

    def extra_repr(self) -> str:
        """The arguments that ``print`` shows."""
        return f"rank={self.fixed_rank}, half_life={self.half_life}, sensitivity={self.sensitivity}"

    def _warn_of_cameras(self, frames: Tensor) -> None:
        if len(frames) == 1 or len(earlier := self._earlier_stacks) == _CHECKED_CALLS:
            return
        self._earlier_stacks = (*earlier, seen := glimpses(frames))
        if earlier and are_cameras(earlier[-1], seen):
            warnings.warn(
                f"These {len(frames)} frames look like those of as many cameras, but are taken for "
                f"moments of one; pass num_streams={len(frames)}.",
                stacklevel=caller_level(),
            )

    def _masks_of_streams(self, frames: Tensor) -> Tensor:
        cameras, own = self._cameras, frames.unbind(1)
        for camera in cameras:  # so that an error leaves all as they were
            camera._check(own[0])
            if (camera.sensitivity, camera.persistence) != (self.sensitivity, self.persistence):
                camera.sensitivity, camera.persistence = self.sensitivity, self.persistence
        masks = torch.stack(list(map(BackgroundSubtractor._masks, cameras, own)), 1)
        self._note(tuple(zip(*(camera.camera_moved for camera in cameras), strict=True)))
        return masks

    def _masks(self, frames: Tensor) -> Tensor:
        parts, moved = list[Tensor](), tuple[bool, ...]()
        for part in self._segments(frames):
            parts.append(part.masks)
            moved += self.camera_moved
        self._note(moved)
        return parts[0] if len(parts) == 1 else torch.cat(parts or [frames[:, 0].bool()])

    def _segments(self, frames: Tensor) -> Iterator[Segment]:
        size, done = frames.shape[2:], 0
        while done < len(frames):
            self._check(frames)
            if (scene := self.scene) is None:
                device = self._device_for(frames)
                scene = self.to(device)._start(frames[:1].to(device))
            left = PERIOD - scene.place_in_period if self.training else PERIOD
            count = 1 if size[0] * size[1] > LARGE_FRAME else left
            part = frames[done : done + count].to(scene.device)
            # Inference mode spares each small operation some bookkeeping.
            with without_autocast(scene.device), torch.inference_mode():
                levels = scene.levels
                small = levels.reduced(part, scene.shape[1:])
                found = scene.examine(small, self.sensitivity, follows=self.training)
                logits, count = found.logits[:, 0], len(found.logits)
                moved = scene.watch_camera(found, remember=self.training)
                last = part[count - 1] if self.training and count == left else None
                is_outgrown = last is not None and scene.is_outgrown_by(last)
                if self.training and not is_outgrown:
                    scene.observe(found, self.persistence or math.inf)
            masks, done = enlarged_masks(logits, size), done + count
            if self.ignore is not None:
                masks &= ~self.ignore
            if any(moved):
                masks &= ~masks.new_tensor(moved)[:, None, None]
            if is_outgrown:
                self._start(part[count - 1 : count]).camera.take_over(scene.camera)
            self._note(moved)
            yield Segment(masks, found.backgrounds, levels)

    def _note(self, moved: tuple[Any, ...]) -> None:
        if self.camera_moved != moved:  # setting a module's attribute is slow
            self.camera_moved = moved

    def _device_for(self, frames: Tensor) -> torch.device:
        return self.frame_shape.device if frames.device.type == "cpu" else frames.device

    def _check(self, frames: Tensor) -> None:
        if self.scene is not None:
            self._check_shape(frames, self.frame_shape.tolist())
        elif self.training:
            self._check_ignore(list(frames.shape[1:]))
        else:
            raise ValueError("There is no background yet; pass frames in training mode first.")

    def _check_shape(self, frames: Tensor, expected: list[int]) -> None:
        shape = list(frames.shape[1:])
        if shape != expected:
            raise ValueError(
                f"The frames' (channels, height, width) changed from {expected} "
                f"to {shape}; resize them, or call reset() for a new scene."
            )
        self._check_ignore(shape)

    def _check_ignore(self, shape: list[int]) -> None:
        if self.ignore is not None and (size := list(self.ignore.shape[-2:])) != shape[1:]:
            raise ValueError(
                f"ignore has (height, width) {size}, but the frames have {shape[1:]}; "
                "give it their size."
            )

    def _start(self, frame: Tensor) -> SceneModel:
        shape, levels = list(frame.shape[1:]), Levels.of(frame[0])
        scene = self._build(shape, model_size(shape[1], shape[2], self.resolution))
        with without_autocast(frame.device):
            scene.start(levels.reduced(frame, scene.shape[1:])[0], levels)
        return scene

    def _build(self, shape: list[int], size: tuple[int, ...]) -> SceneModel:
        device, ignored = self.frame_shape.device, None
        if self.ignore is not None:
            ignored = F.adaptive_max_pool2d(self.ignore[None].float(), size)[0]
        # glibc hands freed blocks back to the system, and faults them in again for the next frames,
        # until it has freed one that is larger. This one is never touched, so it costs no memory.
        torch.empty(_LARGE_BLOCK, dtype=torch.uint8, device="cpu")
        small = shape[0], size[0], size[1]
        self.scene = SceneModel(small, self.fixed_rank, self.half_life, ignored, device)
        self.frame_shape.copy_(self.frame_shape.new_tensor(shape))
        return self.scene

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        if "frame_shape" not in state:
            return
        if any(shape := state["frame_shape"].tolist()):
            self._check_ignore(shape)
            saved = state.get("scene.age")  # a scene goes on at the resolution that it has
            self._build(shape, model_size(*shape[1:]) if saved is None else saved.shape)
        else:
            self.reset()
