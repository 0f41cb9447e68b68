"""The scene inside a ``BackgroundSubtractor``, from formats 1 to 4."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..video.camera import CameraWatch
from ..video.levels import Levels
from ..video.light import Light, cells, reflecting
from ..video.mean import MOST_SUPPORT
from ..video.noise import ROUNDING, brightness
from ..video.scene_model import PERIOD, SceneModel

_CACHED = ("_mean", "detect", "predict", "weights")  # which format 1 pickled too
# The state of a detector that is gone, under each name that it had.
_DROPPED = ("unrest", "misfit", "upset", "mask_sum", "doubt")
_NEEDED = {
    "age",
    "frames_seen",
    "latest",
    "noise",
    "noise_weight",
    "recent",
    "recent_masks",
    "rows",
}
_NEEDED_OF_FOURTH = {"latest", "previous", "recent_logits", "rows", "waiting"}
_NEEDED_OF_PCA = {"basis", "current_rank", "eigenvalues", "running_mean"}
_OF_FOURTH = ("relighting", "repeats", "rows", "waiting")
# A Gaussian's mean square, times these, gives the quantiles that are kept now.
_QUANTILES = (1.6, 0.8, 1.9)
_COVERED = 0.44  # the mass from which a pixel was hidden from the PCA


def _from_earlier(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    state = {name: value for name, value in saved.items() if name not in _DROPPED}
    if not state.keys() >= _NEEDED:
        return state
    if "stretch" not in state:
        # Format 1 knew only 8 bits, and not for how long each pixel's background had been seen.
        state["support"] = (state["frames_seen"] - state["age"]).clamp_(0, MOST_SUPPORT)
        state["stretch"] = state["age"].new_tensor(Levels(), dtype=torch.float64)
    latest, objects = state["latest"], 20 * (state.pop("recent_masks")[1::2] - _COVERED)
    counts = state.pop("noise_weight").repeat(2, 1, 1)
    factors = latest.new_tensor(_QUANTILES)[:, None, None] / len(latest)
    return state | {
        "noise": (state["noise"][[0, 1, 0]] * factors).clamp_min_(ROUNDING),
        "noise_count": counts,
        "last_residual": torch.zeros_like(latest),
        "anchor": latest.clone(),
        "previous": brightness(latest),
        "recent": state["recent"][:, 1::2].clone(),
        "recent_logits": torch.stack([objects, torch.full_like(objects, -10)], 1),
    }


def _light(pca: Mapping[str, Tensor], state: dict[str, Tensor], rank: int | None) -> Light:
    """Each additive component becomes a gain and a light, and each row that waited a light."""
    mean = state["mean"]
    light = Light((len(mean), mean.shape[1], mean.shape[2]), rank, mean.device)
    kept = min(int(pca["current_rank"]), len(light.loadings) - 1)
    deviations = pca["eigenvalues"][:kept, None].clamp_min(0).sqrt()
    components = (pca["basis"][:kept] * deviations).to(mean)
    waiting = state["rows"][: int(state["waiting"])] - mean.flatten()
    changes = torch.cat([0 * mean.view(1, -1), components, waiting])[: len(light.gains)]
    gains = cells(changes.view(-1, *mean.shape)) / cells(reflecting(mean))
    light.loadings[1 : 1 + kept] = gains[1 : 1 + kept]
    light.gains[: len(gains)] = (1 + gains).clamp_min(0)
    light.seen[: len(gains)] = light.weights[: len(gains)] = 1
    light.current_rank.fill_(kept)
    return light


def _from_fourth(
    state: dict[str, Tensor], pca: Mapping[str, Tensor], rank: int | None
) -> tuple[dict[str, Tensor], Light]:
    latest = state["latest"]
    state = state | {
        "mean": pca["running_mean"].to(latest).view_as(latest).clone(),
        "previous": state["previous"] - brightness(latest),
        "last_objects": state["recent_logits"][-1, 0].clone(),
        "last_strange": latest.new_zeros(()),
    }
    kept = {name: value for name, value in state.items() if name not in _OF_FOURTH}
    return kept, _light(pca, state, rank)


def _camera(state: dict[str, Tensor], saved: Mapping[str, Tensor]) -> CameraWatch:
    camera = CameraWatch(state["latest"].device)
    camera.look_at(state["latest"])
    if "view" in saved:
        camera.view.copy_(saved["view"])
        camera.status[: len(saved["status"])] = saved["status"]
    return camera


def _part(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Takes a part's entries out of a state dict."""
    return {
        name.removeprefix(prefix): state.pop(name)
        for name in list(state)
        if name.startswith(prefix)
    }


def _scene(owner: Any, saved: dict[str, Any]) -> dict[str, Any]:
    is_pickle = "_buffers" in saved
    state: dict[str, Any] = dict(saved["_buffers"] if is_pickle else saved)
    if "mean" in state:
        return saved
    if int(state["format_version"]) < 4:
        state = _from_earlier(state)
    state["format_version"] = torch.full_like(state["format_version"], SceneModel.FORMAT_VERSION)
    if not is_pickle:
        pca, watch = _part(state, "pca."), _part(state, "camera.")
        if not (state.keys() >= _NEEDED_OF_FOURTH and pca.keys() >= _NEEDED_OF_PCA):
            return state  # for torch to say what is missing
        state, light = _from_fourth(state, pca, owner.light.fixed_rank)
        return (
            state
            | light.state_dict(prefix="light.")
            | _camera(state, watch).state_dict(prefix="camera.")
        )
    old, half_life = saved["_modules"], saved["_modules"]["pca"].half_life
    if "stretch" not in saved["_buffers"]:
        half_life = half_life and half_life / 2  # format 1 gave it twice the rows
    state, light = _from_fourth(state, old["pca"].state_dict(), old["pca"].fixed_rank)
    camera = _camera(state, old["camera"].state_dict() if "camera" in old else {})
    return {name: value for name, value in saved.items() if name not in _CACHED} | {
        "_buffers": {"ignored": None, **state},
        "_modules": {"light": light, "camera": camera},
        "_non_persistent_buffers_set": {"ignored"},
        "half_life": half_life and half_life * PERIOD,
    }


UPGRADES = {"SceneModel": _scene}
