"""A ``RankEstimate`` of format 1, which was pickled with its solver's own classes."""

from typing import Any

from torch import Tensor

from ..density.measure import Measure
from ..density.spectral_density import SpectralDensity
from ..rank.result import Gap, nested


class Record:
    """The saved attributes of a class that is gone."""

    measure: Measure
    found: Tensor
    rank: Tensor
    below: Tensor
    above: Tensor


class OldSolution:
    """A format 1 estimate's inner result, whose tensors are ``(batch, 1)``."""

    gaps: Record
    measure: Record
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


def _rank_estimate(_: object, saved: dict[str, Any]) -> dict[str, Any]:
    return saved["_finding"].public_fields(saved) if "_finding" in saved else saved


UPGRADES = {"RankEstimate": _rank_estimate}
