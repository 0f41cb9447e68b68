"""From a spectrum to the rank, which is held so that it doesn't flicker."""

from dataclasses import replace
from itertools import accumulate, takewhile

from ..rules.criterion import NAMED_RULES, Criterion
from ..rules.gaps import count_above
from ..rules.spectrum import Choice, Reason, Spectrum
from .covariance.summary import Summary
from .options import Options

# A component stays while it has this share of the evidence that it needed to join: by a named
# rule in a stream that forgets, and otherwise.
_STAY_BY_RULE, _STAY = 0.93, 0.99
_SHARE_SLACK = 1e-6  # the trace and the leading values are rounded differently


def next_rank(options: Options, summary: Summary, rank: int) -> int:
    """The rank that follows ``rank``, whatever ``max_rank`` is.

    A stream that never forgets ends where ``estimate_rank`` does, but for one tied component.
    """
    if options.fixed_rank is not None:
        return options.fixed_rank
    joins, _ = counted(options.criterion, summary)
    forgets = options.half_life is not None
    if joins == rank or not (forgets or 0 < joins == rank - 1):
        return joins
    stays, reason = counted(options.criterion, summary, staying_margin(options))
    if reason in ("gap", "step", "zeros"):
        # Nothing speaks for the ranks between two steps.
        return rank if rank == stays else joins
    if reason == "edge" and joins < min(rank, stays):
        stays = min(stays, _over_white_noise(summary.spectrum))
    return max(min(rank, stays), joins)


def staying_margin(options: Options) -> float:
    is_by_rule = options.half_life is not None and options.criterion.question in NAMED_RULES
    return _STAY_BY_RULE if is_by_rule else _STAY


def counted(criterion: Criterion, summary: Summary, margin: float = 1.0) -> tuple[int, Reason]:
    """How many components have ``margin`` times the evidence to join; and what ends them."""
    if criterion.share is not None:
        return _by_share(criterion, criterion.share, summary, margin), "given"
    spectrum, scale = summary.spectrum, summary.scale
    values, run = spectrum.values, summary.run
    if run is not None:
        (answer,), (found,) = run.answers, run.spectra
        if len(found.values) > max(answer.high, 1) or found.is_whole:
            values = found.values
        elif _shows_a_finer_gap(criterion, summary):
            run = None
        else:  # a sampled count errs by one or two, so the PCA's own variances are counted
            values = [value * scale.units[0] / run.scale.units[0] for value in values]
    if run is None:
        (choice,) = criterion.choose([spectrum], scale, margin)
    else:
        spectrum, choice = found, Choice(answer.threshold, answer.reason)
        choice = criterion.choose([found], run.scale, margin)[0] if margin < 1 else choice
    if choice.reason == "nothing":
        return 0, choice.reason
    return count_above(values, max(choice.threshold, spectrum.floor)), choice.reason


def _shows_a_finer_gap(criterion: Criterion, summary: Summary) -> bool:
    """Whether the PCA's own variances have a gap that the solver's polynomial missed."""
    assert summary.run is not None
    if not criterion.seeks_gap:
        return False
    (answer,), (choice,) = summary.run.answers, criterion.choose([summary.spectrum], summary.scale)
    is_lower = summary.spectrum.above(choice.threshold) > answer.high
    return choice.reason == "gap" and (answer.reason != "gap" or is_lower)


def _over_white_noise(spectrum: Spectrum) -> int:
    """Noise itself comes so near the edge that it would keep a faded component's place."""
    assert spectrum.sampling is not None
    return replace(spectrum, sampling=replace(spectrum.sampling, caution=0.0)).above_noise()


def _by_share(criterion: Criterion, share: float, summary: Summary, margin: float) -> int:
    power = 1 if criterion.energy is None else 2
    joins = _holding(summary.spectrum, share, power)
    held = 1 - margin * (1 - share)
    rank = _holding(summary.spectrum, held, power) if margin < 1 else joins
    if summary.run is not None and (answer := summary.run.answers[0]).low == answer.high:
        return answer.low + rank - joins
    return rank


def _holding(spectrum: Spectrum, share: float, power: int) -> int:
    """The smallest rank with ``share`` of the sum of the eigenvalues to ``power``."""
    values, outside = spectrum.values, spectrum.length - len(spectrum.values)
    sums = list(accumulate(value**power for value in values))
    total = sums[-1] * (1 - 1e-12)
    if outside > 0:
        level = max(spectrum.trace - sum(values), 0.0) / outside
        total = (total + outside * level**power) * (1 - _SHARE_SLACK)
    short = len(list(takewhile((share * total).__gt__, sums)))
    return min(short + 1, spectrum.above(spectrum.floor))
