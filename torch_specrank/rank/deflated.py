"""Counts too large to resolve: deflate what converged, and sample the rest until it is tight."""

import math
from dataclasses import replace

from torch import Tensor

from ..density.lanczos import tridiagonalize
from ..density.quadrature import GaussMeasure, Jacobi
from ..operators.hermitian import HermitianOperator
from .block_lanczos import Run
from .krylov import columns_within
from .sampled import Counts, probe_error
from .solution import Answer, Solution
from .subspace import dominant_pairs, plan_filter

_FIRST_PROBES = 24
_FIRST_STEPS = 64
_MOST_STEPS = 512
_ROUNDS = 9
# Half-widths, as shares of the count. Together they stay inside the promised 2%.
_PROBE_ERROR = 0.006
_POLYNOMIAL_ERROR = 0.011
_PROMISED_ERROR = 0.02
_BUDGET_NANOSECONDS = 2e10
_VECTOR_COST = 3.0
_LARGEST_FILTER_WORK = 3e10  # size * width^2, which its QR factorisations cost


def default_budget(op: HermitianOperator) -> int:
    """The number of products that take some tens of seconds on a CPU, but at least 3,000."""
    cost = op.matrix.batch * (op.matrix.cost + _VECTOR_COST * op.size)
    return int(min(max(_BUDGET_NANOSECONDS / cost, 3000), 1e6))


class _Sampler:
    def __init__(self, start: Run, budget: int) -> None:
        self.op, view = start.op, start.view
        self.budget = budget
        converged = view.converged(1e-4)
        count = int(converged.max())
        self.known, self.is_known = view.values[:, :count], view.position[:count] < converged
        vectors = start.lanczos.vectors(start.ritz, count)
        self.deflated = (vectors * self.is_known[:, None]).to(self.op.matrix.dtype)

    @property
    def left(self) -> int:
        return self.budget - self.op.context.matvecs

    def sample(self, steps: int, probes: int, earlier: Jacobi | None = None) -> GaussMeasure:
        jacobi = tridiagonalize(self.op, steps, probes, self.deflated)
        if earlier is not None:
            jacobi = Jacobi.join([earlier, jacobi])
        measure = GaussMeasure(self.op.size, jacobi, self.known, self.is_known)
        self.op.check_definite(measure.lowest, measure.top)
        return measure


def solve_deflated(start: Run, budget: int, max_memory: int) -> Solution:
    sampler, op, criterion = _Sampler(start, budget), start.op, start.criterion
    # Only a high degree can show that there is no gap further down.
    wanted = _MOST_STEPS if criterion.seeks_gap else _FIRST_STEPS
    steps = max(8, min(wanted, sampler.left // (2 * _FIRST_PROBES)))
    measure = sampler.sample(steps, _FIRST_PROBES)
    for rounds_left in reversed(range(_ROUNDS)):
        counts = Counts(measure, op, start.summarizer)
        solution, samples = counts.solution(), counts.samples
        if criterion.share is None and (
            counted := _count_above_gap(solution, measure.top, sampler, max_memory)
        ):
            return counted
        if not rounds_left:
            break
        scale, probes = samples.mean(-1, keepdim=True).clamp_min(1), samples.shape[-1]
        blur = (counts.highs - counts.lows).mean(-1, keepdim=True) / 2
        too_blurred = float((blur / (_POLYNOMIAL_ERROR * scale).clamp_min(0.2)).max())
        too_noisy = float((probe_error(samples) / (_PROBE_ERROR * scale).clamp_min(0.25)).max())
        wanted_probes = math.ceil(1.1 * probes * too_noisy**2)
        affordable_steps = min(_MOST_STEPS, sampler.left // min(max(wanted_probes, 32), 128))
        if too_blurred > 1 and affordable_steps > 1.2 * steps:
            steps = min(affordable_steps, math.ceil(steps * min(4, max(1.3, too_blurred))))
            measure = sampler.sample(steps, _FIRST_PROBES)
        elif too_noisy > 1 and sampler.left >= 8 * steps:
            more = min(max(8, wanted_probes - probes), sampler.left // steps, 2000)
            measure = sampler.sample(steps, more, measure.jacobi)
        else:
            break
    return replace(solution, answers=list(map(_converged_if_tight, solution.answers)))


def _converged_if_tight(answer: Answer) -> Answer:
    error = max(answer.high - answer.amount, answer.amount - answer.low)
    tight = error <= _PROMISED_ERROR * answer.amount or answer.low == answer.high
    return answer._replace(converged=answer.converged and tight)


def _count_above_gap(
    solution: Solution, top: Tensor, sampler: _Sampler, max_memory: int
) -> Solution | None:
    """The exact count, if each threshold lies in a gap and a subspace that large is affordable."""
    op, answers, spectra = sampler.op, list(solution.answers), list(solution.spectra)
    gaps = [gap for a, s in zip(answers, spectra, strict=True) if (gap := s.gap_at(a.threshold))]
    if len(gaps) < len(answers):
        return None
    ends = top.new_tensor(
        [[g.below, g.above, a.threshold] for g, a in zip(gaps, answers, strict=True)]
    )
    below, above, threshold = ends.maximum(op.floor(top)).split(1, 1)
    width = min(op.size, int(1.03 * max(answer.high for answer in answers)) + 16)
    degree, rounds = plan_filter(op, below, above, top)
    if (
        min(2 * width, op.size) > columns_within(op, max_memory)
        or op.matrix.batch * op.size * width**2 > _LARGEST_FILTER_WORK
        or (degree * rounds + 1) * width > sampler.left
    ):
        return None
    values, vectors = dominant_pairs(op, width, below, degree, rounds)
    ranks = (values > threshold).sum(-1).tolist()
    if width in ranks:
        return None
    for member, (rank, gap) in enumerate(zip(ranks, gaps, strict=True)):
        answers[member] = answers[member]._replace(amount=rank, low=rank, high=rank)
        seen = tuple(g._replace(rank=rank) if g is gap else g for g in spectra[member].sampled_gaps)
        spectra[member] = replace(spectra[member], sampled_gaps=seen)
    return Solution(answers, spectra, op.scale, lambda count: vectors[..., :count])
