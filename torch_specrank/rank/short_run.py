"""A short run of block Lanczos, where the dense solver is only a few times slower.

It pays on low rank plus white noise, and must cost little on anything else.
"""

import torch

from ..operators.base import ALL, Matrix
from ..operators.hermitian import HermitianOperator
from ..operators.precision import widened
from ..rules.criterion import Criterion
from ..rules.noise import Sampling
from ..rules.spectrum import Spectrum
from .block_lanczos import WIDTH, Run, is_even_below, solve_by_blocks
from .convergence import white_depth
from .solution import Solution, Summarizer

_LEAST_SIZE = 15 * WIDTH
_LEAST_GAIN = 1.3
# Columns that are spent where no gap shows: at the least, and for each unit of gain.
_LEAST_GLIMPSE, _GLIMPSE_A_GAIN = 3 * WIDTH, 8
_SAMPLED_ROWS, _OVER_NOISE = 96, 1.05
_PATIENT_SHARE = 0.016  # of the cost of a float64 solver: about a fifteenth of a float32 one


def is_worth_trying(matrix: Matrix, criterion: Criterion, gain: float) -> bool:
    """``gain`` is the dense solver's cost over that of a typical run."""
    # A stream also reads the values under its gap.
    wants_gap_alone = criterion.seeks_gap and criterion.stream_weights is None
    has_room = min(matrix.rows, matrix.cols) >= _LEAST_SIZE
    if not (wants_gap_alone and has_room and matrix.stored and gain >= _LEAST_GAIN):
        return False
    return _shown_by_a_few_rows(matrix) <= _glimpsed_columns(gain) - 2 * WIDTH


def patience(op: HermitianOperator, dense_cost: float) -> int:
    """The columns that a larger matrix may take to show a gap, before the dense solver runs."""
    shown = _shown_by_a_few_rows(op.source)
    needed = (shown if shown <= _SAMPLED_ROWS // 2 else 0) + _LEAST_GLIMPSE
    return max(needed, int(_PATIENT_SHARE * dense_cost / op.matrix.cost))


def _shown_by_a_few_rows(matrix: Matrix) -> int:
    """How many components those of the first table show over white noise; 0 for a covariance."""
    if not matrix.stored or (matrix.rows == matrix.cols and not matrix.is_data):
        return 0
    tall = matrix if matrix.rows >= matrix.cols else matrix.adjoint()
    rows = tall.tile(slice(0, None, tall.rows // _SAMPLED_ROWS or 1), ALL, tall.result_dtype)
    rows = rows[0, :_SAMPLED_ROWS] / rows[0].abs().max()
    gram = (rows @ rows.mH).nan_to_num_().to(matrix.device)
    values = widened(torch.linalg.eigvalsh(gram)).flip(0)
    return Spectrum.of_gram(values, rows.dtype, Sampling(*rows.shape)).above_noise(_OVER_NOISE)


def _glimpsed_columns(gain: float) -> int:
    return max(_LEAST_GLIMPSE, int(_GLIMPSE_A_GAIN * gain))


@torch.inference_mode()  # spares each small operation some bookkeeping
def try_for_gap(
    op: HermitianOperator, summarizer: Summarizer, most: int, gain: float
) -> Solution | None:
    """The solution, if a basis of at most ``most`` columns settles on a gap over white noise."""
    run = Run(op, summarizer, min(most, op.size // 2))
    glimpsed = run.glimpse(_glimpsed_columns(gain))
    if not all(rank and is_even_below(rank, spectrum) for rank, spectrum in glimpsed):
        return None
    # Deeper runs settle other noise too, but less surely than the dense solver.
    run.limit(max(rank for rank, _ in glimpsed) + int(white_depth(op.size, WIDTH)) + WIDTH)
    run = solve_by_blocks(run)
    if not run.convergence.settled.all():
        return None
    solution = run.solution()
    return solution if all(answer.reason == "gap" for answer in solution.answers) else None
