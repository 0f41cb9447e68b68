"""The kernel polynomial method: the paper's first algorithm."""

import torch
from torch import Tensor

from ..operators.hermitian import NEGATIVE_FLOORS, NOT_FINITE, HermitianOperator
from ..operators.precision import squared
from .chebyshev import ChebyshevMeasure, Damping, Interval
from .lanczos import lanczos_measure
from .probes import probe_groups
from .recurrence import recurrence_from

BOUND_STEPS = 20  # at the least; it goes as far as a probe does, to see what that can resolve
_MARGINS = (0.015, 0.06, 0.25, 1.0, 4.0, 16.0)  # shares of the spectrum's width, tried in turn


def kpm_measure(
    op: HermitianOperator, degree: int, probes: int, damping: Damping
) -> ChebyshevMeasure:
    """Chebyshev moments on bounds from one run of Lanczos, widened until they hold."""
    # Random signs may be exactly orthogonal to an extreme eigenvector, such as (1, 1).
    sketch = lanczos_measure(op, max(BOUND_STEPS, degree // 2), 1, is_normal=True)
    lowest, top = sketch.lowest, sketch.top
    floor = op.floor(top.maximum(-lowest))
    start, end = lowest, top
    if op.deflated is not None:  # what is left may be rounding error, which must lie inside
        start, end = lowest - 2 * floor, top + 2 * floor
    zero, margin = -NEGATIVE_FLOORS * floor, torch.full_like(top, _MARGINS[0])
    for wider in _MARGINS[1:]:
        padding = margin * (end - start)
        # The expansion is sharpest at its ends, so one end goes right to zero if it can.
        bottom = zero.where((margin == _MARGINS[0]) & (lowest >= zero), -torch.inf)
        interval = Interval.around((start - padding).maximum(bottom), end + padding)
        groups = probe_groups(op, probes)
        moments = torch.cat([_moments(op, group, interval, degree) for group in groups], 1)
        # |T_k| <= 1 inside the bounds, so growth means an eigenvalue outside them.
        holds = (moments.abs() <= 1.002 * moments[..., :1]).flatten(1).all(1, keepdim=True)
        if holds.all():
            return ChebyshevMeasure(moments, interval, sketch, damping)
        margin = torch.where(holds, margin, wider)
    raise ValueError(NOT_FINITE)


def _moments(op: HermitianOperator, probes: Tensor, interval: Interval, degree: int) -> Tensor:
    """Two moments a product, by ``T_2k = 2 T_k^2 - T_0`` and ``T_2k+1 = 2 T_k+1 T_k - T_1``."""
    state, gain = recurrence_from(op, probes), 1 / interval.radius
    mass, keep = squared(probes).sum(-2).double(), torch.ones_like(gain)
    state.multiply(gain, keep, gain * interval.center)
    products = [state.overlap(), state.squared()]
    gain, shift = 2 * gain, 2 * gain * interval.center
    for _ in range(1, (degree + 1) // 2):
        state.swap()
        state.multiply(gain, keep, shift)
        products += [state.overlap(), state.squared()]
    pairs = torch.stack(products, -1).unflatten(-1, (-1, 2))
    moments = (2 * pairs - torch.stack([products[0], mass], -1)[..., None, :]).flatten(-2)
    return torch.cat([mass[..., None], moments[..., :degree]], -1)
