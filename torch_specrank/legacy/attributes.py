"""Pickles that only lack an attribute, or have it under another name."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ..monitor.backlog import Backlog
from ..streaming.warnings import silent_on_precision

Saved = dict[str, Any]
_PCA_PARAMETERS = "n_components rule scale allow_nan max_components whiten half_life"


def _adaptive_pca(_: object, saved: Saved) -> Saved:
    """A format 1 model was fitted by what is now called ``"auto"``, and goes on by it."""
    fitted = {"scale_": np.ones_like(saved["mean_"])} if "mean_" in saved else {}
    saved = {"rule": "auto", "scale": False, "allow_nan": False, **fitted, **saved}
    if "_pca" in saved and "_made_with" not in saved:
        saved["_made_with"] = {name: saved[name] for name in _PCA_PARAMETERS.split()}
    if "robust" not in saved:
        off = {"robust": False, "autocorrelated": False}
        saved |= off | ({"_made_with": saved["_made_with"] | off} if "_pca" in saved else {})
    return saved


def _background_subtractor(_: object, saved: Saved) -> Saved:
    if "ignore" not in saved["_buffers"]:
        saved["_buffers"]["ignore"] = None
        saved["_non_persistent_buffers_set"].add("ignore")
    return saved


def _compression_report(_: object, saved: Saved) -> Saved:
    return {"errors": {}, **saved}


def _eigenfaces(_: object, saved: Saved) -> Saved:
    """Format 1 kept the rule in a subclass of the PCA."""
    pca, options = saved["_modules"].get("pca"), saved["_options"]
    if pca is not None and not (options["rank"] or options["variance"]):
        pca.criterion = replace(pca.criterion, rule="signal")
    if pca is not None:
        pca.warnings = silent_on_precision()
    return saved


def _gallery(_: object, saved: Saved) -> Saved:
    return {**saved, "_prepared": None}


def _history(_: object, saved: Saved) -> Saved:
    """Formats 1 and 2 kept a layer's shares of variance, which stand in for its worth.

    They are made tiny, so that they count as shares alone, and not against another layer's worth.
    """
    if "worth" in saved:
        return saved
    shares = () if saved.get("variances") is None else saved["variances"].tolist()
    return {"worth": tuple(1e-100 * each for each in shares)}


def _rank_monitor(_: object, saved: Saved) -> Saved:
    """Format 1 didn't keep the model. Its rows and format 2's were taken as they came."""
    if "trackers" in saved:
        saved |= {"_trackers": saved.pop("trackers"), "_backlogs": defaultdict(Backlog)}
    options: Saved = {"_max_norm_ratio": None, "_rankme": False, "_attentions": {}}
    return {"_model": None, "_block": None, **options, **saved}


UPGRADES = {
    "AdaptivePCA": _adaptive_pca,
    "BackgroundSubtractor": _background_subtractor,
    "CompressionReport": _compression_report,
    "Eigenfaces": _eigenfaces,
    "Gallery": _gallery,
    "History": _history,
    "RankMonitor": _rank_monitor,
}
