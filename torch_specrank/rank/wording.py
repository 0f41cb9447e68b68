"""A rank in words: which question it answers, how sharp it is, and what to try next."""

from typing import Any, Protocol

from torch import Tensor

from ..rules.spectrum import Reason, Spectrum

_MEAN_SHARE = 0.7  # of the top eigenvalue
# A few columns swamp the rest if they hold this share of the trace, and the largest has ten times
# the median column's deviation.
_FEW_COLUMNS, _SWAMPING_SHARE, _SWAMPING_RATIO = 3, 0.9, 100.0
_UNEVEN_RATIO = 6.0  # of the largest variance to the median one

_COUNTED = {
    "auto": "the main components",
    "signal": "the components above the noise",
    "numerical": "the components that are not zero",
    "tolerance": "the singular values above the tolerance",
    "rank": "as many components as were asked for",
    "energy": "the components that hold the given share of the energy",
    "variance": "the components that hold the given share of the variance",
}
_NOTHING = "nothing stands out"
_PLACES = {
    "gap": "the count ends at a step down to the noise",
    "step": "the count ends at a marked step",
    "edge": "the count ends where independent columns would reach",
    "median": "the count ends at the noise level that the median gives",
    "knee": "the count ends at a knee",
    "floor": "the count ends at the level of rounding error",
    "cap": "the count ends at max_rank",
    "given": "the count ends where it was told to",
}
#: Each piece of advice, and how its option is spelt in Python and on the command line.
_ADVICE = {
    "center": ("The top component is the mean; {} takes it out.", "center=True", "--center"),
    "scale": ("A few columns' units swamp the rest; {} evens them out.", "scale=True", "--scale"),
    "n_samples": ("For a covariance, {} gives the rank of its data.", "n_samples=", "--n-samples"),
    "autocorrelated": (
        "Neighbouring rows are alike, so chance may pass for components; {} allows for that.",
        "autocorrelated=True",
        "--autocorrelated",
    ),
}
_RAN_OUT = "The budget or the precision ran out first."


class Described(Protocol):
    """What the sentences read of a ``RankEstimate``."""

    rank: Tensor
    question: str
    size: int

    @property
    def interval(self) -> tuple[Tensor, Tensor]: ...
    @property
    def threshold(self) -> Tensor: ...
    @property
    def has_gap(self) -> Tensor: ...
    @property
    def converged(self) -> Tensor: ...
    @property
    def reason(self) -> Any: ...
    @property
    def ranks(self) -> dict[str, Tensor]: ...
    @property
    def advice(self) -> list[str]: ...


def advice_for(spectrum: Spectrum, reason: Reason) -> list[str]:
    sampling, names = spectrum.sampling, []
    if sampling is None and reason in ("knee", "step", "median"):
        return ["n_samples"]
    if sampling is None or sampling.variances is None or sampling.features < 2:
        return []
    if sampling.freedom > 1 and sampling.of_means >= _MEAN_SHARE * spectrum.values[0]:
        names.append("center")
    live = sampling.variances.columns.topk(sampling.features).values
    few = live[: max(_FEW_COLUMNS, min(len(sampling.variances.columns) // 5, len(live) // 2))].sum()
    if few >= _SWAMPING_SHARE * live.sum() and live[0] >= _SWAMPING_RATIO * live.median():
        names.append("scale")
    return names


def advice_for_time_series(spectrum: Spectrum) -> str:
    """Where consecutive rows are alike.

    ``autocorrelated`` raises the edge of independent columns. If a few columns have most of the
    variance, as on a server, that edge is near the top already, and no component would be left.
    """
    sampling = spectrum.sampling
    if sampling is None or sampling.variances is None:
        return "autocorrelated"
    live = sampling.variances.columns.topk(sampling.features).values
    return "scale" if live[0] >= _UNEVEN_RATIO * live.median() else "autocorrelated"


def counted(estimate: Described) -> str:
    question = estimate.question
    return _COUNTED.get(question, f"the components above the paper's {question} threshold")


def sureness(estimate: Described) -> str:
    """Empty for a sharp count above a threshold that is itself a matter of judgement."""
    low, high = map(int, estimate.interval)
    if low < high:
        return f"95% interval {low} to {high}"
    return "exact" if estimate.has_gap or _reason(estimate) == "given" else ""


def place(estimate: Described) -> str:
    """What ended the count, if no gap did."""
    if estimate.interval[1] or _reason(estimate) == "given":
        return _PLACES.get(_reason(estimate), _NOTHING)
    return _NOTHING


def remarks(estimate: Described, flags: bool = False) -> list[str]:
    """Sentences on the other rules' ranks and on advice, which names ``flags`` or arguments."""
    lines = [_ADVICE[name][0].format(_ADVICE[name][1 + flags]) for name in estimate.advice]
    if estimate.rank.numel() == 1 and len({int(rank) for rank in estimate.ranks.values()}) > 1:
        main, signal, numerical = (int(rank) for rank in estimate.ranks.values())
        three = f"auto {main} (main), signal {signal} (above the noise), numerical {numerical}"
        lines.insert(0, f"By rule: {three} (not zero).")
    return lines if estimate.converged.all() else [*lines, _RAN_OUT]


def sentence(estimate: Described) -> str:
    ranks = estimate.rank
    if ranks.numel() != 1:
        span = f"from {int(ranks.min())} to {int(ranks.max())} of {estimate.size}"
        start = (
            f"Ranks {span} for {ranks.numel()} matrices, {int(estimate.has_gap.sum())} with a gap."
        )
        return " ".join([start, f"They count {counted(estimate)}.", *remarks(estimate)])
    sure, at = sureness(estimate), f"singular value {float(estimate.threshold):.4g}"
    start = f"Rank {int(ranks)} of {estimate.size}" + (f" ({sure})" if sure else "")
    if estimate.has_gap:
        start += f", in a gap at {at}."
    elif (ending := place(estimate)) != _NOTHING:
        start += f" above {at}, with no gap: {ending}."
    else:
        start += f", with no gap: {_NOTHING}. Set atol, rtol or energy to choose a threshold."
    return " ".join([start, f"That counts {counted(estimate)}.", *remarks(estimate)])


def _reason(estimate: Described) -> str:
    reason = estimate.reason
    while isinstance(reason, list):
        reason = reason[0]
    return str(reason)
