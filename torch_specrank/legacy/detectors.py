"""``AnomalyDetector`` of format 1.

It knew nothing of its columns' digits and runs, so it finds stuck sensors only after a new fit.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..anomalies.learning import STRETCH
from ..anomalies.state import RECENT

Saved = dict[str, Any]
_GONE = "least_units news scores_kept waiting_scores waiting_rows rows_watched"


def _state(old: dict[str, Tensor]) -> dict[str, Tensor]:
    origin, scores = old["origin"], old["normal_scores"]
    features, weight = len(origin), old["weight"].clamp_min(1e-30)
    variances = (old["products"].diagonal() / weight - (old["sums"] / weight).square())[-features:]
    unknown, watched = torch.full_like(origin, math.inf), round(float(old["rows_watched"]))
    # The rows that waited to be learnt, in two stretches of 32, begin the new stretch.
    count = min(32 + watched % 32, watched)
    places = slice(32 + watched % 32 - count, 32 + watched % 32)
    rows = origin.new_zeros(RECENT, len(old["sums"]))
    recent = origin.new_zeros(RECENT)
    rows[-STRETCH:][:count] = old["waiting_rows"].flatten(0, 1)[places]
    recent[-STRETCH:][:count] = old["waiting_scores"][1:].flatten()[places]
    return {name: value for name, value in old.items() if name not in _GONE.split()} | {
        "format_version": torch.full_like(old["format_version"], 2),
        "noise": old["ridge"] * (old["least_units"].square() - variances).clamp_min(1e-60),
        **{name: unknown.clone() for name in ("usual_digits", "last_values", "last_digits")},
        "knees": torch.zeros_like(origin),
        "coarsest_digits": torch.ones_like(origin),
        "longest_runs": origin.new_full((features + 1,), math.inf),
        "runs": origin.new_zeros(features + 1),
        "normal_scores": scores.roll(-round(float(old["scores_kept"]))),
        "earlier_doubts": torch.zeros_like(old["earlier"]),
        "former_mean": torch.full_like(old["mean"], math.inf),
        "recent_rows": rows,
        "recent_scores": recent,
        "rows_seen": STRETCH * (weight / STRETCH).ceil() + count,
        "rows_alarmed": origin.new_zeros(()),
    }


def _detector(_: object, saved: Saved) -> Saved:
    """A pickled one goes on as it did: it accepts no lasting change by itself."""
    if "_buffers" not in saved:
        return _state(saved)
    if "lags" in saved:
        saved |= {"_given_lags": saved.pop("lags"), "_finds_lags": False, "accept_after": None}
        saved["_buffers"] = _state(saved["_buffers"])
    return saved


UPGRADES = {"AnomalyDetector": _detector}
