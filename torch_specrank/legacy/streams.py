"""``AdaptiveRank`` and ``StreamingPCA`` of formats 1 to 3. Format 1 was always a sketch."""

from types import SimpleNamespace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import is_double
from ..streaming.pca import StreamingPCA
from ..streaming.schedule import queue_slots
from ..streaming.warnings import StreamWarnings

_NEEDED = {"basis", "eigenvalues", "running_mean", "samples_seen", "trace", "weight"}
_DROPPED = ("quick_rank", "rows_solved", "rows_read")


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
    state = state | {"current_rank": rank, "surprise": zero}
    state |= {"rows_waiting": torch.zeros_like(estimated), "queue": basis[:0].clone()}
    state |= {"floor": eps * state["eigenvalues"][0], "input_eps": zero + eps}
    state["column_names"] = zero.new_zeros(2)
    if "scatter" in state:
        state["rough_trace"] = state["scatter"].trace() * (not is_double(basis.dtype))
    return state


def _from_third(state: dict[str, Tensor]) -> dict[str, Tensor]:
    state = {name: tensor for name, tensor in state.items() if name not in _DROPPED}
    zero, weight = torch.zeros_like(state["weight"]), state["weight"].clamp_min(1e-300)
    held = state["samples_seen"] - state["rows_waiting"] - state.pop("rows_left_out", zero)
    state |= {"rows_held": held, "rows_renewed": held.clone()}
    state |= {"disputed_since": zero, "neighbour_correlation": zero.clone()}
    state["entries_seen"] = held[..., None] * (1 - state["running_missing"])
    if "scatter" in state:  # it held sums, not means
        state["running_cov"] = state.pop("scatter") / weight[..., None, None]
        state["float32_trace"] = state.pop("rough_trace") / weight
    # Early rows faded as rows with missing values came, and now do as those leave the queue.
    before, after = ((held + rows).clamp(1, 1000) for rows in (0, state["rows_waiting"]))
    fading = (before / after) ** (2 * (state["running_missing"].mean(-1) / 0.05).clamp_max(1))
    state |= {
        "weight": state["weight"] / fading,
        "squared_weight": state["squared_weight"] / fading**2,
    }
    if "recent_wild" in state:  # the recent rows lay in a ring
        state["recent_outliers"], end = state.pop("recent_wild"), state["rows_recorded"]
        slots = state["recent_weights"].shape[-1]
        order = (end.round().long()[..., None] + torch.arange(slots, device=end.device)) % slots
        state["recent_rows"] = state["recent_rows"].take_along_dim(order[..., None], -2)
        state |= {
            name: state[name].gather(-1, order) for name in ("recent_weights", "recent_outliers")
        }
        state["rows_recorded"] = end.clamp_max(slots)
    return state


def _state(state: dict[str, Tensor], steady: bool) -> dict[str, Tensor]:
    """Each format is told by its keys: weight averaging may have rounded its number down."""
    version = torch.full_like(state["format_version"], StreamingPCA.FORMAT_VERSION)
    state = state | {"format_version": version}
    if not state.keys() >= _NEEDED:
        return state
    state = {"has_encoder": state["weight"].new_zeros((), dtype=torch.float64)} | state
    if "rows_held" in state:
        return state
    if "queue" not in state:
        state = _from_second(state if "rows_estimated" in state else _from_first(state, steady))
    return _from_third(state)


def _stream(owner: Any, saved: dict[str, Any]) -> dict[str, Any]:
    if "_buffers" not in saved:
        return _state(saved, getattr(owner, "steady", False))
    buffers = _state(saved["_buffers"], False)
    if "warnings" in saved:
        return saved if "has_encoder" in saved["_buffers"] else saved | {"_buffers": buffers}
    if "notices" in saved:  # narrow streams had a shorter queue
        options: Any = SimpleNamespace(**{"robust": False} | saved)
        added = queue_slots(options, options.num_streams or 1) - buffers["queue"].shape[-2]
        buffers["queue"] = F.pad(buffers["queue"], (0, 0, 0, max(added, 0)))
        saved |= {"_buffers": buffers, "warnings": saved.pop("notices")}
        return saved
    if "_criterion" in saved:
        saved |= {"every": 1, "allow_nan": False, "criterion": saved.pop("_criterion")}
        saved |= {"covariance": "sketch", "scale": False}
    buffers["skipped_share"] = 1 - buffers.pop("valid_share", torch.ones_like(buffers["trace"]))
    saved |= {"_buffers": buffers, "_non_persistent_buffers_set": {"skipped_share"}}
    saved |= {"warnings": StreamWarnings(), "num_streams": None}
    saved["needs_components"] = saved["allow_nan"] or isinstance(owner, StreamingPCA)
    return saved | {"_sees_past_cap": saved["covariance"] == "full"}


UPGRADES = {"AdaptiveRank": _stream}
