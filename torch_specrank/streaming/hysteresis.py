"""The rank of a stream stays put for as long as the spectrum supports it, so it doesn't flicker."""

from dataclasses import dataclass, replace

from ..operators.hermitian import Scale
from ..rank.solution import Answer, Solution
from ..rules.criterion import NAMED_RULES, Criterion
from ..rules.gaps import count_above
from ..rules.spectrum import Choice, Reason, Spectrum
from .covariance.sketch.spectrum import Sketch

# A component stays while it has this share of the evidence that it needed to join: by a named
# rule, and by a threshold.
_STAY_BY_RULE, _STAY_BY_THRESHOLD = 0.93, 0.99


@dataclass
class Hysteresis:
    """A ``spectrum`` that gives thresholds, and the ``values`` that are counted above them."""

    criterion: Criterion
    sketch: Sketch
    spectrum: Spectrum
    scale: Scale
    values: list[float]
    answer: Answer | None = None

    @staticmethod
    def of_sketch(criterion: Criterion, sketch: Sketch) -> "Hysteresis":
        spectrum = sketch.spectrum()
        return Hysteresis(criterion, sketch, spectrum, sketch.scale, spectrum.values)

    @staticmethod
    def of_run(criterion: Criterion, sketch: Sketch, solution: Solution) -> "Hysteresis":
        """A sampled count errs by one or two, so there the PCA's own variances are counted.

        They may also show a gap that is too fine for the polynomial.
        """
        (answer,), (spectrum,) = solution.answers, solution.spectra
        values = spectrum.values
        if len(values) <= max(answer.high, 1) and not spectrum.is_whole:
            if criterion.seeks_gap and answer.reason != "gap":
                own = Hysteresis.of_sketch(criterion, sketch)
                if own.joins()[1] == "gap":
                    return own
            values = (sketch.values * sketch.weights.unbiasing / solution.scale.units[0]).tolist()
        return Hysteresis(criterion, sketch, spectrum, solution.scale, values, answer)

    def joins(self) -> tuple[int, Reason]:
        """The rank by the evidence that a component needs to join."""
        if self.answer is None:
            return self._counted(*self.criterion.choose([self.spectrum], self.scale))
        return self._counted(Choice(self.answer.threshold, self.answer.reason))

    def stays(self) -> tuple[int, Reason]:
        margin = _STAY_BY_RULE if self.criterion.question in NAMED_RULES else _STAY_BY_THRESHOLD
        return self._counted(*self.criterion.choose([self.spectrum], self.scale, margin))

    def held_rank(self, rank: int) -> int:
        """The rank that follows ``rank``."""
        if self.criterion.share is not None:
            joins, stays = self._by_share(self.criterion.share)
        else:
            if (joins := self.joins()[0]) == rank:
                return rank
            stays, reason = self.stays()
            if reason in ("gap", "step", "zeros"):
                # Nothing speaks for the ranks between two steps.
                return rank if rank == stays else joins
            if reason == "edge" and joins < min(rank, stays):
                stays = min(stays, self._over_white_noise())
        return max(min(rank, stays), joins)

    def _over_white_noise(self) -> int:
        """Noise itself comes so near the edge that it would keep a faded component's place."""
        spectrum = self.spectrum if self.values is self.spectrum.values else self.sketch.spectrum()
        assert spectrum.sampling is not None
        return replace(spectrum, sampling=replace(spectrum.sampling, caution=0.0)).above_noise()

    def _by_share(self, share: float) -> tuple[int, int]:
        sketch, power = self.sketch, 1 if self.criterion.energy is None else 2
        floor = max(sketch.resolution * float(sketch.values[0]), float(sketch.offset_floor))
        joins, stays = sketch.holding((share, 1 - _STAY_BY_THRESHOLD * (1 - share)), power, floor)
        if self.answer and self.answer.low == self.answer.high:
            return self.answer.low, self.answer.low + stays - joins
        return joins, stays

    def _counted(self, choice: Choice) -> tuple[int, Reason]:
        if choice.reason == "nothing":
            return 0, choice.reason
        threshold = max(choice.threshold, self.spectrum.floor)
        return count_above(self.values, threshold), choice.reason
