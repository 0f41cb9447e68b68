"""KPM or Lanczos quadrature: at a fixed degree, or at rising ones on a deflated matrix."""

from collections.abc import Iterator
from typing import NamedTuple

from ..operators.hermitian import HermitianOperator
from .chebyshev import Damping
from .deflation import DeflatedMeasure, Deflation
from .kpm import kpm_measure
from .lanczos import lanczos_measure
from .measure import Measure

# The paper's defaults.
DEGREE = 50
PROBES = 30


class Sampler(NamedTuple):
    method: str
    probes: int
    damping: Damping

    def measure(self, op: HermitianOperator, degree: int) -> Measure:
        """The paper's algorithm."""
        if self.method == "kpm":
            return kpm_measure(op, degree, self.probes, self.damping)
        return lanczos_measure(op, degree, self.probes)

    def deflated_measure(self, deflation: Deflation, steps: int) -> Measure:
        """With so many products for each probe. Each gives KPM two degrees."""
        rest = self.measure(deflation.rest, 2 * steps if self.method == "kpm" else steps)
        return rest if deflation.known is None else DeflatedMeasure(deflation.known, rest)

    def doublings(
        self, deflation: Deflation, steps: int, most: int, budget: int
    ) -> Iterator[tuple[int, Measure]]:
        """Steps and their measures, up to ``most``, for as long as the call's ``budget`` lasts."""
        op = deflation.rest
        while True:
            yield steps, self.deflated_measure(deflation, steps)
            if (steps := 2 * steps) > min(most, op.products_left(budget) // self.probes):
                return
