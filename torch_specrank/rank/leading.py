"""The main components of a formed Gram matrix, from its leading eigenvalues alone."""

from dataclasses import replace

from ..density.krylov import WIDTH
from ..operators.base import Matrix
from ..operators.dense import FormedGram
from ..operators.hermitian import Scale, SolverContext, hermitian_operator
from ..operators.precision import SHARP_FLOORS, gram_error
from ..rules.criterion import Criterion
from .block_lanczos import GapSearch, Run
from .eigensolver import HalfGram
from .solution import Solution, Summarizer

_LEAST_SIZE = 1500  # under it, the dense solver is as quick
# As shares of the size. Either takes about half as long as the dense solver.
_MOST_COLUMNS, _MOST_STEPS = 1 / 3, 1 / 8


def solve_leading(matrix: Matrix, criterion: Criterion, gram: HalfGram) -> Solution | None:
    """Block Lanczos, and a search that rules deeper gaps out. ``None`` asks for every value."""
    size, is_auto = gram.lower.shape[-1], criterion.rule == criterion.question == "auto"
    if size < _LEAST_SIZE or not is_auto or 1 in gram.powers:
        return None
    formed = FormedGram(gram.lower)
    op = hermitian_operator(formed, True, SolverContext(0, formed.device), WIDTH)
    scale = Scale(op.unit.sqrt().tolist(), gram.powers, formed.device)
    search = GapSearch(int(_MOST_STEPS * size), must_prove=True)
    summarizer = Summarizer(matrix, criterion, scale, gram.moments)
    run = Run(op, summarizer, int(_MOST_COLUMNS * size), search=search)
    run.advance()
    following = run.view.at(run.view.values, run.convergence.rank)
    is_sharp = following >= SHARP_FLOORS * gram_error(formed.dtype) * run.view.top
    solution = run.sure_solution() if is_sharp.all() else None
    return solution and replace(solution, scale=scale, vectors=None)
