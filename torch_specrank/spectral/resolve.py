"""Ranks from block Lanczos, which resolves the outlying eigenvalues one by one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .block_lanczos import BlockLanczos
from .criterion import Criterion
from .exact import judge_values, threshold_after
from .finding import Finding
from .gaps import is_flat
from .lanczos import lanczos_measure
from .quadrature import GaussMeasure, Jacobi
from .sampled import judge_measure, reaches_tolerance
from .settling import RitzView, Verdict
from .working import Working

WIDTH = 16


@dataclass
class Resolution:
    finding: Finding
    view: RitzView
    op: Working
    settled: bool


def resolve(op: Working, criterion: Criterion, capacity: int, width: int = WIDTH) -> Resolution:
    """Grow a basis of up to ``capacity`` columns until the rank is settled."""
    run = _Run(op, criterion, capacity, width)
    while True:
        run.advance()
        view, rank = run.view, run.verdict.rank
        following = view.at(view.values, rank)
        # Squaring hides singular values under 3e-4 of the top one in float32.
        hidden = following <= 4 * view.floor
        if not criterion.uses_rule:
            hidden = ~reaches_tolerance(op, criterion, view.top)
        if (hidden[:, 0] & op.sharper_in_double(view.top)).any():
            wide = op.widened()
            if wide.matrix.dtype != op.matrix.dtype:
                op, run = wide, _Run(wide, criterion, capacity, run.width)
                continue
        if run.wider is None or min(2 * run.wider, op.size) > capacity:
            return Resolution(run.finding(), view, op, bool(run.verdict.settled.all()))
        run = _Run(op, criterion, capacity, run.wider)


class _Run:
    """One block Lanczos run at one width."""

    def __init__(self, op: Working, criterion: Criterion, capacity: int, width: int) -> None:
        self.op, self.criterion, self.width = op, criterion, width
        self.lanczos = BlockLanczos(op, width, capacity)
        #: The width to start again with, if an eigenvalue repeats more often than this one.
        self.wider: int | None = None
        self.threshold: Tensor | None = None
        self.total = op.total(criterion.exponent(op.scale)) if criterion.share else None
        if criterion.rule != "auto":
            density = lanczos_measure(op, 50, 30)
            self.threshold = judge_measure(density, op, criterion).threshold

    def advance(self) -> None:
        lanczos, previous = self.lanczos, None
        while True:
            # The small eigenproblem outgrows the products, so it is solved ever more rarely.
            target = (
                lanczos.columns + (2 if lanczos.columns < 6 * lanczos.width else 1) * self.width
            )
            if lanczos.columns >= 10 * lanczos.width:
                target = int(1.25 * lanczos.columns)
            while lanczos.can_step and lanczos.columns < target:
                lanczos.step()
            self.ritz = lanczos.ritz()
            self.view = RitzView(self.ritz, self.op, self.criterion)
            verdict = self._judge(self.view)
            tight, blurred = self.view.repeats(verdict.rank)
            verdict.settled &= ~(tight | blurred)
            if previous is not None:
                keep = previous.settled & ~verdict.settled
                verdict.rank = torch.where(keep, previous.rank, verdict.rank)
                verdict.settled |= keep
            self.verdict = previous = verdict
            if verdict.settled.all() or lanczos.columns == self.op.size:
                return
            if (tight & ~verdict.settled).any():
                copies = (self.view.counts * (self.view.position < verdict.rank)).sum(-1)
                self.wider = max(2 * self.width, int(1.3 * float(copies.max())) + 8)
                return
            hopeless = (
                lanczos.columns >= 6 * WIDTH and verdict.demand.max() > 0.6 * lanczos.capacity
            )
            if not lanczos.can_step or (hopeless and lanczos.capacity < self.op.size):
                return

    def _judge(self, view: RitzView) -> Verdict:
        criterion = self.criterion
        if criterion.share is not None:
            return view.by_share(criterion.share, self.total)
        if criterion.has_tolerance:
            self.threshold = criterion.tolerance(self.op.scale, view.top).maximum(view.floor)
        if self.threshold is not None:
            return view.by_threshold(self.threshold)
        verdict = view.by_gap()
        gapless = verdict.settled & (verdict.rank == 0)
        if gapless.any():
            total, squares = ((view.counts * view.values**p).sum(-1, True) for p in (1, 2))
            flat = is_flat(view.top, total, squares, criterion.informative(self.op.size))
            flat |= view.top <= 0
            # A stray Ritz value under the band may be on its way to a few zeros.
            bottom = view.values[:, -1:]
            stray = (bottom < 0.7 * view.values[:, -self.lanczos.width // 2, None]) & (
                view.values[:, -self.lanczos.width // 2, None] > 0.05 * view.top
            )
            verdict.settled &= ~gapless | (flat & ~stray)
        return verdict

    def finding(self) -> Finding:
        view, verdict, op = self.view, self.verdict, self.op
        if view.columns == op.size:
            finding = judge_values(view.values, view.floor, op.scale, self.criterion)
            finding.converged = reaches_tolerance(op, self.criterion, view.top)
        else:
            threshold = self.threshold
            if threshold is None:
                threshold = threshold_after(view.values, verdict.rank)
            known = torch.where(verdict.settled, verdict.rank, view.converged())
            measure = partial(_measure, view, known)
            gaps = view.gaps()
            # Further down, repeated eigenvalues may be missing from the count.
            gaps = gaps.within(gaps.rank <= known.clamp_min(view.width - 1))
            finding = Finding.resolved(verdict.rank, threshold, gaps, measure)
            if verdict.low is not None and verdict.high is not None:
                finding.low = verdict.low.minimum(verdict.rank)
                finding.high = verdict.high.maximum(verdict.rank)
            finding.converged = verdict.settled & reaches_tolerance(op, self.criterion, view.top)
            if not verdict.settled.all():
                finding = self._best_effort(finding)
        return replace(finding, vectors=partial(self.lanczos.vectors, self.ritz))

    def _best_effort(self, finding: Finding) -> Finding:
        """Where the basis ran out, count by the block's own quadrature."""
        sampled = judge_measure(finding.measure(), self.op, self.criterion)
        settled = self.verdict.settled
        merged: dict[str, Any] = {
            name: torch.where(settled, getattr(finding, name), getattr(sampled, name))
            for name in ("count", "low", "high", "threshold", "has_gap")
        }
        return replace(finding, gaps=finding.gaps if settled.any() else sampled.gaps, **merged)


def _measure(view: RitzView, known: Tensor) -> GaussMeasure:
    """The resolved eigenvalues, and each start vector's Gauss rule for the others."""
    is_known = view.position < known
    counts = view.probe_counts * ~is_known[:, None]
    total = counts.sum(-1).mean(-1)[:, None, None].clamp_min(1e-300)
    counts = counts * (view.op.size - known[..., None]) / total
    steps = max(1, (view.columns - int(known.max())) // view.width)
    jacobi = Jacobi.of_points(view.values[:, None], counts, steps)
    return GaussMeasure(view.op.size, jacobi, view.values, is_known)
