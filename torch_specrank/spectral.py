"""Where the first release kept its classes. Pickles name them, so these paths stay importable."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from torch import Tensor

from .density.measure import Measure
from .density.spectral_density import SpectralDensity
from .rank.result import Gap, RankEstimate, nested

_MOVED = {
    "chebyshev": "density.chebyshev",
    "criterion": "rules.criterion",
    "density": "density.spectral_density",
    "estimate": "rank.estimate",
    "kpm": "density.kpm",
    "lanczos": "density.lanczos",
    "quadrature": "density.quadrature",
    "svd": "rank.svd",
    "working": "operators.working",
}


class _Record:
    """The saved attributes of a class that is gone."""

    measure: Measure
    found: Tensor
    rank: Tensor
    below: Tensor
    above: Tensor


class _Finding:
    """A format 1 estimate's inner result, whose tensors are ``(batch, 1)``."""

    gaps: _Record
    measure: _Record
    threshold: Tensor

    def public_fields(self, estimate: dict[str, Any]) -> dict[str, Any]:
        """The state of a ``RankEstimate`` of today, from that of the old ``estimate``."""
        shape, scale, dtype = estimate["rank"].shape, estimate["_scale"], estimate["_dtype"]
        names = ("count", "low", "high", "has_gap", "converged")
        count, low, high, has_gap, converged = (vars(self)[name].reshape(shape) for name in names)
        ends = [scale.to_singular(end.clamp_min(0)) for end in (self.gaps.below, self.gaps.above)]
        gaps = [
            list(map(Gap, *(column[member][found].tolist() for column in (self.gaps.rank, *ends))))
            for member, found in enumerate(self.gaps.found)
        ]
        by_rule = ["gap" if gap else "knee" for gap in has_gap.flatten()]
        return {
            "rank": estimate["rank"],
            "question": "auto" if estimate["_by_rule"] else "tolerance",
            "size": estimate["_size"],
            "matvecs": estimate["matvecs"],
            "count": count.to(dtype),
            "interval": (low, high),
            "threshold": scale.to_singular(self.threshold).reshape(shape).to(dtype),
            "has_gap": has_gap,
            "converged": converged,
            "reason": nested(by_rule if estimate["_by_rule"] else ["given"] * len(gaps), shape),
            "ranks": {},
            "advice": [],
            "gaps": nested(gaps, shape),
            "density": SpectralDensity(self.measure.measure, scale, shape, dtype, "singular value"),
        }


def _register() -> None:
    modules = {old: import_module(f".{new}", __package__) for old, new in _MOVED.items()}
    stand_ins: dict[str, dict[str, type]] = {
        "finding": {"Finding": _Finding},
        "gaps": {"Gaps": _Record},
        "result": {"RankEstimate": RankEstimate, "Gap": Gap, "_Kept": _Record},
    }
    for old, members in stand_ins.items():
        modules[old] = ModuleType(f"{__name__}.{old}")
        vars(modules[old]).update(members)
    globals().update(modules)
    sys.modules.update({f"{__name__}.{old}": module for old, module in modules.items()})


_register()
