"""``AdaptiveRank`` and ``StreamingPCA`` of format 1, which were always a sketch."""

from typing import Any

import torch
from torch import Tensor

from ..streaming.covariance.full import scatter_of
from ..streaming.covariance.sketch.increment import Weights
from ..streaming.covariance.sketch.spectrum import Sketch
from ..streaming.running import Notes

_NEEDED = {"basis", "eigenvalues", "running_mean", "samples_seen", "trace", "weight"}


def _state(state: dict[str, Tensor], covariance: str, steady: bool) -> dict[str, Tensor]:
    state = state | {"format_version": torch.full_like(state["format_version"], 2)}
    if not state.keys() >= _NEEDED:
        return state
    basis, values, rows = state["basis"].double(), state["eigenvalues"], state["samples_seen"]
    squares = basis.square()
    outside = (1 - squares.sum(0)).clamp_min(0)
    rest = (state["trace"] - values.sum()).clamp_min(0)
    variances = values @ squares + rest * outside / outside.sum().clamp_min(1)
    state |= {"running_var": variances, "running_missing": torch.zeros_like(variances)}
    state |= {"updates_seen": torch.zeros_like(rows), "rows_estimated": rows.clone()}
    if covariance == "full":
        width, weights = int(state["width"]), Weights(float(state["weight"]), 0.0, int(rows))
        columns = (state["lost_variance"], state["running_mean"], variances, False)
        state["scatter"] = scatter_of(
            Sketch(basis[:width], values[:width], state["trace"], weights, *columns)
        )
    if steady:
        state["rotation"] = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    return state


def _stream(owner: Any, saved: dict[str, Any]) -> dict[str, Any]:
    if "_buffers" not in saved:
        return _state(saved, owner.covariance, getattr(owner, "steady", False))
    if "_criterion" in saved:
        saved |= {"every": 1, "allow_nan": False, "criterion": saved.pop("_criterion")}
        saved |= {"covariance": "sketch", "scale": False, "_notes": Notes()}
        saved["_buffers"] = _state(saved["_buffers"], "sketch", False)
        saved["_buffers"]["valid_share"] = torch.ones_like(saved["_buffers"]["trace"])
        saved["_non_persistent_buffers_set"].add("valid_share")
    return saved


UPGRADES = {"AdaptiveRank": _stream}
