"""What is known about one scene, at the model's resolution, and how frames change it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators.precision import hosted
from ..streaming.pca import StreamingPCA
from ..streaming.stateful import Stateful
from ..streaming.warnings import silent_on_precision
from .camera import CameraWatch
from .detection import Detector
from .events import LASTING
from .filters import grown, spots, step
from .fit import BackgroundFit
from .levels import Levels
from .light import MAX_RANK, spreads, unpeopled, visible_rule
from .noise import ABNORMAL, ROUNDING, brightness, first_noise, learn_noise, pooled_energies
from .persistence import came_with_jump, crept_in, fidgeting, grow_older

#: The model changes only every this many frames, so masks don't depend on the size of a call.
PERIOD = 8
MOST_SUPPORT = 1600.0  # frames; a pixel's mean forgets at least so fast
_ROWS_AN_UPDATE = 8
_STEADY_ROWS = 16  # in a half-life, and one in four periods at least: enough in steady light
_SPREAD = 0.1  # of the frame; a change in so much of it, outside the objects, is light
_JUMP = 0.4  # and in so much, within one period, it is a jump
_SETTLING = 3  # periods after a jump, in which what is new and still is part of it
_COVERED = 0.25  # the probability of an object from which a pixel is not learnt
_GHOSTLY = 0.4  # the probability from which a ghost takes away support; at twice that, all of it
_CROWDED = 0.33  # of the frame; objects that hide more can lead the regression astray
_VIEW_FRAMES = 64  # the camera's view is kept so long, for a slow zoom or pan to add up
_FIT_SAMPLES = 1600
_DERIVED = ("_mean", "levels", "detect", "predict")


class Examined(NamedTuple):
    """A few frames, and what the model made of them."""

    pictures: Tensor  # (2, T, C, H, W): the frames, and their backgrounds
    greys: Tensor  # (2, T, H, W): the brightness of those
    logits: Tensor  # (T, 2, H, W), of objects and of ghosts


class SceneModel(Stateful):
    FORMAT_VERSION = 4

    stretch: Tensor  # the fields of `levels`
    noise: Tensor  # each pixel's usual energy in brightness and in colour, and its flicker
    noise_count: Tensor  # of the samples behind the energies, and behind the flicker
    age: Tensor  # for how many frames each pixel has been foreground
    support: Tensor  # for how many its background has been seen
    latest: Tensor  # the last predicted background
    previous: Tensor  # the last frame's brightness
    anchor: Tensor  # the background at the end of the last period
    last_residual: Tensor  # each pixel's, at the last period's end at which it was background
    recent: Tensor  # two frames of this period, and their backgrounds
    recent_logits: Tensor
    rows: Tensor  # cleaned frames that wait for the PCA
    repeats: Tensor  # for how many periods each stands
    waiting: Tensor
    relighting: Tensor  # periods left in which a jump of the light is settling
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
        self.shape, size, features = shape, shape[1:], shape[0] * shape[1] * shape[2]
        half_life = half_life and half_life / PERIOD
        self.pca = StreamingPCA(
            features,
            rank=None if rank is None else min(rank, features),
            rule=visible_rule(features, half_life) if rank is None else "auto",
            max_rank=MAX_RANK if rank is None else 1,
            half_life=half_life,
            covariance="sketch",
            every=1,
            device=device,
            dtype=torch.float32,
        )
        self.pca.warnings = silent_on_precision()
        self.camera = CameraWatch(device)
        shapes = {
            **dict.fromkeys(("age", "support", "previous"), size),
            "noise": (3, *size),
            "noise_count": (2, *size),
            **dict.fromkeys(("latest", "anchor", "last_residual"), shape),
            "recent": (2, 2, *shape),
            "recent_logits": (2, 2, *size),
            "rows": (_ROWS_AN_UPDATE, features),
        }
        for name, extent in shapes.items():
            self.add_state(name, extent, torch.float32)
        for name in ("waiting", "relighting", "frames_seen"):
            self.add_state(name, (), torch.int64)
        self.add_state("repeats", (_ROWS_AN_UPDATE,), torch.int64)
        self.add_state("stretch", (2,), torch.float64)
        self.register_buffer("ignored", ignored, persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        return {name: value for name, value in state.items() if name not in _DERIVED}

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._forget_derived()
        # Grey levels gain nothing from another precision, so only the device is taken over.
        return super()._apply(lambda tensor: tensor.to(fn(tensor.new_zeros(0)).device), recurse)

    def _forget_derived(self) -> None:
        for name in _DERIVED:
            vars(self).pop(name, None)

    @cached_property
    def _mean(self) -> Tensor:
        return self.pca.mean.view(self.shape)

    @cached_property
    def levels(self) -> Levels:
        return Levels(*self.stretch.tolist())

    @cached_property
    def detect(self) -> Detector:
        return Detector(self.anchor, self.noise, self.support)

    @cached_property
    def predict(self) -> BackgroundFit:
        trust = (1 - 0.98 * step(self.age)) * self.noise[0].add(self.noise[0].mean()).rsqrt_()
        sampled, bounds = self._spots(self.shape, _FIT_SAMPLES), self.levels.bounds
        components = self.pca.basis[: self.pca.rank].to(trust.device)
        return BackgroundFit(self._mean, components, self.anchor, trust, sampled, bounds)

    def _spots(self, shape: tuple[int, ...], count: int) -> Tensor:
        """Flat indices, spread evenly over the pixels that are not ignored."""
        if self.ignored is None or self.ignored.all():
            return spots(math.prod(shape), count, self.age.device)
        watched = (1 - self.ignored).expand(shape).flatten().nonzero()[:, 0]
        return watched[spots(len(watched), count, watched.device)]

    def start(self, frame: Tensor, levels: Levels) -> None:
        self.stretch.copy_(self.stretch.new_tensor(levels))
        self.pca.update(frame.flatten())
        self.latest.copy_(frame)
        self.anchor.copy_(frame)
        self.previous.copy_(brightness(frame))
        self.noise.fill_(ROUNDING)
        self.support.fill_(1)
        self.camera.look_at(frame)

    def examine(self, frames: Tensor, sensitivity: float, follows: bool) -> Examined:
        """``follows`` says whether these are the frames that come next after the last one seen."""
        pictures = frames.new_empty(2, *frames.shape)
        shown, background = pictures.unbind()
        misfits = self.predict(frames, out=background)
        shown.copy_(frames if self.ignored is None else frames.lerp(background, self.ignored))
        greys = brightness(pictures)
        previous = self.previous[None] if follows else greys[1]
        if len(previous) < len(frames):
            previous = torch.cat([previous, greys[0, :-1]])
        logits = self.detect(pictures, greys, previous, misfits, sensitivity)
        return Examined(pictures, greys, logits)

    def observe(self, examined: Examined, persistence: float) -> None:
        """Take in frames up to the end of the period at most."""
        (pictures, greys, logits), at = examined, int(self.frames_seen) % PERIOD
        for slot, kept in enumerate((PERIOD // 2 - 1, PERIOD - 1)):
            if 0 <= kept - at < len(logits):
                self.recent[:, slot] = pictures[:, kept - at]
                self.recent_logits[slot] = logits[kept - at]
        self.latest.copy_(pictures[1, -1])
        self.previous.copy_(greys[0, -1])
        self.frames_seen.add_(len(logits))
        if at + len(logits) < PERIOD:
            return
        self.learn(Examined(self.recent, brightness(self.recent), self.recent_logits), persistence)
        if not (self.frames_seen % _VIEW_FRAMES or self.camera.state.away):
            self.camera.look_at(self.anchor)
        if (levels := self.levels.following(pictures[0, -1])) != self.levels:
            for picture in (self.latest, self.anchor, self.previous):
                picture.add_(levels.bounds[0] - self.levels.bounds[0])
            self.stretch.copy_(self.stretch.new_tensor(levels))
            self._forget_derived()

    def is_outgrown_by(self, frame: Tensor) -> bool:
        """Whether a frame, at its own depth, calls for a new start."""
        return self.camera.state.away >= LASTING or self.levels.is_outgrown(self._mean, frame)

    def learn(self, period: Examined, persistence: float | None) -> None:
        """From two frames that stand for a period. No ``persistence`` means that no time passes."""
        pictures, greys, logits = period
        objects, ghosts = logits.sigmoid().unbind(1)
        covered, energies = step(objects, _COVERED), pooled_energies(pictures, greys)
        visible, residuals = 1 - grown(covered), greys[0] - greys[1]
        if not self.noise_count[1, 0, 0]:
            self.noise.copy_(first_noise(residuals[-1]))
        sudden = (greys[0, -1] - brightness(self.anchor)).mul_(visible[-1])
        news, jump = spreads(residuals * visible, sudden, self.noise[0])
        doubt = (ghosts * visible).mean(0).div_(_GHOSTLY).sub_(1).clamp_(0, 1)
        if persistence is not None:
            flagged, residual = step(objects, 0.5), pictures[0, -1] - pictures[1, -1]
            expired = self._expired(flagged, energies[-1], residual, jump > _JUMP, persistence)
            if expired is not None:
                visible, doubt = visible.maximum(expired), doubt.maximum(expired)
        clear = step(-ghosts.maximum(doubt), -0.5).mul_(visible)
        learn_noise(self.noise, self.noise_count, energies, clear, 1 - visible)
        self._learn_mean(pictures, visible, doubt)
        if persistence is None or visible[-1].mean() > 1 - _CROWDED:  # a first look has few rows
            self._learn_light(pictures[0, -1], clear[-1], news > _SPREAD, persistence is None)
        self._forget_derived()

    def _expired(
        self,
        flagged: Tensor,
        flicker: Tensor,
        residual: Tensor,
        has_jumped: bool,
        persistence: float,
    ) -> Tensor | None:
        """Where the foreground now becomes background, if anywhere."""
        age, noise, inside = self.age, self.noise[0], flagged.amin(0)
        restless = fidgeting(flagged.amax(0), flicker, noise)
        expired = crept_in(inside, age, residual - self.last_residual, noise + self.noise[1])
        self.last_residual.lerp_(residual, 1 - flagged[-1])
        self.relighting.fill_(left := _SETTLING if has_jumped else max(int(self.relighting) - 1, 0))
        if left:
            expired += came_with_jump(inside, age, restless, PERIOD * (_SETTLING + 1 - left))
        grow_older(age, inside, restless, PERIOD)
        if not expired.add_(step(age, persistence - 0.5)).any():
            return None
        age.mul_(1 - (expired := grown(expired)))
        return expired

    def _learn_mean(self, pictures: Tensor, visible: Tensor, doubt: Tensor) -> None:
        """Each pixel's running mean, as if the scene had always looked so.

        Through the PCA, a ghost would stay as a component.
        """
        stands_for, trust = PERIOD / len(visible), 1 - doubt
        self.support.mul_(trust).mul_(trust).add_(visible.sum(0), alpha=stands_for)
        shares = visible * (stands_for / self.support.clamp_(1, MOST_SUPPORT))
        # What is stark and no ghost may be a shadow, or a hole in a mask, and so counts for less.
        most = (self.noise[0] + self.noise[1]).mul_(ABNORMAL).sqrt_().add_(doubt, alpha=1e3)
        patch = (pictures[0] - pictures[1]).clamp_(-most, most).mul_(shares[:, None]).sum(0)
        self.support.mul_(trust)
        self.pca.running_mean += hosted(patch.flatten())
        self.rows[: int(self.waiting)] += patch.flatten()
        torch.add(pictures[1, -1], patch, out=self.anchor)

    def _learn_light(self, frame: Tensor, clear: Tensor, is_news: bool, is_sample: bool) -> None:
        """The PCA is costly, so it gets few rows, and late, unless the light is news to it."""
        slot, stride = int(self.waiting), min(round((self.pca.half_life or 64) / _STEADY_ROWS), 4)
        self.repeats[slot] += 1
        if is_news or is_sample or self.repeats[slot] >= stride:
            self.rows[slot] = unpeopled(frame, self.anchor, clear, is_news).flatten()
            self.waiting += 1
        if is_news or self.waiting == _ROWS_AN_UPDATE:
            self.flush()

    def flush(self) -> None:
        """Pass the rows that wait to the PCA."""
        if count := int(self.waiting):
            self.pca.update(self.rows[:count], sample_weight=self.repeats[:count])
        self.waiting.zero_()
        self.repeats.zero_()
        self._forget_derived()
