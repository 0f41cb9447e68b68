"""``AdaptiveRank`` and ``StreamingPCA`` of formats 1 and 2. Format 1 was always a sketch."""

from typing import Any

import torch
from torch import Tensor

from ..operators.precision import is_double
from ..streaming.notices import Notices
from ..streaming.pca import StreamingPCA

_NEEDED = {"basis", "eigenvalues", "running_mean", "samples_seen", "trace", "weight"}


def _from_first(state: dict[str, Tensor], steady: bool) -> dict[str, Tensor]:
    basis, values, rows = state["basis"].double(), state["eigenvalues"], state["samples_seen"]
    squares = basis.square()
    outside = (1 - squares.sum(0)).clamp_min(0)
    rest = (state["trace"] - values.sum()).clamp_min(0)
    variances = values @ squares + rest * outside / outside.sum().clamp_min(1)
    state = state | {"running_var": variances, "running_missing": torch.zeros_like(variances)}
    state |= {"updates_seen": torch.zeros_like(rows), "rows_estimated": rows.clone()}
    if steady:
        state["rotation"] = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    return state


def _from_second(state: dict[str, Tensor]) -> dict[str, Tensor]:
    basis, zero, estimated = (
        state["basis"],
        torch.zeros_like(state["trace"]),
        state["rows_estimated"],
    )
    eps, rank = torch.finfo(basis.dtype).eps, state["current_rank"].double()
    state = state | {"current_rank": rank, "quick_rank": rank.clone(), "surprise": zero}
    state |= {"rows_solved": estimated.clone(), "rows_read": estimated.clone()}
    state |= {"rows_waiting": torch.zeros_like(estimated), "queue": basis[:0].clone()}
    state |= {"floor": eps * state["eigenvalues"][0], "input_eps": zero + eps}
    state["column_names"] = zero.new_zeros(2)
    if "scatter" in state:
        state["rough_trace"] = state["scatter"].trace() * (not is_double(basis.dtype))
    return state


def _state(state: dict[str, Tensor], steady: bool) -> dict[str, Tensor]:
    """Each format is told by its keys: weight averaging may have rounded its number down."""
    state = state | {"format_version": torch.full_like(state["format_version"], 3)}
    if "queue" in state or not state.keys() >= _NEEDED:
        return state
    return _from_second(state if "rows_estimated" in state else _from_first(state, steady))


def _stream(owner: Any, saved: dict[str, Any]) -> dict[str, Any]:
    if "_buffers" not in saved:
        return _state(saved, getattr(owner, "steady", False))
    if "notices" in saved:
        return saved
    if "_criterion" in saved:
        saved |= {"every": 1, "allow_nan": False, "criterion": saved.pop("_criterion")}
        saved |= {"covariance": "sketch", "scale": False}
    buffers = _state(saved["_buffers"], False)
    buffers["skipped_share"] = 1 - buffers.pop("valid_share", torch.ones_like(buffers["trace"]))
    saved |= {"_buffers": buffers, "_non_persistent_buffers_set": {"skipped_share"}}
    saved |= {"notices": Notices(), "num_streams": None}
    saved["needs_components"] = saved["allow_nan"] or isinstance(owner, StreamingPCA)
    return saved | {"_sees_past_cap": saved["covariance"] == "full"}


UPGRADES = {"AdaptiveRank": _stream}
