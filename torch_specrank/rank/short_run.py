"""A short run of block Lanczos, where the dense solver is only a few times slower.

It pays on low rank plus white noise, and must cost little on anything else.
"""

import torch

from ..operators.base import Matrix
from ..operators.hermitian import HermitianOperator
from ..rules.criterion import Criterion
from ..rules.spectrum import Spectrum
from .block_lanczos import WIDTH, Run, solve_by_blocks
from .convergence import white_depth
from .solution import Solution, Summarizer

_LEAST_SIZE = 15 * WIDTH
_LEAST_GAIN = 1.3
# Columns that are spent where no gap shows: at the least, and for each unit of gain.
_LEAST_GLIMPSE, _GLIMPSE_A_GAIN = 3 * WIDTH, 8


def is_worth_trying(matrix: Matrix, criterion: Criterion, gain: float) -> bool:
    """``gain`` is the dense solver's cost over that of a typical run."""
    # A stream also reads the values under its gap.
    wants_gap_alone = criterion.seeks_gap and criterion.stream_weights is None
    has_room = min(matrix.rows, matrix.cols) >= _LEAST_SIZE
    return wants_gap_alone and has_room and matrix.stored and gain >= _LEAST_GAIN


@torch.inference_mode()  # spares each small operation some bookkeeping
def try_for_gap(
    op: HermitianOperator, summarizer: Summarizer, most: int, gain: float
) -> Solution | None:
    """The solution, if a basis of at most ``most`` columns settles on a gap over white noise."""
    run = Run(op, summarizer, min(most, op.size // 2))
    glimpsed = run.glimpse(max(_LEAST_GLIMPSE, int(_GLIMPSE_A_GAIN * gain)))
    if not all(rank and _is_even_below(rank, spectrum) for rank, spectrum in glimpsed):
        return None
    # Deeper runs settle other noise too, but less surely than the dense solver.
    run.limit(max(rank for rank, _ in glimpsed) + int(white_depth(op.size, WIDTH)) + WIDTH)
    run = solve_by_blocks(run)
    if not run.convergence.settled.all():
        return None
    solution = run.solution()
    return solution if all(answer.reason == "gap" for answer in solution.answers) else None


def _is_even_below(rank: int, spectrum: Spectrum) -> bool:
    """Whether white noise, or none, could lie under ``rank``; true if that can't be told."""
    if not (spectrum.sampling and spectrum.sampling.trace):
        return True
    return spectrum.values[rank] <= spectrum.floor or spectrum.over_noise(rank) <= 1
