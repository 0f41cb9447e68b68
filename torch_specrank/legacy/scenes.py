"""The scene inside a ``BackgroundSubtractor``, from formats 1 and 2."""

from typing import Any

import torch
from torch import Tensor

from ..rules.criterion import Criterion
from ..streaming.notices import silent_on_precision
from ..video.levels import Levels
from ..video.scene_model import MOST_SUPPORT, SceneModel, visible_rule

_RENAMED = {"unrest": "misfit", "upset": "relighting"}
_CACHED = ("_mean", "detect", "predict", "weights")  # which format 1 pickled too


def _state(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    state = {_RENAMED.get(name, name): value for name, value in saved.items()}
    state["format_version"] = torch.full_like(state["format_version"], SceneModel.FORMAT_VERSION)
    if "stretch" in state or not {"age", "frames_seen"} <= state.keys():
        return state
    # Format 1 knew only 8 bits, and not for how long each pixel's background had been seen.
    support = (state["frames_seen"] - state["age"]).clamp_(0, MOST_SUPPORT)
    stretch = support.new_tensor(Levels(), dtype=torch.float64)
    return state | {"support": support, "doubt": torch.zeros_like(support), "stretch": stretch}


def _scene(_: object, saved: dict[str, Any]) -> dict[str, Any]:
    if "_buffers" not in saved:
        return _state(saved)
    if "stretch" not in saved["_buffers"]:
        saved = {name: value for name, value in saved.items() if name not in _CACHED}
        saved["_buffers"]["ignored"] = None
        saved["_non_persistent_buffers_set"].add("ignored")
        pca = saved["_modules"]["pca"]
        if pca.half_life:  # format 1 gave it twice the rows
            pca.half_life /= 2
        if pca.fixed_rank is None:  # and kept the rule in a subclass
            pca.criterion = Criterion(rule=visible_rule(pca.num_features, pca.half_life))
    saved["_modules"]["pca"].notices = silent_on_precision()
    return saved | {"_buffers": _state(saved["_buffers"])}


UPGRADES = {"SceneModel": _scene}
