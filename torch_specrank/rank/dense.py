"""Ranks from the whole spectrum: in the input's own precision, unless the answer needs more."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..density.quadrature import GaussMeasure
from ..operators.base import Matrix
from ..operators.hermitian import Scale, storage_floor
from ..operators.precision import SHARP_FLOORS, is_double, rounds_products
from ..rules.auto import main_components
from ..rules.batched import UNDECIDED
from ..rules.criterion import Criterion, rank_holding
from ..rules.gaps import LARGEST_RANK_SHARE
from ..rules.spectrum import Bulk
from .deferred import Deferred
from .eigensolver import HalfGram, SingularValues, quick_singular_values, singular_values
from .solution import Answer, PerMember, Solution, Summarizer

_MANY = 16  # members
_LEAST_SINGLE_WORK = 2**20  # multiplications; fewer take no longer in float64
# The entries' rounding errors are a random matrix. So they smear a band of n values by only this
# share of their bound, over √n.
_ERROR_IN_A_BAND = 1 / 8


def dense_cost(matrix: Matrix) -> float:
    """Nanoseconds for one member, on the scale of ``Matrix.cost``."""
    size = min(matrix.rows, matrix.cols)
    return float(0.15 * size**3 + size * matrix.cost * (0.6 if matrix.stored else 3))


def solve_dense(
    matrix: Matrix,
    criterion: Criterion,
    psd: bool | None,
    may_be_single: bool = False,
    shortcut: Callable[[HalfGram], Solution | None] | None = None,
) -> Solution:
    """If it ``may_be_single``, the matrix's own precision is tried first.

    A ``shortcut`` may then answer from the Gram matrix, which is solved only if more is read.
    """
    is_single = may_be_single and _is_worth_a_try(matrix)
    quick = quick_singular_values(matrix, psd) if is_single else None
    if shortcut and isinstance(quick, HalfGram) and (solution := shortcut(quick)):
        solution.sharper = Deferred(matrix, partial(_whole, quick, matrix, criterion, psd))
        return solution
    return _whole(quick, matrix, criterion, psd)


def _whole(
    quick: SingularValues | HalfGram | None, matrix: Matrix, criterion: Criterion, psd: bool | None
) -> Solution:
    if quick is not None:
        quick = quick.singular_values() if isinstance(quick, HalfGram) else quick
        solution = _counted(quick, matrix, criterion)
        solved = (quick.values / quick.values[:, :1]) ** quick.error_power
        if not quick.error or (solved[:, -1] >= SHARP_FLOORS * quick.error).all():
            return solution
        if _stands(solution, solved, quick, criterion):
            solution.sharper = Deferred(matrix, partial(solve_dense, matrix, criterion, psd))
            return solution
    return _counted(singular_values(matrix, criterion, psd), matrix, criterion)


def _is_worth_a_try(matrix: Matrix) -> bool:
    work = matrix.batch * matrix.rows * matrix.cols * min(matrix.rows, matrix.cols)
    if work < _LEAST_SINGLE_WORK or not matrix.holds_entries or not Deferred.has_room():
        return False
    if matrix.dtype == matrix.result_dtype or is_double(matrix.result_dtype):
        return True
    # It was widened for its large means, which tiles lose before any product; or for TF32.
    return matrix.stored and not rounds_products(matrix.result_device)


def _stands(
    solution: Solution, solved: Tensor, quick: SingularValues, criterion: Criterion
) -> bool:
    """Whether the ``solved`` eigenvalues, in units of the top one, have decided the answers.

    The count must end far above their error. Where a gap could decide, the next value must be real
    too, and so must those as far down as a gap would count.
    """
    sharp = SHARP_FLOORS * quick.error
    if not criterion.seeks_gap:
        members = zip(solution.answers, quick.powers, strict=True)
        return all(
            each.threshold >= sharp ** (power / quick.error_power) for each, power in members
        )
    ranks = torch.tensor(solution.ranks, device=solved.device)[:, None]
    sides = solved.gather(-1, torch.cat([ranks - 1, ranks], 1).clamp(0, solved.shape[-1] - 1))
    deepest = solved[:, int(LARGEST_RANK_SHARE * solution.spectra[0].size)]
    smear = _ERROR_IN_A_BAND * quick.error / solved.shape[-1] ** 0.5
    are_real = (sides[:, 1] >= quick.error) & (deepest >= smear)
    return bool((are_real & (sides[:, 0] >= sharp)).all())


def _counted(found: SingularValues, matrix: Matrix, criterion: Criterion) -> Solution:
    tops = found.values[:, :1]
    units = tops.where(tops > 0, 1.0)
    powers = tops.new_tensor(found.powers)[:, None]
    values = found.values / units
    values = values * values.where(powers == 2, 1.0)
    floors = storage_floor(matrix, powers, values[:, :1], units).clamp_min(found.level)
    scale = Scale(units[:, 0].tolist(), found.powers, matrix.device)
    return count_whole(values, floors, Summarizer(matrix, criterion, scale, found.moments))


def count_whole(values: Tensor, floors: Tensor, summarizer: Summarizer) -> Solution:
    """The rank of each member's whole spectrum, in descending order."""
    criterion, scale = summarizer.criterion, summarizer.scale
    density = partial(GaussMeasure, values.shape[-1], None, values)
    if criterion.rule == criterion.question == "auto" and len(values) >= _MANY:
        return _count_many(values, floors, summarizer, Bulk(density))
    spectra = summarizer.spectra(values.tolist(), floors[:, 0].tolist(), density)
    if criterion.share is None:
        answers = map(Answer.counted, spectra, criterion.choose(spectra, scale))
    else:
        exponent = criterion.exponent(scale)
        terms = values**exponent
        ranks = rank_holding(terms, criterion.share * terms.sum(-1, keepdim=True), floors**exponent)
        answers = map(Answer.of_rank, spectra, ranks[:, 0].tolist())
    return Solution(list(answers), spectra, scale)


def _count_many(values: Tensor, floors: Tensor, summarizer: Summarizer, bulk: Bulk) -> Solution:
    """The rule reads a member only if its rank isn't evident, or when more than that is asked."""
    rows, levels = values.cpu(), floors[:, 0].tolist()
    spectra = PerMember(
        len(rows), lambda at: summarizer.spectrum(at, rows[at].tolist(), levels[at], bulk)
    )
    answers = PerMember(
        len(rows), lambda at: Answer.counted(spectra[at], main_components(spectra[at]))
    )
    ranks = enumerate(summarizer.evident_ranks(values, floors))
    counts = [answers[member].high if rank == UNDECIDED else rank for member, rank in ranks]
    return Solution(answers, spectra, summarizer.scale, counts=counts)
