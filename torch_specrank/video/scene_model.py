"""What is known about one scene, at the model's resolution, and how frames change it."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..streaming.stateful import Stateful
from .camera import CameraWatch
from .detection import Detector
from .events import LASTING
from .filters import enlarge, grown, spots, step
from .fit import BackgroundFit
from .levels import Levels
from .light import DARK, Light
from .light_changes import LOCAL, SPREAD, is_news, lit_cells, open_cells, relit_share
from .mean import learn_mean
from .noise import ROUNDING, brightness, first_noise, learn_noise, pooled_energies, sway
from .persistence import crept_in, fidgeting, grow_older

#: The mean and the noise change only every this many frames.
PERIOD = 8
_SETTLED = 256  # frames, after which a scene in steady light learns only every other period
_STEADY = 32  # frames between looks at a light that is known, and at a camera that is at rest
_VIEW_FRAMES = 64  # the camera's view is kept so long, for a slow zoom or pan to add up
_STRANGE = 0.03  # of the pixels; a frame with so many more abnormal ones may be in a new light
_STRIDE = 4  # pixels by which an object may have moved since the last frame
_SUDDEN = 0.5  # the weight of a light that is learnt before the objects in it are known
_RESHAPED = 0.12  # of the pixels; a light that leaves so many abnormal has changed fine shadows too
_UNSURE = 0.25  # the doubt from which a light is not yet known
_CLIPPED = 5.0  # levels under white, from which a pixel says only that it is at least so bright
_COVERED = 0.25  # the probability of an object from which a pixel is not learnt
_GHOSTLY = 0.4  # the probability from which a ghost takes away support; at twice that, all of it
_CROWDED = 0.33  # of the frame; objects that hide more can lead the regression astray
_FIT_SAMPLES = 1600
_OF_PERIOD = ("detect", "predict")
_DERIVED = (*_OF_PERIOD, "device", "levels", "doubt_of_light", "_gains")


class Examined(NamedTuple):
    """A few frames, and what the model made of them."""

    frames: Tensor  # (T, C, H, W)
    backgrounds: Tensor
    residuals: Tensor  # (T, H, W), in brightness
    logits: Tensor  # (T, 2, H, W), of objects and of ghosts
    strange: list[float]  # each frame's share of newly abnormal pixels


class SceneModel(Stateful):
    FORMAT_VERSION = 5

    stretch: Tensor  # the fields of `levels`
    mean: Tensor  # the scene, with the light divided out
    noise: Tensor  # each pixel's usual energy in brightness and in colour, and its flicker
    noise_count: Tensor  # of the samples behind the energies, and behind the flicker
    age: Tensor  # for how many frames each pixel has been foreground
    support: Tensor  # for how many its background has been seen
    latest: Tensor  # the last frame's background
    previous: Tensor  # its residual in brightness
    last_objects: Tensor  # its logits
    last_strange: Tensor  # and its share of newly abnormal pixels
    anchor: Tensor  # the background at the end of the last period
    last_residual: Tensor  # each pixel's, at the last period's end at which it was background
    recent: Tensor  # two frames of this period, and their backgrounds
    recent_logits: Tensor
    frames_seen: Tensor
    ignored: Tensor | None  # 1 on the pixels to leave out; an argument, so it is not saved

    def __init__(
        self,
        shape: tuple[int, int, int],
        rank: int | None,
        half_life: float | None,
        ignored: Tensor | None,
        device: torch.device,
    ) -> None:
        super().__init__(device)
        self.shape, self.half_life, size = shape, half_life, shape[1:]
        self.light, self.camera = Light(shape, rank, device), CameraWatch(device)
        shapes = {
            **dict.fromkeys(("age", "support", "previous", "last_objects"), size),
            **dict.fromkeys(("mean", "latest", "anchor", "last_residual"), shape),
            "noise": (3, *size),
            "noise_count": (2, *size),
            "recent": (2, 2, *shape),
            "recent_logits": (2, 2, *size),
        }
        for name, extent in shapes.items():
            self.add_state(name, extent, torch.float32)
        self.add_state("last_strange", (), torch.float32)
        self.add_state("frames_seen", (), torch.int64)
        self.add_state("stretch", (2,), torch.float64)
        self.register_buffer("ignored", ignored, persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        return {name: value for name, value in state.items() if name not in _DERIVED}

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._forget_derived()
        # Grey levels gain nothing from another precision, so only the device is taken over.
        return super()._apply(lambda tensor: tensor.to(fn(tensor.new_zeros(0)).device), recurse)

    def _forget_derived(self, names: tuple[str, ...] = _DERIVED) -> None:
        for name in names:
            vars(self).pop(name, None)

    @cached_property
    def levels(self) -> Levels:
        return Levels(*self.stretch.tolist())

    @cached_property
    def detect(self) -> Detector:
        return Detector(self.anchor, self.noise, self.support, self.doubt_of_light)

    @cached_property
    def predict(self) -> BackgroundFit:
        sampled, bounds = self._spots(self.shape, _FIT_SAMPLES), self.levels.bounds
        lit = self.lit()
        return BackgroundFit(lit, self.anchor, self.noise[0], self.age, sampled, bounds)

    @cached_property
    def device(self) -> torch.device:
        return self.age.device

    @property
    def place_in_period(self) -> int:
        return int(self.frames_seen) % PERIOD

    @cached_property
    def doubt_of_light(self) -> Tensor:
        return enlarge(self.light.doubt, self.shape[1:])

    @cached_property
    def _gains(self) -> Tensor:
        return enlarge(self.light.loadings[: 1 + int(self.light.current_rank)], self.shape[1:])

    def lit(self) -> Tensor:
        """``(1 + rank, C, H, W)``: the mean in the mean light, and what each component adds."""
        lit = self._gains * (self.mean + DARK)
        lit[0].sub_(DARK)
        return lit

    def _spots(self, shape: tuple[int, ...], count: int) -> Tensor:
        """Flat indices, spread evenly over the pixels that are not ignored."""
        if self.ignored is None or self.ignored.all():
            return spots(math.prod(shape), count, self.age.device)
        watched = (1 - self.ignored).expand(shape).flatten().nonzero()[:, 0]
        return watched[spots(len(watched), count, watched.device)]

    def start(self, frame: Tensor, levels: Levels) -> None:
        self.stretch.copy_(self.stretch.new_tensor(levels))
        for picture in (self.mean, self.latest, self.anchor):
            picture.copy_(frame)
        self.noise.fill_(ROUNDING)
        self.support.fill_(1)
        self.camera.look_at(frame)

    def examine(self, frames: Tensor, sensitivity: float, follows: bool) -> Examined:
        """``follows`` says whether these are the frames that come next after the last one seen.

        If so, a new light is learnt before its first frame is judged. The frames may then be
        examined only in part, so that the masks don't depend on the size of a call.
        """
        backgrounds, misfits, strange = self.predict(frames)
        if follows and self.light.fixed_rank != 0:
            pairs = enumerate(pairwise([float(self.last_strange), *strange]))
            at = next((at for at, (before, now) in pairs if now > before + _STRANGE), None)
            at = at if self._knows_noise else 0  # until then, every pixel is strange
            count = len(frames) if at is None else max(at, 1)
            if count < len(frames):
                frames, backgrounds, misfits = frames[:count], backgrounds[:count], misfits[:count]
            if at == 0 and self._takes_new_light(frames[0], backgrounds[0]):
                backgrounds, misfits, strange = self.predict(frames)
        shown = frames if self.ignored is None else frames.lerp(backgrounds, self.ignored)
        previous = self.previous if follows else None
        found = self.detect(shown, backgrounds, previous, misfits, sensitivity)
        return Examined(shown, backgrounds, *found, strange[: len(frames)])

    def watch_camera(self, examined: Examined, remember: bool) -> tuple[bool, ...]:
        """For each frame, whether the camera is off its view."""
        number = int(self.frames_seen)
        end = number + len(examined.strange)
        is_due = remember and not end % PERIOD
        if is_due and end % _STEADY and examined.strange[-1] < 2 * _STRANGE:
            is_due = not self.camera.is_proved
        return self.camera.follow(examined.frames, examined.strange, number, is_due, remember)

    def is_outgrown_by(self, frame: Tensor) -> bool:
        """Whether a frame, at its own depth, calls for a new start."""
        has_moved = self.camera.state.away >= LASTING
        return has_moved or self.levels.is_outgrown(self.mean, frame, not self._knows_noise)

    def observe(self, examined: Examined, persistence: float) -> None:
        """Take in frames up to the end of the period at most."""
        (frames, backgrounds, residuals, logits, strange), at = examined, self.place_in_period
        for slot, kept in enumerate((PERIOD // 2 - 1 - at, PERIOD - 1 - at)):
            if 0 <= kept < len(strange):
                self.recent[0, slot], self.recent[1, slot] = frames[kept], backgrounds[kept]
                self.recent_logits[slot] = logits[kept]
        self.latest.copy_(backgrounds[-1])
        self.previous.copy_(residuals[-1])
        self.last_objects.copy_(logits[-1, 0])
        self.last_strange.fill_(strange[-1])
        self.frames_seen.add_(len(strange))
        if at + len(strange) < PERIOD:
            return
        seen = int(self.frames_seen)
        elapsed = 2 * PERIOD if seen > _SETTLED and not self.light.rank else PERIOD
        if seen % elapsed:
            return
        self.light.fade(elapsed / (self.half_life or math.inf))
        self.learn(self.recent[0], self.recent[1], self.recent_logits, elapsed, persistence)
        if not (seen % _VIEW_FRAMES or self.camera.state.away):
            self.camera.look_at(self.anchor)
        if (levels := self.levels.following(frames[-1])) != self.levels:
            for picture in (self.latest, self.anchor):
                picture.add_(levels.bounds[0] - self.levels.bounds[0])
            self.stretch.copy_(self.stretch.new_tensor(levels))
            self._forget_derived()

    def learn(
        self,
        frames: Tensor,
        backgrounds: Tensor,
        logits: Tensor,
        elapsed: int,
        persistence: float | None,
    ) -> None:
        """From two frames that stand for ``elapsed`` ones. Without ``persistence`` nothing ages."""
        frame, background = frames[-1], backgrounds[-1]
        objects, ghosts = logits.sigmoid().unbind(1)
        visible, energies = 1 - grown(step(objects, _COVERED)), pooled_energies(frames, backgrounds)
        if not self._knows_noise:
            self.noise.copy_(first_noise(brightness(frame - background)))
        stale = (ghosts * visible).sum(0).div_(len(ghosts) * _GHOSTLY).sub_(1).clamp_(0, 1)
        if persistence is not None:
            flagged = step(objects, 0.5)
            expired = self._expired(flagged, energies[-1], frame, background, elapsed, persistence)
            if expired is not None:
                visible, stale = visible.maximum(expired), stale.maximum(expired)
        if (is_light := self._light_in(frames, backgrounds, visible, stale)) is not None:
            self._learn_light(frame, is_light)
            self.anchor.copy_(background)
            backgrounds = self.predict(frames)[0]
            energies = pooled_energies(frames, backgrounds)
            if self.light.rank:  # what the light has taken, the mean must not take again
                stale *= 1 - enlarge(is_light[0], self.shape[1:])
        clear = step(-ghosts.maximum(stale), -0.5).mul_(visible)
        learn_noise(self.noise, self.noise_count, energies, clear, 1 - visible)
        self._learn_mean(frames, backgrounds, visible * (elapsed / len(frames)), stale)

    @property
    def _knows_noise(self) -> bool:
        return bool(self.noise_count[1, 0, 0])

    def _expired(
        self,
        flagged: Tensor,
        flicker: Tensor,
        frame: Tensor,
        background: Tensor,
        elapsed: int,
        persistence: float,
    ) -> Tensor | None:
        """Where the foreground now becomes background, if anywhere."""
        age, noise, residual = self.age, self.noise[0], frame - background
        inside, usual = flagged[0] * flagged[1], noise + self.noise[1]
        restless = fidgeting(flagged[0].maximum(flagged[1]), flicker, noise)
        if self.light.rank:  # a light brings the model's errors with it, which is no arrival
            error = brightness(background - self.anchor).div_(2).square_()
            usual.addcmul_(
                error.add_(step(self.doubt_of_light, 2 * _UNSURE), alpha=1e9), 1 - restless
            )
        expired = crept_in(inside, age, residual - self.last_residual, usual)
        self.last_residual.lerp_(residual, 1 - flagged[-1])
        grow_older(age, inside, restless, elapsed)
        if not expired.add_(step(age, persistence - 0.5)).max():
            return None
        age.mul_(1 - (expired := grown(expired)))
        return expired

    def _takes_new_light(self, frame: Tensor, background: Tensor) -> bool:
        """Learn a light that has just come, from all but the last frame's objects."""
        hidden = grown(step(self.last_objects), _STRIDE)
        hidden = hidden if self.ignored is None else hidden.maximum(self.ignored)
        if hidden.mean() > _CROWDED:
            return False
        noise, least = self.noise[0], (LOCAL if self.light.rank else SPREAD,) * 2
        if not self._knows_noise:  # objects may be in the background, so texture proves nothing
            noise = first_noise(brightness(frame - background)).expand_as(hidden)
            least = _CROWDED, 1.0
        known = self.latest, noise, hidden, least
        if not (share := relit_share(frame, background, *known)) or self.camera.is_off(frame):
            return False
        self._learn_light(frame, _SUDDEN * open_cells(hidden))
        backgrounds, _, (strange,) = self.predict(frame[None])
        if min(share / 2, strange) > _RESHAPED and self._knows_noise:
            self._learn_mean(frame[None], backgrounds, 1 - hidden[None], 1 - hidden)
        return True

    def _light_in(
        self, frames: Tensor, backgrounds: Tensor, visible: Tensor, stale: Tensor
    ) -> Tensor | None:
        """The cells in which the last frame shows the light, unless it has nothing to teach."""
        light, is_open = self.light, visible[-1]
        if light.fixed_rank == 0 or is_open.mean() < 1 - _CROWDED:
            return None
        is_steady = int(self.frames_seen) % _STEADY
        is_due = light.rank and (light.doubt.median() > _UNSURE or not is_steady)
        if not (
            is_due
            or is_news(
                brightness(frames - backgrounds), visible - stale * visible, sway(self.noise)
            )
        ):
            return None
        # What is stale is the mean's to learn, unless the light there is not yet known.
        is_open = step(-stale, -0.5).maximum(step(self.doubt_of_light, 2 * _UNSURE)).mul_(is_open)
        return lit_cells(frames[-1], backgrounds[-1], 1 - is_open, light.doubt)

    def _learn_light(self, frame: Tensor, looks: Tensor) -> None:
        expected = self.predict(frame[None], clips=False)[0][0]
        seen = frame.maximum(expected).where(frame > self.levels.bounds[1] - _CLIPPED, frame)
        self.light.learn(seen, expected, looks, self.mean, sway(self.noise))
        self._forget_derived()

    def _learn_mean(
        self, frames: Tensor, backgrounds: Tensor, looks: Tensor, stale: Tensor
    ) -> None:
        pixels = self.mean, self.support, self.noise
        shown = self.predict.shown(frames[-1], self._gains)
        self.anchor.copy_(learn_mean(*pixels, frames, backgrounds, shown, looks, stale))
        self.previous.copy_(brightness(frames[-1] - self.anchor))
        self._forget_derived(_OF_PERIOD)
