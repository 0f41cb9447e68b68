"""The density of :func:`spectral_density` without a degree: deflate, and raise the degree."""

import torch

from ..operators.hermitian import HermitianOperator
from .deflation import deflate
from .kpm import BOUND_STEPS
from .krylov import MAX_MEMORY, columns_within
from .measure import Measure
from .sampler import DEGREE, Sampler

#: The default budget, in products for each probe: four times the paper's.
PRODUCTS_A_PROBE = 4 * DEGREE
#: Fewer probes give too wide an interval.
FEWEST_PROBES = 8
# The share of the values that a threshold may leave open. The first steps leave about half of it
# on an even spectrum, where KPM's bounds are the wider, though its counts are no worse.
_SETTLED = {"lanczos": 0.08, "kpm": 0.25}
_GRID = 256


def settled_measure(
    op: HermitianOperator, sampler: Sampler, fewest_probes: int, budget: int
) -> tuple[Measure, bool]:
    """The measure, and whether it settled within the ``budget`` of products.

    One probe shows the polynomial's error as well as many do, so a pilot finds the degree. If the
    budget is short, probes give way to the degree: their error is the smaller, and is known.
    """
    deflation = deflate(op, op.size, min(columns_within(op, MAX_MEMORY), budget // 3))
    is_kpm = sampler.method == "kpm"  # which spends a run of Lanczos on its bounds
    budget -= is_kpm * BOUND_STEPS

    def affordable() -> int:
        return max(op.products_left(budget) // (fewest_probes + is_kpm), 2)

    pilot, first = sampler._replace(probes=1), min(DEGREE, affordable() // 2)
    tries = pilot.doublings(deflation, first, affordable() // 2, budget)
    allowed = 2 + _SETTLED[sampler.method] * op.size
    enough = next((steps for steps, each in tries if _most_open(each, op) <= allowed), None)
    steps = min(enough or affordable(), affordable())
    probes = op.products_left(budget) // steps - is_kpm
    sampler = sampler._replace(probes=min(max(probes, fewest_probes), sampler.probes))
    return sampler.deflated_measure(deflation, steps), steps == enough


def _most_open(measure: Measure, op: HermitianOperator) -> float:
    """The most values that could lie on either side of a threshold that rounding can tell from 0.

    The thresholds that are tried lie evenly over the spectrum, and on a log scale about zero.
    """
    lowest, top = measure.lowest, measure.top
    reach = top.maximum(-lowest)
    shares = torch.linspace(0, 1, _GRID, dtype=top.dtype, device=top.device)
    least = 10 * op.floor(reach)
    sizes = least * (reach / least).clamp_min(1) ** shares
    even = lowest + (top - lowest) * shares
    _, low, high = measure.bracket(
        torch.cat([sizes, -sizes, even.where(even.abs() > least, least)], 1)
    )
    return float((high - low).mean(1).max())
