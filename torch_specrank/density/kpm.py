"""The kernel polynomial method: the paper's first algorithm."""

import torch
from torch import Tensor

from ..operators.hermitian import NEGATIVE_FLOORS, NOT_FINITE, HermitianOperator
from .chebyshev import ChebyshevMeasure, Damping, Interval
from .lanczos import lanczos_measure
from .probes import Recurrence, probe_groups

_BOUND_STEPS = 20
_MARGINS = (0.015, 0.06, 0.25, 1.0, 4.0, 16.0)  # shares of the spectrum's width, tried in turn


def kpm_measure(
    op: HermitianOperator, degree: int, probes: int, damping: Damping
) -> ChebyshevMeasure:
    """Chebyshev moments on bounds from a few Lanczos steps, widened until they hold."""
    # Random signs may be exactly orthogonal to an extreme eigenvector, such as (1, 1).
    sketch = lanczos_measure(op, _BOUND_STEPS, 1, is_normal=True)
    lowest, top = sketch.lowest, sketch.top
    start, end = lowest, top
    if op.deflated is not None:  # what is left may be rounding error, which must lie inside
        reach = 2 * op.floor(top)
        start, end = lowest - reach, top + reach
    margin = torch.full_like(top, _MARGINS[0])
    for wider in _MARGINS[1:]:
        padding = margin * (end - start)
        interval = Interval.around(start - padding, end + padding)
        if op.assumed_psd:
            # The expansion is sharpest at its ends, so one end goes right to zero if it can.
            bottom = torch.where(
                margin == _MARGINS[0], -NEGATIVE_FLOORS * op.floor(top), -torch.inf
            )
            interval = Interval.around((start - padding).maximum(bottom), end + padding)
        groups = probe_groups(op, probes)
        moments = torch.cat([_moments(op, group, interval, degree) for group in groups], 1)
        # |T_k| <= 1 inside the bounds, so growth means an eigenvalue outside them.
        holds = (moments.abs() <= 1.002 * moments[..., :1]).flatten(1).all(1, keepdim=True)
        if holds.all():
            return ChebyshevMeasure(op.size, moments, interval, (lowest, top), damping)
        margin = torch.where(holds, margin, wider)
    raise ValueError(NOT_FINITE)


def _moments(op: HermitianOperator, probes: Tensor, interval: Interval, degree: int) -> Tensor:
    """Two moments a product, by ``T_2k = 2 T_k^2 - T_0`` and ``T_2k+1 = 2 T_k+1 T_k - T_1``."""
    state = Recurrence(op, probes)
    single_gain = float(1 / interval.radius) if op.matrix.batch == 1 else None
    moments = [state.dot(state.current, state.current)]
    for step in range((degree + 1) // 2):
        twice = 2 if step else 1
        if single_gain is not None:
            state.multiply(alpha=twice * single_gain, beta=-1)
        else:
            state.rescale(state.other, -interval.radius / twice)
            state.multiply()
            state.rescale(state.other, twice / interval.radius)
        state.add_current(-twice * interval.center / interval.radius)
        cross = state.dot(state.current, state.other)
        moments.append(2 * cross - moments[1] if step else cross)
        moments.append(2 * state.dot(state.other, state.other) - moments[0])
        state.swap()
    return torch.stack(moments[: degree + 1], -1)
