"""A background without the people, from frames spread over a whole recording."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..operators.deterministic import quantile_along
from .camera import before_any_move
from .filters import box, grown, step
from .levels import Levels
from .light_changes import SPREAD
from .noise import FLARE
from .scene_model import PERIOD, Examined, SceneModel

Reduced = TypeVar("Reduced")

_MOST_SAMPLES = 64
_ALWAYS = 0.9  # of the samples
_RETURNS = 2  # a slow object comes to a spot once, or twice if its mask flickers
_NEARBY = 6  # pixels


def spread_sample(frames: Iterable[Any], reduce: Callable[[Any], Reduced]) -> list[Reduced]:
    """Up to 64 of ``frames``, evenly spaced however many come. The others are not looked at."""
    kept, stride = list[Reduced](), 1
    for index, frame in enumerate(frames):
        if len(kept) == _MOST_SAMPLES and index % stride == 0:
            kept, stride = kept[::2], 2 * stride
        if index % stride == 0:
            kept.append(reduce(frame))
    return kept


def in_common_levels(samples: Sequence[tuple[Tensor, Levels]]) -> tuple[Tensor, Levels]:
    """Pictures at full scale, each with the levels that suit it, in those of a typical one.

    The pedestal follows each picture, and is returned as it stands at the first.
    """
    typical = sorted(levels for _, levels in samples)[len(samples) // 2]
    pairs = [(picture, typical.following(typical.applied(picture))) for picture, _ in samples]
    return torch.cat([levels.applied(picture) for picture, levels in pairs]), pairs[0][1]


def settle(
    new_scene: Callable[[], SceneModel],
    samples: Tensor,
    levels: Levels,
    sensitivity: float,
) -> SceneModel:
    """A scene that has learnt from ``samples``. ``new_scene`` makes an empty one."""
    is_picture = samples.flatten(2).std(2, correction=0).amax(1) > 0  # decoders may start with grey
    samples = before_any_move(samples[is_picture] if is_picture.any() else samples)

    def rehearsed(background: Tensor, objects: Tensor | None) -> tuple[SceneModel, Examined]:
        (scene := new_scene()).start(background, levels)
        if objects is not None:
            rehearse(scene, samples, objects, sensitivity)
        found = [scene.examine(each, sensitivity, follows=False) for each in samples.split(PERIOD)]
        return scene, _together(found)

    # People must be known before any light is learnt. What covers most of a sample is no person.
    objects = rehearsed(median := _median(samples), None)[1].logits[:, 0]
    scene, found = rehearsed(median, objects * step(0.5 - step(objects).mean((1, 2), keepdim=True)))
    if scene.light.rank:  # then the median was one of lights, more than of moments
        lit = box(found.backgrounds.clamp_min(0), _NEARBY // 2).add_(FLARE)
        evenly_lit = (samples + FLARE).mul_(lit.mean(0) / lit).sub_(FLARE)
        scene, found = rehearsed(_median(evenly_lit), found.logits[:, 0])
    # So far, ghosts have left traces in the light and in the noise.
    (last := new_scene()).start(scene.lit()[0], levels)
    rehearse(last, samples, found.logits[:, 0], sensitivity)
    last.noise[0].clamp_min_(_swaying(found))
    return last


def _median(samples: Tensor) -> Tensor:
    return quantile_along(samples, 0, 0.5)[0]


def _swaying(found: Examined) -> Tensor:
    """The noise of what is always near a spot and seldom on it, but returns, as a web does."""
    flagged = step(found.logits[:, 0])
    is_tethered = step(grown(flagged, _NEARBY).mean(0), _ALWAYS) * step(0.5 - flagged.mean(0))
    is_tethered *= step(step(flagged.diff(dim=0)).sum(0), _RETURNS)
    return quantile_along(box(found.residuals.square(), 1), 0, _ALWAYS)[0].mul_(grown(is_tethered))


def rehearse(scene: SceneModel, samples: Tensor, objects: Tensor, sensitivity: float) -> None:
    """Let the scene learn from the samples as from periods, ending at the start.

    ``objects`` are logits of what is known to be in each, which a new light leaves out.
    """
    scene.last_strange.fill_(SPREAD)  # among samples, every object comes suddenly
    order = [*range(len(samples) % 2), *range(len(samples))][::-1]
    for pair in zip(order[::2], order[1::2], strict=True):
        scene.support.clamp_min_(_MOST_SAMPLES)  # only a clear ghost outweighs the median
        found = []
        for at in pair:
            scene.last_objects.copy_(objects[at])
            found.append(scene.examine(samples[at, None], sensitivity, follows=True))
            scene.latest.copy_(found[-1].backgrounds[0])
            scene.previous.copy_(found[-1].residuals[0])
        both = _together(found)
        scene.learn(both.frames, both.backgrounds, both.logits, PERIOD, persistence=None)


def _together(parts: list[Examined]) -> Examined:
    frames, backgrounds, residuals, logits, strange = zip(*parts, strict=True)
    pictures = torch.cat(frames), torch.cat(backgrounds), torch.cat(residuals), torch.cat(logits)
    return Examined(*pictures, list(chain(*strange)))
