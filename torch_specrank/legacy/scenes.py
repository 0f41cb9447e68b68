"""The scene inside a ``BackgroundSubtractor``, from formats 1 to 3."""

from typing import Any

import torch
from torch import Tensor

from ..rules.criterion import Criterion
from ..streaming.warnings import silent_on_precision
from ..video.camera import CameraWatch
from ..video.levels import Levels
from ..video.light import visible_rule
from ..video.noise import ROUNDING, brightness
from ..video.scene_model import MOST_SUPPORT, SceneModel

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
# A Gaussian's mean square, times these, gives the quantiles that are kept now.
_QUANTILES = (1.6, 0.8, 1.9)
_COVERED = 0.44  # the mass from which a pixel was hidden from the PCA


def _state(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    state = {name: value for name, value in saved.items() if name not in _DROPPED}
    state["format_version"] = torch.full_like(state["format_version"], SceneModel.FORMAT_VERSION)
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
        "relighting": torch.zeros_like(state["waiting"]),
        "last_residual": torch.zeros_like(latest),
        "anchor": latest.clone(),
        "previous": brightness(latest),
        "recent": state["recent"][:, 1::2].clone(),
        "recent_logits": torch.stack([objects, torch.full_like(objects, -10)], 1),
        "repeats": (
            torch.arange(len(state["rows"]), device=latest.device) < state["waiting"]
        ).long(),
    }


def _camera(state: dict[str, Tensor]) -> CameraWatch:
    camera = CameraWatch(state["latest"].device)
    camera.look_at(state["latest"])
    return camera


def _scene(_: object, saved: dict[str, Any]) -> dict[str, Any]:
    if "_buffers" not in saved:
        state = _state(saved)
        return state | (_camera(state).state_dict(prefix="camera.") if "latest" in state else {})
    if "camera" in saved["_modules"]:
        return saved
    if "stretch" not in saved["_buffers"]:
        saved = {name: value for name, value in saved.items() if name not in _CACHED}
        saved["_buffers"]["ignored"] = None
        saved["_non_persistent_buffers_set"].add("ignored")
        pca = saved["_modules"]["pca"]
        if pca.half_life:  # format 1 gave it twice the rows
            pca.half_life /= 2
        if pca.fixed_rank is None:  # and kept the rule in a subclass
            pca.criterion = Criterion(rule=visible_rule(pca.num_features, pca.half_life))
    saved["_modules"]["pca"].warnings = silent_on_precision()
    saved["_modules"]["camera"] = _camera(saved["_buffers"])
    return saved | {"_buffers": _state(saved["_buffers"])}


UPGRADES = {"SceneModel": _scene}
