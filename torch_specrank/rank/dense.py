"""Ranks from a dense eigensolver, which delivers the whole spectrum."""

import cmath
import math

import torch
from torch import Tensor

from ..density.quadrature import GaussMeasure
from ..operators.base import ALL, Matrix
from ..operators.hermitian import (
    NEGATIVE_FLOORS,
    NOT_FINITE,
    NOT_PSD,
    Scale,
    allow_for_tf32,
    asymmetry_tolerance,
    roundings,
    storage_floor,
)
from ..operators.precision import is_double, rounding_level
from ..rules.criterion import NAMED_RULES, Criterion, rank_holding
from .quick_gram import quick_squares
from .solution import Answer, Solution, Summarizer

_GRAM_RESOLUTION = 1e-5  # a tolerance under this share of the top singular value takes an SVD
_ROUGH_EPSILONS = 16
_LARGEST_FORMED = 2**28


def dense_cost(matrix: Matrix) -> float:
    """Nanoseconds for one member, on the scale of ``Matrix.cost``."""
    size = min(matrix.rows, matrix.cols)
    return float(0.15 * size**3 + size * matrix.cost * (0.6 if matrix.stored else 3))


def solve_dense(
    matrix: Matrix, criterion: Criterion, psd: bool | None, hasty: bool = False
) -> Solution:
    """With ``hasty``, products stay in the matrix's own precision where a rule can't tell."""
    tall, moments = _upright(matrix), None
    if hasty and criterion.question in NAMED_RULES and not psd and (quick := quick_squares(tall)):
        singular, powers, level = _roots(quick[0]), [2.0] * matrix.batch, 0.0
        moments = quick[1] if tall is matrix else None
    else:
        singular, powers, level = _singular_values(matrix, criterion, psd)
    units, values, floors = [own[0] or 1.0 for own in singular], [], []
    for own, unit, power, rounding in zip(singular, units, powers, roundings(matrix), strict=True):
        values.append([(value / unit) ** power for value in own])
        floors.append(max(storage_floor(matrix, rounding / unit, power, own[0] / unit), level))
    scale = Scale(units, powers, matrix.device)
    return count_whole(values, floors, Summarizer(matrix, criterion, scale, moments))


def count_whole(values: list[list[float]], floors: list[float], summarizer: Summarizer) -> Solution:
    """The rank of each member's whole spectrum, in descending order."""
    criterion, scale = summarizer.criterion, summarizer.scale
    spectra = summarizer.spectra(
        values, floors, lambda: GaussMeasure(len(values[0]), None, scale.unit.new_tensor(values))
    )
    if criterion.share is None:
        answers = map(Answer.counted, spectra, criterion.choose(spectra, scale))
    else:
        exponent = criterion.exponent(scale)
        terms, floor = exponent.new_tensor(values) ** exponent, exponent.new_tensor(floors)
        target = criterion.share * terms.sum(-1, keepdim=True)
        ranks = rank_holding(terms, target, floor[:, None] ** exponent)
        answers = map(Answer.of_rank, spectra, ranks[:, 0].tolist())
    return Solution(list(answers), spectra, scale)


def _singular_values(
    matrix: Matrix, criterion: Criterion, psd: bool | None
) -> tuple[list[list[float]], list[float], float]:
    """Descending values; 1 for members that are semi-definite, else 2; the solver's own floor."""
    size = min(matrix.rows, matrix.cols)
    double_level, powers = rounding_level(torch.float64, size), [2.0] * matrix.batch
    singular = None
    if matrix.rows == matrix.cols and not matrix.is_data:
        singular, definite = _if_hermitian(matrix, psd, double_level)
        powers = [1.0 if each and psd is not False else 2.0 for each in definite]
    if psd and 2 in powers:
        raise ValueError(NOT_PSD)
    if singular is not None:
        return singular, powers, double_level if matrix.psd else 0.0
    if matrix.hermitian:
        raise ValueError("The Operator is not Hermitian; wrap a general X in sr.gram(X).")

    tall = _upright(matrix)
    # A float64 Gram matrix is quicker than an SVD, and as sharp as float32 entries are.
    if not (matrix.stored and is_double(matrix.result_dtype)):
        singular = _roots(torch.linalg.eigvalsh(_finite(tall.normal_dense())))
        formable = matrix.stored or matrix.rows * matrix.cols <= _LARGEST_FORMED
        if not (formable and any(_is_too_fine(criterion, own[0]) for own in singular)):
            computed = double_level if matrix.stored else rounding_level(tall.widened().dtype, size)
            return singular, powers, computed / 8
    entries = _triangle(tall) if matrix.stored else tall.dense()
    return torch.linalg.svdvals(_finite(entries)).tolist(), powers, 0.0


def _upright(matrix: Matrix) -> Matrix:
    return matrix if matrix.rows >= matrix.cols else matrix.adjoint()


def _roots(ascending: Tensor) -> list[list[float]]:
    return [[value**0.5 if value > 0 else 0.0 for value in own[::-1]] for own in ascending.tolist()]


def _if_hermitian(
    matrix: Matrix, psd: bool | None, level: float
) -> tuple[list[list[float]] | None, list[bool]]:
    """The singular values if every member is Hermitian, and which members are semi-definite."""
    # A stream's covariance has gathered more error than a float32 solver adds.
    is_rough = (
        matrix.stored and matrix.resolution >= _ROUGH_EPSILONS * torch.finfo(matrix.dtype).eps
    )
    entries = matrix.tile(ALL, ALL, matrix.dtype) if is_rough and matrix.psd else matrix.dense()
    if matrix.psd:
        entries, hermitian = _finite(entries), [True] * matrix.batch
    else:
        hermitian = _are_hermitian(entries, matrix, psd)
    if not any(hermitian):
        return None, hermitian
    signed = torch.linalg.eigvalsh(entries).tolist()
    singular = [sorted(map(abs, own), reverse=True) for own in signed]
    definite = []
    for member, rounding in enumerate(roundings(matrix)):
        top = singular[member][0]
        floor = max(storage_floor(matrix, rounding, 1, top), level * top)
        definite.append(hermitian[member] and signed[member][0] >= -NEGATIVE_FLOORS * floor)
    return singular if all(hermitian) else None, definite


def _are_hermitian(entries: Tensor, matrix: Matrix, psd: bool | None) -> list[bool]:
    peaks, asymmetries = (a.abs().amax((-2, -1)).tolist() for a in (entries, entries - entries.mH))
    if not all(map(math.isfinite, peaks)):
        raise ValueError(NOT_FINITE)
    if peaks[0]:
        allow_for_tf32(matrix, asymmetries[0] / peaks[0])
    tolerance = max(asymmetry_tolerance(matrix), 1e-4 if matrix.hermitian or psd else 0)
    return [error <= tolerance * peak for error, peak in zip(asymmetries, peaks, strict=True)]


def _is_too_fine(criterion: Criterion, top: float) -> bool:
    asked = max(top * (criterion.rtol or 0), criterion.atol or 0)
    return criterion.has_tolerance and asked < _GRAM_RESOLUTION * top


def _triangle(tall: Matrix) -> Tensor:
    """A matrix with the same singular values, from a few rows at a time."""
    tiles = tall.row_tiles(tall.row_slices(entries=4 * tall.batch * max(tall.cols, 512) ** 2))
    stack = next(tiles)
    for tile in tiles:
        stack = torch.cat([torch.linalg.qr(stack, mode="r").R, tile], -2)
    return stack


def _finite(entries: Tensor) -> Tensor:
    if not cmath.isfinite(entries.sum().item()):
        raise ValueError(NOT_FINITE)
    return entries
