"""What is known about one scene, at the model's resolution, and how frames change it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators.precision import hosted
from ..rules.criterion import Capped
from ..streaming.notices import silent_on_precision
from ..streaming.pca import StreamingPCA
from ..streaming.state import Stateful
from .detection import Detection, Detector
from .filters import box, box_sum, grown, spots, step
from .fit import BackgroundFit
from .ghosts import Stillness
from .levels import Levels
from .noise import energies
from .shadows import relit

#: The model changes only every this many frames, so masks don't depend on the size of a call.
PERIOD = 8
# The PCA gets one frame of each period, and more at the start and while the light changes.
_YOUNG_FRAMES = 32
_UNSETTLED = 1.3  # times the usual misfit
_RELIGHTING_MISFIT, _RELIGHTING_PERIODS = 0.7, 2
_ROWS_AN_UPDATE = 8
_MAX_RANK = 16
_VISIBLE = 0.3  # the variance for each pixel under which a component changes no mask
_LONG_MEMORY = 32  # rows
_RELIGHT_RADIUS = 14
_FIRST_NOISE, _FIRST_WEIGHT = (128.0, 32.0), 1.0
_NOISE_HALF_LIFE = 40
_NOISE_CLIP = 9.0
_COVER, _SOLID = 0.44, 0.6  # the mass that hides a pixel from the PCA, and from the noise
_LASTING = 0.7  # and the share of a period as foreground that hides it from the noise too
_QUIET = 3.0  # pixels of foreground among 81, under which a background gains support
MOST_SUPPORT = 1600.0  # frames
_LEAST_DOUBT = -3.0
# The test for ghosts is costly, so it is due every fourth period. It comes at once if a few pixels
# have stood for a fifth as long as their background was seen, or 20 frames, and were not lately
# found real.
_GHOST_PERIODS, _URGENT_PIXELS, _URGENT_SHARE, _URGENT_FRAMES = 4, 3, 0.2, 20
_FIDGETING, _FIDGETING_AGE = 0.02, 0.25  # beside this much motion, foreground ages this fast
_FIT_SAMPLES, _MEDIAN_SAMPLES = 1600, 400
_DERIVED = ("_mean", "levels", "detect", "predict")
_PLANES = ("noise_weight", "age", "mask_sum", "support", "doubt")


def visible_rule(features: int, half_life: float | None) -> Capped:
    """Compression noise is real structure, but too faint to be worth a component.

    ``half_life`` is in rows. In a short memory, the flaws of a single row have a large share.
    """
    shortness = _LONG_MEMORY / min(half_life or math.inf, _LONG_MEMORY)
    return Capped("signal", _MAX_RANK, _VISIBLE * features * shortness)


class Period(NamedTuple):
    """A few frames ``(T, C, H, W)`` that stand for one period."""

    frames: Tensor
    background: Tensor
    mass: Tensor  # (T, H, W), as the detector found it
    share: Tensor  # (H, W): of the period's frames in which each pixel was foreground


class SceneModel(Stateful):
    FORMAT_VERSION = 3

    stretch: Tensor  # the fields of `levels`
    noise: Tensor  # each pixel's residual energy, in brightness and in colour
    noise_weight: Tensor
    age: Tensor  # for how many frames each pixel has been foreground
    support: Tensor  # for how many its background has been seen
    doubt: Tensor  # the evidence so far that it is a ghost
    latest: Tensor  # the last predicted background
    recent: Tensor  # every other frame of this period, and its prediction
    recent_masks: Tensor  # the detector's mass for each
    mask_sum: Tensor
    rows: Tensor  # cleaned frames that wait for the PCA
    waiting: Tensor
    misfit: Tensor  # this period's highest, and the usual
    relighting: Tensor  # periods left in which a change of light is being learnt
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
            max_rank=_MAX_RANK if rank is None else 1,
            half_life=half_life,
            covariance="sketch",
            every=1,
            device=device,
            dtype=torch.float32,
        )
        self.pca.notices = silent_on_precision()
        shapes = {
            **dict.fromkeys(_PLANES, size),
            "noise": (2, *size),
            "latest": shape,
            "recent": (2, PERIOD // 2, *shape),
            "recent_masks": (PERIOD // 2, *size),
            "rows": (_ROWS_AN_UPDATE, features),
            "misfit": (2,),
        }
        for name, extent in shapes.items():
            self.add_state(name, extent, torch.float32)
        for name in ("waiting", "relighting", "frames_seen"):
            self.add_state(name, (), torch.int64)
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
        return Detector(self._mean, self.noise, self._spots(self.age.shape, _MEDIAN_SAMPLES))

    @cached_property
    def predict(self) -> BackgroundFit:
        trust = (1 - 0.98 * step(self.age)) * self.detect.inverse_deviation
        sampled = self._spots(self.shape, _FIT_SAMPLES)
        components = self.pca.basis[: self.pca.rank].to(trust.device)
        return BackgroundFit(self._mean, components, trust, sampled, self.levels.bounds)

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
        for plane, variance in zip(self.noise, _FIRST_NOISE, strict=True):
            plane.fill_(variance * len(frame))
        self.noise_weight.fill_(_FIRST_WEIGHT)

    def examine(self, frames: Tensor, sensitivity: float) -> tuple[Tensor, Tensor, Detection]:
        """The frames, showing the background where they are ignored; that; and what was found."""
        background = self.predict(frames)
        if self.ignored is not None:
            frames = frames.lerp(background, self.ignored)
        return frames, background, self.detect(frames, background, sensitivity)

    def observe(
        self, frames: Tensor, background: Tensor, found: Detection, persistence: float
    ) -> None:
        """Take in frames up to the end of the period at most."""
        seen, masks = int(self.frames_seen), step(found.score)
        at = seen % PERIOD
        slots, odd = slice(at // 2, (at + len(frames)) // 2), slice(1 - at % 2, None, 2)
        if slots.stop > slots.start:
            self.recent[0, slots], self.recent[1, slots] = frames[odd], background[odd]
            self.recent_masks[slots] = found.mass[odd]
        self.latest.copy_(background[-1])
        for mask in masks:
            self.mask_sum.add_(mask)
        self.misfit[0].clamp_min_(found.misfit.max())
        self.frames_seen.add_(len(frames))
        if at + len(frames) < PERIOD:
            return
        unsettled = bool(self.misfit[0] > _UNSETTLED * self.misfit[1])
        young, relighting = seen < _YOUNG_FRAMES, self.weigh_misfit()
        chosen = slice(None) if young else slice(1, None, 2)
        (frames, background), mass = self.recent[:, chosen], self.recent_masks[chosen]
        if (levels := self.levels.following(frames[-1])) != self.levels:
            self.latest.add_(levels.bounds[0] - self.levels.bounds[0])
            self.stretch.copy_(self.stretch.new_tensor(levels))
        period = Period(frames, background, mass, self.mask_sum / PERIOD)
        rows = len(frames) if young or relighting or unsettled else 1
        self.learn(period, rows, persistence)
        self.mask_sum.zero_()
        if young or relighting or (unsettled and self.waiting >= _ROWS_AN_UPDATE // 2):
            self.flush()

    def is_outgrown_by(self, frames: Tensor) -> bool:
        """Whether the next frames, at their own depth, end a period and call for a new start."""
        ends_period = not (int(self.frames_seen) + len(frames)) % PERIOD
        return ends_period and self.levels.is_outgrown(self._mean, frames[-1])

    def weigh_misfit(self) -> bool:
        """At a period's end: whether most of the scene has lately departed from the model."""
        misfit, usual = self.misfit.tolist()
        usual = misfit if self.frames_seen == PERIOD else usual
        jumped = misfit > max(_RELIGHTING_MISFIT, 2.5 * usual)
        self.relighting.fill_(_RELIGHTING_PERIODS if jumped else max(int(self.relighting) - 1, 0))
        self.misfit[0], self.misfit[1] = 0, usual + 0.1 * (min(misfit, 2 * usual + 0.2) - usual)
        return bool(self.relighting)

    def learn(self, period: Period, rows: int, persistence: float = math.inf) -> None:
        """Update the noise and the ghosts, and queue the last ``rows`` frames for the PCA."""
        frames, background, mass, share = period
        covered, absorbed = grown(step(mass[-rows:], _COVER)), None
        inside, lasting = step(share, 0.5), grown(step(share, _LASTING))
        self.support.add_(step(-box_sum(share, 4), -_QUIET), alpha=PERIOD).clamp_max_(MOST_SUPPORT)
        self.age.mul_(inside)
        self.doubt.mul_(inside)
        if inside.any():
            still = Stillness(frames, background, share, self.detect.weights)
            fidgeting = step(still.local_motion, _FIDGETING).mul_(1 - _FIDGETING_AGE)
            self.age.addcmul_(inside, 1 - fidgeting, value=PERIOD)
            light, absorbed = self._false_foreground(still)
            covered *= 1 - light
            if self.age.max() >= persistence:
                absorbed = absorbed.maximum(grown(step(self.age, persistence - 0.5)))
        if not self.relighting:
            # Thin, fleeting foreground is learnt as noise, or false alarms would never end.
            hidden = grown(step(mass, _SOLID)).clamp_min_(lasting)
            self._learn_noise(frames - background, 1 - hidden)
        if self.waiting + rows > _ROWS_AN_UPDATE:
            self.flush()
        # Foreground is replaced by the prediction, so that it can't become a component.
        behind = background[-rows:]
        if self.relighting:
            behind = relit(behind, frames[-rows:], 1 - covered, _RELIGHT_RADIUS)
        cleaned = frames[-rows:].lerp(behind, covered[:, None])
        self.rows.narrow(0, int(self.waiting), rows).copy_(cleaned.flatten(1))
        self.waiting += rows
        if absorbed is not None and absorbed.any():
            self._absorb((frames - background).mean(0).mul_(covered.mean(0)), absorbed)
        if self.waiting == _ROWS_AN_UPDATE:
            self.flush()
        self._forget_derived()

    def flush(self) -> None:
        """Pass the rows that wait to the PCA."""
        self.pca.update(self.rows[: int(self.waiting)])
        self.waiting.zero_()
        self._forget_derived()

    def _false_foreground(self, still: Stillness) -> tuple[Tensor, Tensor]:
        """Where it is a change of light, and where a ghost."""
        nowhere = torch.zeros_like(self.age)
        if self.relighting:
            # What appeared with the change and doesn't move is part of it. The middle of a
            # plain object looks still, so nothing near motion counts.
            is_new = step(-self.age, -PERIOD * (_RELIGHTING_PERIODS + 1) - 1)
            return step(-box(still.moving, 10), -0.04) * is_new, nowhere
        stayed = step(self.age, (self.support * _URGENT_SHARE).clamp_max_(_URGENT_FRAMES))
        urgent = stayed.mul_(step(self.doubt, _LEAST_DOUBT)).mul_(still.standing).sum()
        is_due = not self.frames_seen % (_GHOST_PERIODS * PERIOD) and still.standing.any()
        if not (is_due or urgent > _URGENT_PIXELS):
            return nowhere, nowhere
        evidence, proof, light = still.ghost_test(self.support)
        ghost = step(self.doubt.add_(evidence).clamp_min_(_LEAST_DOUBT), proof) * still.standing
        light, ghost = grown(torch.stack([light * (1 - ghost), ghost]))
        return light * still.steady, ghost * still.steady.maximum(1 - still.inside)

    def _absorb(self, change: Tensor, where: Tensor) -> None:
        """As if the scene had always looked so; through the PCA it would stay as a component."""
        patch, kept = (change * where).flatten(), 1 - where
        self.pca.running_mean += hosted(patch)
        self.rows[: int(self.waiting)] += patch
        for plane in (self.age, self.support, self.doubt):
            plane.mul_(kept)
        # The noise there was the object's, so that of the surroundings takes its place.
        known = box(kept.mul_(self.noise_weight), 10)
        around = box(self.noise * kept, 10).div_(known + 1e-6)
        self.noise.lerp_(around, step(known, 0.01).mul_(where))
        self.noise_weight.copy_(kept.add_(where, alpha=_FIRST_WEIGHT))

    def _learn_noise(self, residual: Tensor, visible: Tensor) -> None:
        clipped = torch.stack(energies(residual), 1).clamp_max_(_NOISE_CLIP / self.detect.weights)
        self.noise_weight.mul_(0.5 ** (PERIOD / _NOISE_HALF_LIFE)).add_(visible.sum(0))
        change = clipped.sub_(self.noise).mul_(visible[:, None]).sum(0)
        self.noise.addcdiv_(change, self.noise_weight.clamp_min(4))
