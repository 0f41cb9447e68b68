"""What a stream warns of, once each, and how it knows."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..arguments import caller_level
from ..rules.auto import OVER_NOISE
from ..rules.criterion import NAMED_RULES
from ..rules.spectrum import ZERO_FLOORS, Spectrum
from .covariance.spectra import UNSETTLED, Spectra
from .rank import is_layer, reads_whole_spectrum
from .state import Options, State

TEXTS = {
    "cap": "The rank has reached max_rank={max_rank}; raise max_rank to follow it on.",
    "skipping": (
        "The module keeps skipping invalid batches; pass allow_nan=True if NaN means missing, or "
        "skip_invalid=False to see why."
    ),
    "skipped": (
        "With every='manual', a forward has passed over a batch that held NaN or infinity; pass "
        "allow_nan=True if NaN means missing, or skip_invalid=True if that is expected."
    ),
    "rounding": (
        "Some variances are lost in the rounding error of the largest, so the rank may be too low. "
        "Pass scale=True for columns in mixed units, remove any huge outlier, or use float64."
    ),
    "guessed rank": (
        "This rule reads the whole spectrum, and a sketch has to guess most of it, so the rank may "
        "be well off; pass covariance='full'."
    ),
    "guessed effective rank": (
        "effective_rank rests mostly on variances that a sketch has to guess; "
        "pass covariance='full'."
    ),
    "no gradient": (
        "The rank is 0, so all scores are zero and no gradient reaches the layers before this one; "
        "pass min_rank, or name no rule."
    ),
    "no estimate": "There has been no estimate yet; call refresh(), or pass a smaller `every`.",
    "left out": (
        "robust=True has left out over a fifth of the rows as outliers. If they are a state of its "
        "own, such as a machine at work, leave robust out, or pass only the rows of that state."
    ),
    "sharded": (
        "FSDP doesn't share buffers, so each worker learns other components, and a checkpoint "
        "mixes them; pass distributed=True."
    ),
}
_SINGLE_FLOOR = 1e-9  # of the top value: a higher floor is that of single-precision products
_LEAP = 100  # times the total variance: only an outlier raises it so fast


class MaxRankWarning(UserWarning):
    """The rank of a stream has reached the module's ``max_rank``."""


@dataclass
class StreamWarnings:
    #: Other words for some of ``TEXTS``, from a class that hides the module; ``None`` is silence.
    texts: dict[str, str | None] = field(default_factory=dict)
    given: set[str] = field(default_factory=set)

    def give(self, topic: str, **facts: object) -> None:
        if topic not in self.given and (text := self.texts.get(topic, TEXTS[topic])):
            self.given.add(topic)
            category = MaxRankWarning if topic == "cap" else UserWarning
            warnings.warn(text.format(**facts), category, stacklevel=caller_level())


def silent_on_precision() -> StreamWarnings:
    """For pixels, whose users choose neither the form nor the dtype."""
    return StreamWarnings(dict.fromkeys(("rounding", "guessed rank")))


def doubts(state: State, options: Options, spectra: Spectra, found: list[int]) -> Iterator[str]:
    """The topics that the ranks ``found`` raise. The state still has the earlier ones."""
    if max(found) > options.max_rank:
        yield "cap"
    # A first few rows can't show any component yet.
    has_rows = spectra.weights[0].rows > 2 * options.num_features
    if not any(found) and has_rows and options.fixed_rank is None and state.number("has_encoder"):
        yield "no gradient"
    is_by_rule = options.fixed_rank is None and options.criterion.question in NAMED_RULES
    may_guess = options.fixed_rank is None and reads_whole_spectrum(options.criterion)
    ends = zip(spectra.values[:, -1].tolist(), spectra.floors, strict=True)
    for stream, (last, floor) in enumerate(ends):
        if last <= floor and not is_layer(state, options):  # an encoder's units may die
            earlier = state.counts("current_rank")[stream], spectra.earlier_traces[stream]
            if _is_rounded(spectra.spectrum(stream), found[stream], is_by_rule, *earlier):
                yield "rounding"
        if may_guess and not state.is_full:
            spectrum, rank = spectra.spectrum(stream), found[stream]
            has_gap = any(step.is_gap and step.rank == rank for step in spectrum.steps)
            if not has_gap and has_unknown_tail(spectrum, rank):
                yield "guessed rank"


def has_unknown_tail(spectrum: Spectrum, rank: int) -> bool:
    """Whether the known values end short of the median, and are no white noise under ``rank``."""
    known = len(spectrum.values) - UNSETTLED
    return known < spectrum.size // 2 and spectrum.above_noise(OVER_NOISE) > min(rank, known)


def _is_rounded(
    spectrum: Spectrum, rank: int, is_by_rule: bool, earlier_rank: int, earlier_trace: float
) -> bool:
    """Whether the values under the floor are real variance, which bears on the rank."""
    sampling, floor, live = spectrum.sampling, spectrum.floor, spectrum.above(spectrum.floor)
    assert sampling is not None
    if not 0 < live < sampling.freedom or sampling.variances is None:
        return False
    if live < earlier_rank and spectrum.trace > _LEAP * earlier_trace:
        return True
    if rank < live and not is_by_rule:
        return False
    is_single = floor > _SINGLE_FLOOR * spectrum.values[0]
    if is_single and rank >= live and spectrum.values[live - 1] < math.sqrt(ZERO_FLOORS) * floor:
        return True  # the values decay through the floor
    # Half of the columns lie under the floor, though far above what centring leaves of a constant.
    columns = sampling.variances.columns
    return 2 * int((columns > floor).sum()) <= int((columns > 1e-12 * floor).sum())
