"""A background without the people, from frames spread over a whole recording."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..operators.deterministic import running_sum
from .filters import box
from .levels import Levels
from .scene_model import SceneModel

Reduced = TypeVar("Reduced")

_MOST_SAMPLES = 64
_TRUST = 200.0  # frames
_CALM_RADIUS = 6
_CALM_FLOOR = 0.3  # of a spot's usual motion, so that one calm sample outweighs at most 19


def spread_sample(frames: Iterable[Any], reduce: Callable[[Any], Reduced]) -> list[Reduced]:
    """Up to 64 of ``frames``, evenly spaced however many come. The others are not looked at."""
    kept, stride = list[Reduced](), 1
    for index, frame in enumerate(frames):
        if len(kept) == _MOST_SAMPLES and index % stride == 0:
            kept, stride = kept[::2], 2 * stride
        if index % stride == 0:
            kept.append(reduce(frame))
    return kept


def in_common_levels(samples: list[tuple[Tensor, Levels]]) -> tuple[Tensor, Levels]:
    """Pictures at full scale, each with the levels that suit it, in those of a typical one.

    The pedestal follows each picture, and is returned as it stands at the first.
    """
    typical = sorted(levels for _, levels in samples)[len(samples) // 2]
    pairs = [(picture, typical.following(typical.applied(picture))) for picture, _ in samples]
    return torch.cat([levels.applied(picture) for picture, levels in pairs]), pairs[0][1]


def calm_median(samples: Tensor) -> Tensor:
    """Each pixel's median over ``(T, C, H, W)``, weighted by how calm its surroundings are.

    Someone may stand in one place for most of a recording, but never as still as the wall behind.
    """
    if len(samples) < 3:
        return samples[0]
    changes = box(samples.diff(dim=0).abs_().mean(1), _CALM_RADIUS)
    motion = torch.cat([changes[:1], changes[1:].minimum(changes[:-1]), changes[-1:]])
    weights = motion.add(motion.mean(0), alpha=_CALM_FLOOR).add_(1).pow_(-2)
    weights, medians = weights.movedim(0, -1).contiguous(), []  # sorting is quicker along rows
    for channel in samples.movedim(0, -1):
        values, order = channel.contiguous().sort()
        below = running_sum(weights.gather(-1, order))
        medians.append(values.gather(-1, torch.searchsorted(below, below[..., -1:] / 2))[..., 0])
    return torch.stack(medians)


def settle(
    new_scene: Callable[[int | None], SceneModel],
    rank: int | None,
    samples: Tensor,
    levels: Levels,
    sensitivity: float,
) -> SceneModel:
    """A scene that has learnt from ``samples``. ``new_scene`` makes an empty one of some rank."""
    background = calm_median(samples)
    # The first round clears ghosts, and would keep traces of them in its components.
    for scene in map(new_scene, (0, rank)):
        scene.start(background, levels)
        rehearse(scene, samples, sensitivity)
        background = scene.pca.mean.view_as(background)
    return scene


def rehearse(scene: SceneModel, samples: Tensor, sensitivity: float) -> None:
    """Let the scene learn from the samples as from periods, ending at the start."""
    for pair in torch.cat([samples[: len(samples) % 2], samples]).flip(0).split(2):
        scene.support.clamp_min_(_TRUST)  # only a clear ghost outweighs the median
        scene.learn(found := scene.examine(pair, sensitivity, follows=True), persistence=None)
        scene.previous.copy_(found.greys[0, -1])
    scene.flush()
