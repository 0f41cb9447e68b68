"""Stochastic Lanczos quadrature: the paper's second algorithm."""

import torch
from torch import Tensor

from ..operators.hermitian import NOT_FINITE, HermitianOperator
from .probes import Recurrence, probe_groups
from .quadrature import GaussMeasure, Jacobi

_LOG_RANGE = 16.0  # of a squared norm; one more product still fits in float32


def lanczos_measure(
    op: HermitianOperator, steps: int, probes: int, is_normal: bool = False
) -> GaussMeasure:
    """Run Lanczos from each probe. Quadrature needs no reorthogonalisation, so no basis is kept."""
    # Lost orthogonality delays convergence, so steps past the size still help.
    steps = min(steps, 3 * op.size)
    runs = [_run(op, group, steps) for group in probe_groups(op, probes, is_normal)]
    measure = GaussMeasure(op.size, Jacobi.join(runs))
    op.check_definite(measure.lowest, measure.top.maximum(-measure.lowest))
    return measure


def _run(op: HermitianOperator, start: Tensor, steps: int) -> Jacobi:
    """Vectors are normalised only when they drift out of range, which saves a pass over them."""
    state = Recurrence(op, start)
    eps = torch.finfo(start.dtype).eps
    mass = squared = state.dot(state.current, state.current)
    beta = coupling = torch.zeros_like(mass)
    alphas, betas = [], []
    for _ in range(steps):
        if squared.log().abs().max() > _LOG_RANGE:
            factors = torch.where(squared > 0, squared.rsqrt(), 0.0)
            state.rescale(state.current, factors)
            coupling, squared = coupling * factors, torch.ones_like(squared)
        state.rescale(state.other, -coupling)
        state.multiply()
        alpha = state.dot(state.current, state.other) / squared
        state.add_current(-alpha)
        following = state.dot(state.other, state.other)
        coupling = following / squared
        exhausted = coupling.sqrt() <= eps * (alpha.abs() + beta)
        beta, squared = (
            coupling.sqrt().masked_fill(exhausted, 0),
            following.masked_fill(exhausted, 0),
        )
        state.swap()
        alphas.append(alpha)
        betas.append(beta)
    jacobi = Jacobi(torch.stack(alphas, -1), torch.stack(betas, -1), mass)
    if not jacobi.beta.isfinite().all():
        raise ValueError(NOT_FINITE)
    return jacobi
