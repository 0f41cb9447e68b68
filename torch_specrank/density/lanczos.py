"""Stochastic Lanczos quadrature: the paper's second algorithm."""

import torch
from torch import Tensor

from ..operators.hermitian import NOT_FINITE, HermitianOperator
from ..operators.precision import squared
from .probes import probe_groups
from .quadrature import GaussMeasure, Jacobi
from .recurrence import recurrence_from


def lanczos_measure(
    op: HermitianOperator, steps: int, probes: int, is_normal: bool = False
) -> GaussMeasure:
    """Run Lanczos from each probe."""
    runs = [Lanczos(op, group).extended(steps) for group in probe_groups(op, probes, is_normal)]
    return checked_measure(op, Jacobi.join(runs))


def checked_measure(op: HermitianOperator, jacobi: Jacobi) -> GaussMeasure:
    if not jacobi.beta.isfinite().all():
        raise ValueError(NOT_FINITE)
    measure = GaussMeasure(op.size, jacobi)
    op.check_definite(measure.lowest, measure.top.maximum(-measure.lowest))
    return measure


class Lanczos:
    """A run from each column of ``start``. Quadrature needs no orthogonal basis, so none is kept.

    The vectors are not normalised, which would take a pass over them. Their lengths go into the
    next step's factors.
    """

    def __init__(self, op: HermitianOperator, start: Tensor) -> None:
        self._state, self._eps = recurrence_from(op, start), torch.finfo(start.dtype).eps
        # Lost orthogonality delays convergence, so steps past the size still help.
        self._most_steps = 3 * op.size
        self._mass = squared(start).sum(-2).double()
        self._length, self._keep = self._mass.sqrt(), torch.zeros_like(self._mass)
        self._alphas: list[Tensor] = []
        self._betas: list[Tensor] = []

    def extended(self, steps: int) -> Jacobi:
        """Go on to so many steps in all."""
        for _ in range(len(self._alphas), min(steps, self._most_steps)):
            self._step()
        return Jacobi(torch.stack(self._alphas, -1), torch.stack(self._betas, -1), self._mass)

    def _step(self) -> None:
        """``beta' v' = A v - alpha v - beta v_before``, where ``v = current / length``."""
        state, gain = self._state, self._length.reciprocal().nan_to_num_(posinf=0.0)
        state.multiply(gain, self._keep)
        alpha = state.overlap() * gain
        state.subtract(alpha * gain)
        beta, reach = state.squared().sqrt(), alpha.abs() + self._length * bool(self._betas)
        # Once the Krylov space is exhausted, the factors are zero, and so is all that follows.
        self._length = beta.masked_fill_(beta <= self._eps * reach, 0)
        self._keep = beta * gain
        state.swap()
        self._alphas.append(alpha)
        self._betas.append(beta)
