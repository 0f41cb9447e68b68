"""From the spectra to the ranks, which are held so that they don't flicker.

The rules are those of ``estimate_rank``. A stream adds hysteresis: a component needs more evidence
to join than to stay.
"""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..operators.precision import HOST
from ..rules.auto import OVER_NOISE
from ..rules.batched import UNDECIDED, evident_ranks
from ..rules.criterion import NAMED_RULES, Capped, Criterion, rank_holding
from ..rules.spectrum import Reason, Spectrum
from .covariance.spectra import UNSETTLED, Spectra
from .state import Options, State

# A component stays while it has this share of the evidence that it needed to join: by a named
# rule in a stream that forgets, and otherwise.
_STAY_BY_RULE, _STAY = 0.93, 0.99
# A jump is a move by three components or more. Unless its step has twice the evidence that it
# needs, the rule must go on asking for it for three half-lives.
_JUMP, _DECISIVE, _PATIENCE = 3, 2, 3
_MANY = 8  # streams are worth one batched rule

#: Up to this many features a sketch is the whole covariance, and this far a tail is followed.
CHEAP_WIDTH = 96
_LEAST_SPARE = 12
# Beyond the cheap width, a tail is followed if it looks like ending in a gap: its last value
# holds this share of all the variance left, or is this share of the one halfway up.
_SHARE_OF_REST, _PLATEAU = 0.05, 0.55
_SHORT_STREAM = 256  # rows, which are kept whole for "signal", since that may reach far down


class Verdict(NamedTuple):
    """Each stream's new rank, whatever ``max_rank`` is, and its new ``disputed_since``."""

    ranks: list[int]
    disputed_since: list[float]


class Count(NamedTuple):
    rank: int
    #: What ends the count.
    reason: Reason


def next_ranks(state: State, options: Options, spectra: Spectra) -> Verdict:
    """A stream that never forgets ends where ``estimate_rank`` does, but for one tied component."""
    ranks, disputes = state.counts("current_rank"), [0.0] * len(spectra)
    if options.fixed_rank is not None:
        return Verdict([options.fixed_rank] * len(ranks), disputes)
    if is_layer(state, options):
        found = (_layer_rank(options, spectra.spectrum(at)) for at in range(len(ranks)))
        return Verdict(list(map(max, ranks, found)), disputes)
    forgets = options.half_life is not None
    for stream, evident in enumerate(_evident(options, spectra)):
        if evident == (shown := ranks[stream]):
            continue
        joins = counted(options, spectra, stream)
        rank, spectrum = joins.rank, spectra.spectrum(stream, forgets)
        if rank != shown and (forgets or 0 < rank == shown - 1):
            stays = counted(options, spectra, stream, staying_margin(options))
            rank = _nearest(shown, rank, stays, spectra.spectrum(stream))
        elif rank and not shown and state.number("updates_seen") > 1:
            # Noise that is looked at again and again would at some time pass the edge by chance.
            rank *= counted(options, spectra, stream, is_cautious=True).rank > 0
        if options.half_life and _is_doubtful_jump(shown, rank, joins.reason, spectrum):
            rows, patience = spectra.weights[stream].rows, _PATIENCE * options.half_life
            since = spectra.disputed_since[stream] or rows
            is_decisive = rank > shown and counted(options, spectra, stream, _DECISIVE).rank == rank
            if rows >= options.half_life and rows - since < patience and not is_decisive:
                rank, disputes[stream] = shown, since
        ranks[stream] = rank
    return Verdict([max(rank, options.min_rank) for rank in ranks], disputes)


def is_layer(state: State, options: Options) -> bool:
    """Whether the scores train an encoder, and the rank is left to the module."""
    return options.is_rule_open and state.number("has_encoder") > 0


def _layer_rank(options: Options, spectrum: Spectrum) -> int:
    """All that white noise doesn't explain, and spare directions. A layer's rank never falls.

    Gradients reach only the components that are kept, which then outgrow the others. So a rule for
    the main components would lock in its first answer. In spare ones the encoder can learn more.
    """
    wanted = width_for(spectrum.above_noise(OVER_NOISE))
    return max(min(wanted, spectrum.above(spectrum.floor), options.max_rank), options.min_rank)


def _nearest(shown: int, joins: int, stays: Count, spectrum: Spectrum) -> int:
    """The rank nearest to the one ``shown``, between what would join and what would stay."""
    most = stays.rank
    if stays.reason in ("gap", "step", "zeros"):  # nothing speaks for the ranks between two steps
        return shown if shown == most else joins
    if stays.reason == "edge" and joins < min(shown, most):
        # Noise itself comes so near the edge that it would keep a faded component's place.
        assert spectrum.sampling is not None
        plain = replace(spectrum, sampling=replace(spectrum.sampling, caution=0.0))
        most = min(most, plain.above_noise())
    return max(min(shown, most), joins)


def _is_doubtful_jump(shown: int, rank: int, reason: Reason, spectrum: Spectrum) -> bool:
    """Whether the rank would move far, and only because a step has begun or ceased to count.

    A step that has no noise under it can be borderline for ever, as on the metrics of a server.
    """
    low, high = sorted((shown, rank))
    reasons = ("step",) if rank > shown else ("step", "edge", "nothing")
    if reason not in reasons or high - low < _JUMP or high < 1.5 * low:
        return False
    is_step = any(step.rank == high for step in spectrum.steps)
    return is_step and spectrum.above_noise(OVER_NOISE) > high


def staying_margin(options: Options) -> float:
    is_by_rule = options.half_life is not None and options.criterion.question in NAMED_RULES
    return _STAY_BY_RULE if is_by_rule else _STAY


def counted(
    options: Options, spectra: Spectra, stream: int, margin: float = 1.0, is_cautious: bool = False
) -> Count:
    """The components that have ``margin`` times the evidence that they need to join."""
    criterion = options.criterion
    spectrum = spectra.spectrum(stream, is_cautious or options.half_life is not None)
    if criterion.share is not None:
        power = 1 if criterion.energy is None else 2
        return Count(_holding(spectrum, 1 - margin * (1 - criterion.share), power), "given")
    ((threshold, reason),) = criterion.choose([spectrum], spectra.scale(stream), margin)
    return Count(spectrum.above(max(threshold, spectrum.floor)) * (reason != "nothing"), reason)


def _holding(spectrum: Spectrum, share: float, power: int) -> int:
    """The least rank with ``share`` of ``Σ value^power``. Unknown values count as their mean."""
    terms = torch.tensor(spectrum.values, dtype=torch.float64, device=HOST) ** power
    total, outside = terms.sum(0, keepdim=True), spectrum.length - len(terms)
    if outside > 0:  # the trace and the leading values are rounded differently
        level = max(spectrum.trace - sum(spectrum.values), 0.0) / outside
        total = (total + outside * level**power) * (1 - 1e-6)
    return int(rank_holding(terms, share * total, terms.new_tensor(spectrum.floor**power)))


def _evident(options: Options, spectra: Spectra) -> list[int]:
    """What ``rule="auto"`` says of many streams with equal weights, where that is evident."""
    undecided = [UNDECIDED] * len(spectra)
    if len(spectra) < _MANY or len(set(spectra.weights)) > 1:
        return undecided
    if options.criterion != Criterion() or options.autocorrelated:
        return undecided
    first = spectra.spectrum(0, options.half_life is not None)
    if first.assured is not None or first.sampling is None or spectra.solution is not None:
        return undecided
    floors, columns = spectra.values.new_tensor(spectra.floors), spectra.columns
    ranks = evident_ranks(spectra.values, floors[:, None], first.sampling, columns)
    return ranks.where(columns.are_plain(floors), UNDECIDED).tolist()


def reads_whole_spectrum(criterion: Criterion) -> bool:
    return criterion.question not in ("auto", "tolerance", "energy", "variance")


def width_for(rank: int) -> int:
    """Spare directions keep the last components accurate, and let new ones in."""
    return rank + max(_LEAST_SPARE, rank // 2)


def least_width(options: Options, rank: int, rows: int) -> int:
    """How many eigenpairs to find for a rank of about ``rank``, before any is known."""
    if options.num_features <= CHEAP_WIDTH:
        return options.num_features
    rank = options.fixed_rank or max(rank, options.min_rank)
    is_short = options.criterion.rule == "signal" and rows <= 2 * _SHORT_STREAM
    return max(width_for(rank), min(rows, _SHORT_STREAM) * is_short)


def needed_width(state: State, options: Options, spectra: Spectra, ranks: list[int]) -> int:
    """How many eigenpairs the rule needs, to see what it would in the whole spectrum."""
    rank, forgets = max(*ranks, *state.counts("current_rank")), options.half_life is not None
    width = least_width(options, rank, max(weights.rows for weights in spectra.weights))
    if options.fixed_rank is None and width < state.capacity:
        if rank > spectra.values.shape[-1] - UNSETTLED:  # there is no telling how far it goes
            return state.capacity
        for stream in range(len(ranks)):
            width = max(width, _reach(spectra.spectrum(stream, forgets), options.criterion))
    return min(width, state.capacity)


def _reach(spectrum: Spectrum, criterion: Criterion) -> int:
    """The width that reaches down to white noise, since a gap may lie anywhere above it."""
    values, signals = spectrum.values, spectrum.above_noise(OVER_NOISE)
    if isinstance(criterion.rule, Capped):
        return width_for(min(signals, spectrum.above(criterion.rule.least_value)))
    last = max(len(values) - UNSETTLED, 0)
    if criterion.rule == "signal":
        # Its threshold is made from the median, so there is no need to see much further.
        signals = min(signals, spectrum.size // 2) if signals <= last else spectrum.size // 2
        return min(width_for(signals), max(2 * spectrum.size // 3, CHEAP_WIDTH), spectrum.size)
    if signals <= last:
        return width_for(signals)
    # To widen means to solve again, which is done once, and so goes all the way.
    plateau = values[last] > _PLATEAU * values[last // 2] and spectrum.over_noise(last) > 2
    may_end = plateau or values[last] > _SHARE_OF_REST * spectrum.rests[last]
    return spectrum.size if may_end else CHEAP_WIDTH
