"""What is known about one scene, at the model's resolution, and how frames change it."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..rules.criterion import Capped, Criterion
from ..streaming.pca import StreamingPCA
from ..streaming.state import Stateful
from .detection import Detection, energies, false_foreground, noise_weights, standard_scores
from .filters import box, step
from .fit import BackgroundFit

#: The model changes only every this many frames, so masks don't depend on the size of a call.
PERIOD = 8
_STRIDE = 4  # neighbouring frames are much alike, so one in this many is learnt from
_YOUNG_FRAMES = 32  # until then, twice as many are
_ROWS_AN_UPDATE = 8
_MAX_RANK = 16
_VISIBLE = 2.0  # the variance for each pixel under which a component changes no mask
_FIRST_NOISE = (64.0, 16.0)
_NOISE_HALF_LIFE = 50
_NOISE_CLIP = 9.0
_STILL = 9.0
_UPSET_PERIODS = 2
_ScenePCA = StreamingPCA  # the name in format 1 pickles


def _rule(features: int) -> Capped:
    """Compression noise is real structure, but too faint to be worth a component."""
    return Capped("signal", _MAX_RANK, _VISIBLE * features)


class SceneModel(Stateful):
    noise: Tensor  # each pixel's residual energy, in brightness and in colour
    noise_weight: Tensor
    age: Tensor  # for how many frames each pixel has been foreground
    latest: Tensor  # the last predicted background
    recent: Tensor  # every other frame of this period, and its prediction
    recent_masks: Tensor
    mask_sum: Tensor
    rows: Tensor  # cleaned frames that wait for the PCA
    waiting: Tensor
    unrest: Tensor  # this period's highest, and the usual
    upset: Tensor  # periods left in which a change of light is being learnt
    frames_seen: Tensor

    def __init__(
        self,
        shape: tuple[int, int, int],
        rank: int | None,
        half_life: float | None,
        device: torch.device,
    ) -> None:
        super().__init__(device)
        self.shape, size, features = shape, shape[1:], shape[0] * shape[1] * shape[2]
        self.pca = StreamingPCA(
            features,
            rank=None if rank is None else min(rank, features),
            rule=_rule(features) if rank is None else "auto",
            max_rank=_MAX_RANK if rank is None else 1,
            half_life=None if half_life is None else half_life / _STRIDE,
            device=device,
            dtype=torch.float32,
        )
        shapes = {
            "noise": (2, *size),
            "noise_weight": size,
            "age": size,
            "latest": shape,
            "recent": (2, PERIOD // 2, *shape),
            "recent_masks": (PERIOD // 2, *size),
            "mask_sum": size,
            "rows": (_ROWS_AN_UPDATE, features),
            "unrest": (2,),
        }
        for name, extent in shapes.items():
            self.add_state(name, extent, torch.float32)
        for name in ("waiting", "upset", "frames_seen"):
            self.add_state(name, (), torch.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if self.pca.fixed_rank is None:  # format 1 kept the rule in a subclass
            self.pca.criterion = Criterion(rule=_rule(self.pca.num_features))

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._forget_derived()
        # Eight-bit pixels gain nothing from another precision, so only the device is taken over.
        return super()._apply(lambda tensor: tensor.to(fn(tensor.new_zeros(0)).device), recurse)

    def _forget_derived(self) -> None:
        for name in ("_mean", "weights", "predict"):
            vars(self).pop(name, None)

    @cached_property
    def _mean(self) -> Tensor:
        return self.pca.mean.view(self.shape)

    @cached_property
    def weights(self) -> Tensor:
        return noise_weights(self.noise, self._mean)

    @cached_property
    def predict(self) -> BackgroundFit:
        trust = (1 - 0.98 * step(self.age)) * self.weights[0].sqrt()
        return BackgroundFit(self._mean, self.pca.basis[: self.pca.rank], trust)

    def start(self, frame: Tensor) -> None:
        self.pca.update(frame.flatten())
        for plane, variance in zip(self.noise, _FIRST_NOISE, strict=True):
            plane.fill_(variance * len(frame))
        self.noise_weight.fill_(2)

    def observe(
        self, frames: Tensor, background: Tensor, found: Detection, persistence: float
    ) -> None:
        """Take in frames that don't reach past the end of the period."""
        seen, masks = int(self.frames_seen), step(found.score)
        at = seen % PERIOD
        slots, odd = slice(at // 2, (at + len(frames)) // 2), slice(1 - at % 2, None, 2)
        if slots.stop > slots.start:
            self.recent[0, slots], self.recent[1, slots] = frames[odd], background[odd]
            self.recent_masks[slots] = masks[odd]
        self.latest.copy_(background[-1])
        self.mask_sum += masks.sum(0)
        self.unrest[0].clamp_min_(found.unrest.max())
        self.frames_seen += len(frames)
        if at + len(frames) == PERIOD:
            self._learn(seen < _YOUNG_FRAMES, persistence)
            self.mask_sum.zero_()
            self._forget_derived()

    def _is_upset(self) -> bool:
        """Whether most of the scene has lately departed from the model."""
        unrest, usual = self.unrest.tolist()
        usual = unrest if self.frames_seen == PERIOD else usual
        jumped = unrest > max(0.7, 2.5 * usual)
        self.upset.fill_(_UPSET_PERIODS if jumped else max(int(self.upset) - 1, 0))
        self.unrest[0], self.unrest[1] = 0, usual + 0.1 * (min(unrest, 2 * usual + 0.2) - usual)
        return bool(self.upset)

    def _learn(self, young: bool, persistence: float) -> None:
        chosen = slice(None) if young else slice(1, None, 2)
        (frames, background), masks = self.recent[:, chosen], self.recent_masks[chosen]
        residual, covered = frames - background, step(box(masks, 2), 0.01)
        upset, absorbed = self._is_upset(), None
        self.age.add_(PERIOD).mul_(step(self.mask_sum, PERIOD / 2))
        if self.mask_sum.max() == PERIOD:
            motion = standard_scores(residual[-1:] - residual[:1], self.weights)[0]
            still = step(-box(motion, 1), -_STILL)
            if upset:
                # What appeared with the change and doesn't move is part of it. The middle of a
                # plain object looks still, so nothing near motion counts.
                still = step(-box(1 - still, 10), -0.04)
                covered *= 1 - still * step(-self.age, -PERIOD * (_UPSET_PERIODS + 1) - 1)
            else:
                still *= step(box(step(self.mask_sum, PERIOD - 0.5), 2), 0.01)
                ghost, light = false_foreground(frames[-1], background[-1], masks[-1])
                covered *= 1 - still * light
                absorbed = ghost * still
        if self.age.max() >= persistence:
            expired = step(box(step(self.age, persistence - 0.5), 2), 0.01)
            absorbed = expired if absorbed is None else absorbed.maximum(expired)
        if not upset:
            self._learn_noise(residual, 1 - covered)
        # Foreground is replaced by the prediction, so that it can't become a component.
        cleaned, waiting = frames.lerp(background, covered[:, None]).flatten(1), int(self.waiting)
        self.rows[waiting : waiting + len(cleaned)] = cleaned
        waiting += len(cleaned)
        if absorbed is not None and absorbed.any():
            # As if the scene had always looked so; through the PCA it would stay as a component.
            patch = ((frames[-1] - cleaned[-1].view(self.shape)) * absorbed).flatten()
            self.pca.running_mean += patch
            self.rows[:waiting] += patch
            self.age *= 1 - absorbed
        if young or upset or waiting >= _ROWS_AN_UPDATE:
            self.pca.update(self.rows[:waiting])
            waiting = 0
        self.waiting.fill_(waiting)

    def _learn_noise(self, residual: Tensor, visible: Tensor) -> None:
        clipped = torch.stack(energies(residual), 1).clamp_max_(_NOISE_CLIP / self.weights)
        self.noise_weight.mul_(0.5 ** (PERIOD / _NOISE_HALF_LIFE)).add_(visible.sum(0))
        change = clipped.sub_(self.noise).mul_(visible[:, None]).sum(0)
        self.noise.addcdiv_(change, self.noise_weight.clamp_min(4))
