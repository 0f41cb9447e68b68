"""Ranks from block Lanczos, which resolves the outlying eigenvalues one by one."""

from dataclasses import replace
from functools import partial

import torch

from ..density.lanczos import lanczos_measure
from ..density.spectral_density import DEGREE, PROBES
from ..operators.working import Working
from ..rules.criterion import NAMED_RULES
from ..rules.spectrum import Bulk, Choice
from .convergence import RitzView, Verdict
from .dense import count_whole
from .finding import Answer, Finding, Summarizer
from .krylov import BlockLanczos
from .sampled import Counts, reaches_tolerance

WIDTH = 16
_HIDDEN_FLOORS = 4  # a value this close to the floor might be sharper in float64
_HOPELESS = 0.6  # a rank that needs more of the basis than this won't settle in it


def solve_by_blocks(
    op: Working, summarizer: Summarizer, capacity: int, width: int = WIDTH
) -> "Run":
    """Grow a basis of up to ``capacity`` columns until the rank is settled."""
    run, criterion = Run(op, summarizer, capacity, width), summarizer.criterion
    while True:
        run.advance()
        view = run.view
        # Squaring hides singular values under 3e-4 of the top one in float32.
        hidden = view.at(view.values, run.verdict.rank) <= _HIDDEN_FLOORS * view.floor
        if criterion.has_tolerance or criterion.share:
            hidden = ~reaches_tolerance(op, criterion, view.top)
        if (hidden[:, 0] & op.sharper_in_double(view.top)).any():
            wide = op.widened()
            if wide.matrix.dtype != op.matrix.dtype:
                op, run = wide, Run(wide, summarizer, capacity, run.width)
                continue
        if run.wider is None or min(2 * run.wider, op.size) > capacity:
            return run
        run = Run(op, summarizer, capacity, run.wider)


class Run:
    """One block Lanczos run at one width."""

    def __init__(self, op: Working, summarizer: Summarizer, capacity: int, width: int) -> None:
        self.op, self.summarizer, self.width = op, summarizer, width
        self.criterion = criterion = summarizer.criterion
        self.lanczos = BlockLanczos(op, width, capacity)
        #: The width to start again with, if an eigenvalue repeats more often than this one.
        self.wider: int | None = None
        self.total = op.total(criterion.exponent(op.scale)) if criterion.share else None
        #: The paper's rules read their threshold off a density of their own.
        self.fixed: list[Choice] | None = None
        if not (criterion.has_tolerance or criterion.share or criterion.rule in NAMED_RULES):
            counts = Counts(lanczos_measure(op, DEGREE, PROBES), op, summarizer)
            self.fixed = criterion.choose(counts.spectra, op.scale)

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
            self.view = RitzView(self.ritz, self.op, self.summarizer)
            verdict = self._judge(self.view)
            tight, blurred = self.view.repeats(verdict.rank)
            verdict.settled &= ~(tight | blurred)
            if previous is not None:
                verdict.settled |= previous.settled
            self.verdict = previous = verdict
            if verdict.settled.all() or lanczos.columns == self.op.size:
                return
            if (tight & ~verdict.settled).any():
                copies = (self.view.counts * (self.view.position < verdict.rank)).sum(-1)
                self.wider = max(2 * self.width, int(1.3 * float(copies.max())) + 8)
                return
            hopeless = (
                lanczos.columns >= 6 * WIDTH and verdict.demand.max() > _HOPELESS * lanczos.capacity
            )
            if not lanczos.can_step or (hopeless and lanczos.capacity < self.op.size):
                return

    def _choices(self) -> list[Choice]:
        spectra = self.view.spectra
        choices = self.fixed or self.criterion.choose(spectra, self.op.scale)
        return [
            choice._replace(threshold=max(choice.threshold, spectrum.floor))
            for choice, spectrum in zip(choices, spectra, strict=True)
        ]

    def _judge(self, view: RitzView) -> Verdict:
        if self.criterion.share is not None:
            return view.by_share(self.criterion.share, self.total)
        if self.criterion.seeks_gap:
            return view.by_gap()
        return view.by_threshold(
            view.top.new_tensor([[each.threshold] for each in self._choices()])
        )

    def finding(self) -> Finding:
        view, op = self.view, self.op
        converged = reaches_tolerance(op, self.criterion, view.top)
        if view.columns == op.size:
            finding = count_whole(view.values.tolist(), view.floor[:, 0].tolist(), self.summarizer)
        else:
            finding, converged = self._partial_finding(), converged & self.verdict.settled
        flags = zip(finding.answers, converged[:, 0].tolist(), strict=True)
        answers = [answer._replace(converged=flag) for answer, flag in flags]
        return replace(finding, answers=answers, vectors=partial(self.lanczos.vectors, self.ritz))

    def _partial_finding(self) -> Finding:
        view, verdict = self.view, self.verdict
        known = torch.where(verdict.settled, verdict.rank, view.converged())
        # Further down, repeated eigenvalues may be missing from the count.
        sure, bulk = known.clamp_min(view.width - 1)[:, 0].tolist(), Bulk(view.measure(known))
        spectra = [
            replace(spectrum, assured=(spectrum.assured or [])[:count], bulk=bulk)
            for spectrum, count in zip(view.spectra, sure, strict=True)
        ]
        if verdict.low is None or verdict.high is None:
            answers = list(map(Answer.counted, view.spectra, self._choices()))
        else:
            ranks: list[list[int]] = torch.cat(
                [verdict.rank, verdict.low, verdict.high], 1
            ).tolist()
            answers = [
                Answer.of_rank(spectrum, rank)._replace(low=min(low, rank), high=max(high, rank))
                for spectrum, (rank, low, high) in zip(spectra, ranks, strict=True)
            ]
        if not verdict.settled.all():
            # Where the basis ran out, count by the block's own quadrature.
            sampled = Counts(bulk.density, self.op, self.summarizer).finding()
            for member in (~verdict.settled[:, 0]).nonzero()[:, 0].tolist():
                answers[member], spectra[member] = sampled.answers[member], sampled.spectra[member]
        return Finding(answers, spectra, self.op.scale)
