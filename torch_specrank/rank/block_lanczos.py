"""Ranks from block Lanczos, which resolves the outlying eigenvalues one by one."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from ..density.deflation import deflation_by
from ..density.krylov import WIDTH, BlockLanczos
from ..density.lanczos import lanczos_measure
from ..density.sampler import DEGREE, PROBES
from ..operators.hermitian import HermitianOperator
from ..operators.precision import gram_error
from ..rules.criterion import NAMED_RULES
from ..rules.spectrum import ZERO_FLOORS, Bulk, Choice
from .convergence import Convergence, RitzView
from .deep_gaps import Finding, search_for_gap
from .dense import count_whole
from .sampled import Counts, reaches_tolerance
from .solution import Answer, Solution, Summarizer

_HIDDEN_FLOORS = 4  # a value this close to the floor might be sharper in float64
_HOPELESS = 0.6  # a rank that needs more of the basis than this won't settle in it
_WIDE = 3.0  # a gap that soon settles over any noise


class GapSearch(NamedTuple):
    """How a run looks for a gap under its converged values."""

    most_steps: int
    #: Whether a gap must be ruled out. Otherwise it is enough that none shows.
    must_prove: bool


def solve_by_blocks(run: "Run") -> "Run":
    """Advance ``run``, or others in its place, until the rank is settled or the basis is full."""
    op, summarizer, criterion, capacity = run.op, run.summarizer, run.criterion, run.capacity
    floors = ZERO_FLOORS if criterion.question == "numerical" else _HIDDEN_FLOORS
    while True:
        run.advance()
        view = run.view
        # Squaring hides singular values under 3e-4 of the top one in float32.
        hidden = view.at(view.values, run.convergence.rank) <= floors * view.floor
        if criterion.has_tolerance or criterion.share:
            hidden = ~reaches_tolerance(op, criterion, view.top)
        is_squared_away = (hidden[:, 0] & op.sharper_in_double(view.top)).any()
        if is_squared_away or _is_lost_in_the_basis(run):
            wide = op.widened() if is_squared_away else replace(op, is_fine=True)
            if (wide.matrix.dtype, wide.basis_dtype) != (op.matrix.dtype, op.basis_dtype):
                op, run = wide, Run(wide, summarizer, capacity, run.width, run.patience, run.search)
                continue
        if run.wider is None or min(2 * run.wider, op.size) > capacity:
            return run
        run = Run(op, summarizer, capacity, run.wider, search=run.search)


def _is_lost_in_the_basis(run: "Run") -> bool:
    """Whether a value that decides may be rounding error of a single-precision basis."""
    view, rank = run.view, run.convergence.rank
    deciding = view.at(view.values, rank)
    return bool((deciding < gram_error(run.op.basis_dtype) * view.top).any())


class Run:
    """One block Lanczos run at one width."""

    def __init__(
        self,
        op: HermitianOperator,
        summarizer: Summarizer,
        capacity: int,
        width: int = WIDTH,
        patience: float = math.inf,
        search: GapSearch | None = None,
    ) -> None:
        self.op, self.summarizer, self.capacity, self.width = op, summarizer, capacity, width
        self.criterion = criterion = summarizer.criterion
        self.lanczos = BlockLanczos(op, width, capacity)
        #: The width to start again with, if an eigenvalue repeats more often than this one.
        self.wider: int | None = None
        #: The columns at which it gives up, unless a gap is in sight.
        self.patience = patience
        self.search = search
        #: What the last search found, and the rank that the leading values had then.
        self._found: Finding | None = None
        self._rank_then = 0
        self.total = op.total(criterion.exponent(op.scale)) if criterion.share else None
        #: The paper's rules read their threshold off a density of their own.
        self.fixed: list[Choice] | None = None
        if not (criterion.has_tolerance or criterion.share or criterion.rule in NAMED_RULES):
            counts = Counts(lanczos_measure(op, DEGREE, PROBES), op, summarizer)
            self.fixed = criterion.choose(counts.spectra, op.scale)

    def advance(self) -> None:
        lanczos, previous = self.lanczos, None
        while True:
            self._grow_to_next_look()
            self.ritz = lanczos.ritz()
            self.view = RitzView(self.ritz, self.op, self.summarizer)
            convergence = self._judge(self.view)
            tight, blurred = self.view.repeats(convergence.rank)
            convergence.settled &= ~(tight | blurred)
            if previous is not None:
                convergence.settled |= previous.settled
            self.convergence = previous = convergence
            if self.is_finished:
                return
            if (tight & ~convergence.settled).any():
                copies = (self.view.counts * (self.view.position < convergence.rank)).sum(-1)
                self.wider = max(2 * self.width, int(1.3 * float(copies.max())) + 8)
                return
            hopeless = (
                lanczos.columns >= 6 * WIDTH
                and convergence.demand.max() > _HOPELESS * lanczos.capacity
            )
            if self.search and self.search.must_prove and self._found in ("open", "unseen"):
                return
            if not lanczos.can_step or (hopeless and lanczos.capacity < self.op.size):
                return
            if lanczos.columns >= self.patience and not self._has_gap_in_sight():
                return

    def _grow_to_next_look(self) -> None:
        """The small eigenproblem outgrows the products, so it is solved ever more rarely."""
        lanczos, start = self.lanczos, self.lanczos.columns
        steps = 2 if start < 4 * lanczos.width else 1
        goal = 1.25 * start if start >= 10 * lanczos.width else start + steps * lanczos.width
        while lanczos.can_step and lanczos.columns < goal:
            lanczos.step()

    def _has_gap_in_sight(self) -> bool:
        """Whether each member shows a gap that is wide, or has white noise under it."""
        for rank, spectrum in zip(
            self.convergence.rank[:, 0].tolist(), self.view.spectra, strict=True
        ):
            values, is_data = spectrum.values, bool(spectrum.sampling and spectrum.sampling.trace)
            if not rank or rank >= len(values):
                return False
            is_narrow = values[rank - 1] < _WIDE * max(values[rank], spectrum.floor)
            if is_narrow and is_data and spectrum.over_noise(rank) > 1:
                return False
        return True

    def _choices(self) -> list[Choice]:
        spectra = self.view.spectra
        choices = self.fixed or self.criterion.choose(spectra, self.op.scale)
        return [
            choice._replace(threshold=max(choice.threshold, spectrum.floor))
            for choice, spectrum in zip(choices, spectra, strict=True)
        ]

    def _judge(self, view: RitzView) -> Convergence:
        if self.criterion.share is not None:
            return view.by_share(self.criterion.share, self.total)
        if self.criterion.seeks_gap:
            return self._by_gap(view)
        return view.by_threshold(
            view.top.new_tensor([[each.threshold] for each in self._choices()])
        )

    def _by_gap(self, view: RitzView) -> Convergence:
        """A smooth tail never shows that it has no gap, so that is searched for apart."""
        convergence = view.by_gap(is_gapless=self._found == "none")
        if self.search is None or self._found == "none" or convergence.settled.all():
            return convergence
        # A short search comes first. If that gives up, a whole one follows as much more deflating.
        steps, must_prove = self.search
        is_last = self.lanczos.columns >= steps or not self.lanczos.can_step
        steps = steps if is_last or must_prove else (steps + 1) // 2
        if self._found == "open" and not is_last:
            return convergence
        level = view.last_smooth_value()
        if level is None or not (hopeful := view.by_gap(is_gapless=True)).settled.all():
            return convergence
        first = view.spectra[0]
        if first.sampling is None and first.bulk.density.resolving_degree < DEGREE:
            return convergence  # the knee would still move
        if self._found == "gap" and int(hopeful.rank.sum()) <= self._rank_then:
            return convergence  # the run has yet to reach that gap
        deflation = deflation_by(self.lanczos, self.ritz, self.criterion.informative(self.op.size))
        found = search_for_gap(
            deflation, self.summarizer, view.spectra, level, steps, is_last and not must_prove
        )
        self._found = "none" if found == "unseen" and not must_prove else found
        self._rank_then = int(hopeful.rank.sum())
        return hopeful if self._found == "none" else convergence

    @property
    def is_finished(self) -> bool:
        return self.view.columns == self.op.size or bool(self.convergence.settled.all())

    def sure_solution(self) -> Solution | None:
        """Only one that a dense solver couldn't better."""
        if not self.is_finished:
            return None
        solution, view = self.solution(), self.view
        # Noise that reaches down to zero may hide a few true zeros.
        unsure = (self.convergence.rank == 0) & (view.values[:, -1:] < 0.05 * view.top)
        sharp = all(answer.converged and answer.low == answer.high for answer in solution.answers)
        return solution if sharp and not (self.criterion.seeks_gap and unsure.any()) else None

    def solution(self) -> Solution:
        view, op = self.view, self.op
        converged = reaches_tolerance(op, self.criterion, view.top)
        if view.columns == op.size:
            solution = count_whole(view.values, view.floor, self.summarizer)
        else:
            solution, converged = self._partial_solution(), converged & self.convergence.settled
        flags = zip(solution.answers, converged[:, 0].tolist(), strict=True)
        answers = [answer._replace(converged=flag) for answer, flag in flags]
        return replace(solution, answers=answers, vectors=partial(self.lanczos.vectors, self.ritz))

    def _partial_solution(self) -> Solution:
        view, convergence = self.view, self.convergence
        known = torch.where(convergence.settled, convergence.rank, view.converged())
        # Further down, repeated eigenvalues may be missing from the count.
        sure, bulk = known.clamp_min(view.width - 1)[:, 0].tolist(), Bulk(view.measure(known))
        spectra = [
            replace(spectrum, assured=(spectrum.assured or [])[:count], bulk=bulk)
            for spectrum, count in zip(view.spectra, sure, strict=True)
        ]
        if convergence.low is None or convergence.high is None:
            answers = list(map(Answer.counted, view.spectra, self._choices()))
        else:
            ranks: list[list[int]] = torch.cat(
                [convergence.rank, convergence.low, convergence.high], 1
            ).tolist()
            answers = [
                Answer.of_rank(spectrum, rank)._replace(low=min(low, rank), high=max(high, rank))
                for spectrum, (rank, low, high) in zip(spectra, ranks, strict=True)
            ]
        if not convergence.settled.all():
            # Where the basis ran out, count by the block's own quadrature.
            sampled = Counts(bulk.density, self.op, self.summarizer).solution()
            for member in (~convergence.settled[:, 0]).nonzero()[:, 0].tolist():
                answers[member], spectra[member] = sampled.answers[member], sampled.spectra[member]
        return Solution(answers, spectra, self.op.scale)
