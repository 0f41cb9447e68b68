"""Stochastic Lanczos quadrature: the paper's second algorithm."""

import torch
from torch import Tensor

from .probes import Recurrence, probe_groups
from .quadrature import GaussMeasure, Jacobi
from .working import NOT_FINITE, Working


def lanczos_measure(op: Working, steps: int, probes: int) -> GaussMeasure:
    measure = GaussMeasure(op.size, tridiagonalize(op, steps, probes))
    op.check_definite(measure.lowest, measure.top.maximum(-measure.lowest))
    return measure


def tridiagonalize(op: Working, steps: int, probes: int, deflated: Tensor | None = None) -> Jacobi:
    """Run Lanczos from each probe. Quadrature needs no reorthogonalisation, so no basis is kept."""
    # Lost orthogonality delays convergence, so steps past the size still help.
    steps = min(steps, 3 * op.size)
    return Jacobi.join([_run(op, group, steps) for group in probe_groups(op, probes, deflated)])


def _run(op: Working, start: Tensor, steps: int) -> Jacobi:
    state = Recurrence(op, start)
    eps = torch.finfo(start.dtype).eps
    mass = state.dot(state.current, state.current)
    state.rescale(state.current, torch.where(mass > 0, mass.rsqrt(), 0.0))
    beta = torch.zeros_like(mass)
    alphas, betas = [], []
    for _ in range(steps):
        state.rescale(state.other, -beta)
        state.multiply()
        alpha = state.dot(state.current, state.other)
        state.add_current(-alpha)
        norm = state.dot(state.other, state.other).sqrt()
        exhausted = norm <= eps * (alpha.abs() + beta)
        beta = norm.masked_fill(exhausted, 0)
        state.rescale(state.other, norm.reciprocal().masked_fill(exhausted, 0))
        state.swap()
        alphas.append(alpha)
        betas.append(beta)
    jacobi = Jacobi(torch.stack(alphas, -1), torch.stack(betas, -1), mass)
    if not jacobi.beta.isfinite().all():
        raise ValueError(NOT_FINITE)
    return jacobi
