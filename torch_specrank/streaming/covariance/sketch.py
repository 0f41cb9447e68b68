"""The covariance as a sketch: its leading eigenpairs, and one level for all other directions.

``C ≈ Bᴴ diag(values - level) B + level I`` is the model of probabilistic PCA (Tipping and Bishop,
1999). Memory and time are linear in the features, and adding rows gives the new eigenpairs.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.base import Matrix
from ...operators.factorisations import eigenvectors, orthonormal_columns
from ...operators.gram import summed
from ...operators.hermitian import SolverContext
from ...operators.precision import HOST, gram_error, rounding_level, squared, widened
from ...rank.svd import leading_vectors
from ..batches import Batch
from ..state import Options, State, inverse
from .moments import Increment
from .spectra import Eigenpairs, Spectra, completed

_FEW_ROWS = 128  # are always added exactly
_WHOLE_SHARE = 0.4  # a basis of this share of the features is quicker to take from all of them
_OVERSAMPLING, _COLD_STEPS = 6, 3
# Subspace iteration has settled if a step gains less than this share of the values.
_TOLERANCE = 4e-3
_LEVEL_JUMP = 1.1  # a level that rises by more shows that the random mixes missed much
_SAFE_RATIO = 1e-3  # directions weaker than this share of the top one lose their orthogonality
_MOST_EXACT_ROWS, _MOST_EXACT_ENTRIES = 2048, 2**26


def few_rows(width: int) -> float:
    """Up to this many dense rows, the exact update is the quicker one."""
    return max(_FEW_ROWS, 1.5 * width)


def eigenpairs(state: State, options: Options) -> Eigenpairs:
    """Those that the state holds. A stream with fewer than others is filled up with its level."""
    width, features = max(*state.counts("width"), 1), options.num_features
    values, is_held = state.eigenvalues, torch.arange(width, device=state.width.device)
    level = (state.trace - values.sum(-1)) / (features - state.width).clamp_min(1)
    values = values[..., :width].where(is_held < state.width[..., None], level[..., None])
    basis, error = state.basis[..., :width, :], _error(state.basis.dtype)
    pairs = Eigenpairs.of(state, options.scale, values, basis, state.running_var, error)
    return replace(pairs, lost=state.lost_variance)


def absorb(
    state: State,
    options: Options,
    increment: Increment,
    added_level: Tensor | float,
    is_warm: bool,
    width: int,
    start: Tensor | None,
) -> Spectra:
    """The ``width`` leading eigenpairs after ``increment``; ``start`` is a second try's guess.

    This is incremental PCA (Ross, Lim, Lin and Yang, 2008). Stack the past's rows
    ``√(kept (values - level)) B`` on those of the increment, and call that ``R``. The new
    covariance is ``Rᴴ R + level I``. Without the level, directions in the sketch would gain noise
    that the others lose, and would keep new components out.

    ``is_warm`` says that the past weighs enough for its basis to lie near the new one. The basis
    that is found may have lost its orthogonality, which :func:`finished` mends.
    """
    old, kept, batch = eigenpairs(state, options), increment.kept[..., None], increment.batch
    features, old_width = options.num_features, max(state.counts("width"))
    variances = kept * old.variances + increment.variances
    excess, level = kept * (old.values - old.level).clamp_min(0), kept * old.level
    past = old.basis * excess.sqrt().to(old.basis.real.dtype)[..., None]
    if options.scale:  # the past goes over to the new units, and its level is what then remains
        factors = inverse(state.units(True, variances))[..., None, :]
        ratios = state.units(True)[..., None, :] * factors
        past, increment.factors = past * ratios.to(past.dtype), factors.to(past.dtype)
        rest = kept * ratios.square().sum(-1) - squared(past).sum((-2, -1))[..., None]
        level = rest.clamp_min(0) * (old_width < features) / features

    is_few = batch.all_rows <= few_rows(width) and batch.group is None
    is_unsettled = torch.zeros_like(increment.kept, dtype=torch.bool)
    if batch.is_dense and (is_few or width >= _WHOLE_SHARE * features):
        values, basis = _exact(past, increment.formed(past.dtype), width, batch, is_few)
    elif options.method == "exact" and not (batch.is_dense or old_width or batch.group):
        rank = options.fixed_rank or 2 * width // 3 + 1
        values, basis = _block_krylov(increment, rank, width, options.seed)
    else:
        is_warm = is_warm and width <= old_width + 2
        known = old.basis[..., :old_width, :] if start is None else start
        # A sketch that didn't settle may have missed any number of new directions.
        fresh = width if is_warm and start is not None else max(width - known.shape[-2], 0)
        steps = 1 if is_warm and start is None else _COLD_STEPS
        seed = options.seed + state.number("samples_seen")
        values, basis, is_unsettled = _subspace_iteration(
            past, increment, known, fresh, steps, width, seed
        )
    values = F.pad(values.clamp_min(0), (0, width - values.shape[-1]))
    strengths = (values / values[..., :1]).nan_to_num(0.0).reshape(-1, width).amin(0)
    values, error = values + level + added_level, _error(basis.dtype)
    pairs = Eigenpairs.of(state, options.scale, values, basis, variances, error)
    pairs.lost = increment.kept * old.lost
    if 0 < old_width < width:
        pairs.lost = pairs.lost.maximum(excess[..., -1])
    if not is_few and 0 < old_width < features:
        is_unsettled = is_unsettled | _level_has_jumped(state, old, pairs, increment.kept)
    return Spectra(state, options, pairs, (is_unsettled.any(), strengths))


def is_settled(spectra: Spectra) -> bool:
    """Whether a second try of :func:`absorb` would gain little."""
    return not spectra.checks[0]


def finished(spectra: Spectra, width: int) -> Eigenpairs:
    """The first ``width`` of the eigenpairs that :func:`absorb` found, made orthonormal."""
    pairs, weakest = spectra.pairs, float(spectra.checks[1][width - 1])
    basis = pairs.basis[..., :width, :]
    if weakest <= 8 * gram_error(basis.dtype):  # Householder's QR makes up for lost directions
        basis = orthonormal_columns(F.pad(basis, (0, 0, 0, width - basis.shape[-2])).mT).mT
    elif weakest < _SAFE_RATIO:
        basis = _orthonormal_rows(basis, 0.0)
    return replace(pairs, values=pairs.values[..., :width], basis=basis)


def is_affordable(rows: int, features: int) -> bool:
    """Whether :func:`exact_start` is."""
    return rows <= min(_MOST_EXACT_ROWS, features) and rows * features <= _MOST_EXACT_ENTRIES


def exact_start(state: State, options: Options, increment: Increment) -> Spectra:
    """Every eigenvalue of a first batch with fewer rows than columns, which comes in float64."""
    variances, dtype = increment.variances, state.basis.dtype
    rows = increment.formed(increment.rows.dtype) * inverse(state.units(options.scale, variances))
    values, basis = _leading(rows, state.capacity)
    basis = orthonormal_columns(F.pad(basis, (0, 0, 0, state.capacity - len(basis))).mT).mT
    error = max((3 * rounding_level(dtype, len(rows))) ** 2, rounding_level(rows.dtype, len(rows)))
    values = F.pad(values, (0, options.num_features - len(values)))
    pairs = Eigenpairs.of(state, options.scale, values, basis.to(dtype), variances, error)
    return Spectra(state, options, pairs)


def with_stream(shift: Increment, other: Eigenpairs, units: Tensor) -> tuple[Increment, Tensor]:
    """The increment of a merge, with the ``other`` stream's eigenpairs as rows; and their level."""
    share = 1 - shift.kept[..., None]
    scales = (share * (other.values - other.level)).clamp_min(0).sqrt()[..., None]
    rows = torch.cat([other.basis * units[..., None, :], shift.rows], -2).to(other.basis.dtype)
    scales = torch.cat([scales, shift.scales], -2)
    merged = Increment(Batch(rows), shift.kept, rows, shift.center, scales)
    merged.variances = shift.variances + share * other.variances
    return merged, share * other.level


def as_covariance(state: State, options: Options) -> Tensor:
    """The whole covariance that the sketch stands for, with each column's own variance.

    One level for the rest would make a gap above it. So the rest gets random directions, and values
    that go on falling.
    """
    pairs, features = eigenpairs(state, options), options.num_features
    known, width = widened(pairs.basis), pairs.basis.shape[-2]
    facts = (pairs.values.to(HOST).view(-1, width).tolist(), state.trace.flatten().tolist())
    roots = [
        completed(values, trace, features, min(rows - 1, features)).sqrt()
        for values, trace, rows in zip(*facts, state.counts("rows_held"), strict=True)
    ]
    others = SolverContext(0, known.device).normal((features - width, features), known.dtype)
    rows = torch.cat([known, others.expand(*state.streams, -1, -1)], -2)
    lengths = torch.stack(roots).to(known.device).view(*state.streams, features, 1)
    rows = orthonormal_columns(rows.mT).mT * lengths
    held, guessed = (squared(part).sum(-2) for part in rows.tensor_split([width], -2))
    stretch = (pairs.diagonal - held).clamp_min(0) / guessed.clamp_min(1e-300)
    rows[..., width:, :] *= stretch.sqrt()[..., None, :]
    rows *= state.units(options.scale)[..., None, :]
    return rows.mH @ rows


def _error(dtype: torch.dtype) -> float:
    """The share of the top value that the errors of a long stream add up to."""
    return max(gram_error(dtype), 1.6e-13)


def _exact(
    past: Tensor, rows: Tensor, width: int, batch: Batch, is_few: bool
) -> tuple[Tensor, Tensor]:
    """The leading eigenpairs of ``Rᴴ R``: from ``R Rᴴ`` if the rows are few, and else directly."""
    if is_few and width < past.shape[-1]:
        values, basis = _leading(torch.cat([past, rows], -2), width)
        return values[..., :width], basis
    wide = widened(past)
    values, vectors = eigenvectors(summed(widened(rows.mH @ rows), batch.group) + wide.mH @ wide)
    return values[..., :width], vectors[..., :width].mH.resolve_conj().to(past.dtype)


def _leading(rows: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """If ``R Rᴴ = U Λ Uᴴ``, then ``Rᴴ R`` has the values ``Λ`` and the vectors ``Λ^-½ Uᴴ R``."""
    values, vectors = eigenvectors(widened(rows @ rows.mH))
    kept = values[..., :width]
    lengths = torch.where(kept > 1e-14 * kept[..., :1], kept.rsqrt(), 0.0)
    return values, (vectors[..., :width].mH * lengths[..., None]).to(rows.dtype) @ rows


def _block_krylov(increment: Increment, rank: int, width: int, seed: int) -> tuple[Tensor, Tensor]:
    """The leading eigenpairs of a first batch of sparse rows, as ``randomized_svd`` finds them.

    Text has so flat a spectrum that a few steps of subspace iteration leave its variances 4% short.
    """
    matrix = _SparseRows(increment)
    (vectors,) = leading_vectors(matrix, rank, width, SolverContext(seed, matrix.device))
    if matrix.rows < matrix.cols:
        return _leading(increment.combine(vectors), width)
    image = increment.project(vectors.mH)
    values, mixes = eigenvectors(widened(image.mH @ image))
    return values, mixes.mH.to(vectors.dtype) @ vectors.mH


class _SparseRows(Matrix):
    """An increment's ``R``."""

    is_data = holds_entries = True

    def __init__(self, increment: Increment) -> None:
        rows, self.increment = increment.rows, increment
        super().__init__(tuple(rows.shape), rows.dtype, rows.device, cost=0.0)

    def matmul(self, block: Tensor) -> Tensor:
        return self.increment.project(block[0].mH)[None]

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.increment.combine(block[0]).mH[None]


def _subspace_iteration(
    past: Tensor,
    increment: Increment,
    known: Tensor,
    fresh: int,
    steps: int,
    width: int,
    seed: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Halko, Martinsson and Tropp (2011), from the directions ``known`` and random mixes of rows.

    A step takes ``Q = orth(R Bᴴ)``, and then ``B = Qᴴ R``. The results are the eigenpairs of the
    last ``Bᴴ B``, and whether another step would still gain much.
    """
    batch, split = increment.batch, past.shape[-2]

    def images(directions: Tensor) -> Tensor:
        return torch.cat([past @ directions.mH, increment.project(directions)], -2)

    # Every worker draws the mixes of all rows, so the result doesn't depend on their split.
    shape, image = (batch.all_rows, fresh + _OVERSAMPLING), images(known)
    random = SolverContext(seed, past.device).normal(shape, past.dtype)[batch.span]
    if batch.is_dense and steps == 1:
        random = random * _novelty(increment, image[..., split:, :])
    random = F.pad(random, (0, 0, split, 0)).expand(*image.shape[:-1], -1)
    image = torch.cat([image, random], -1)
    for step in range(steps):
        image, before = _orthonormal_images(image, split, batch)
        directions = increment.combine(image[..., split:, :])
        directions += image[..., :split, :].mH @ past
        if step < steps - 1:
            image = images(_orthonormal_rows(directions, 1000 * torch.finfo(past.dtype).eps))
    values, basis = _leading(directions, width)

    # The last third is mostly noise, and never converges. Gains fall as the spectrum does.
    values = values[..., :width]
    watched = 2 * values.shape[-1] // 3 + 1
    total = values[..., :watched].sum(-1)
    enough = _TOLERANCE * (total if steps == 1 else watched * values[..., watched // 2])
    gain = (total - before[..., :watched].sum(-1)) * values[..., -1]
    return values, basis, gain > enough * values[..., watched // 4]


def _novelty(increment: Increment, images: Tensor) -> Tensor:
    """``(..., rows, 1)``: each row's squared distance from the basis, over the rows' variance.

    The mixes favour such rows, or else a single one that brings a new direction would be missed.
    """
    # The centre is small beside the rows of a warm stream.
    rows = increment.rows if increment.factors is None else increment.rows * increment.factors
    energies = (torch.linalg.vector_norm(rows, 2, -1, True) * increment.scales).square()
    missed = (energies - squared(images).sum(-1, keepdim=True)).maximum(1e-4 * energies)
    total = summed(energies.sum(-2, keepdim=True), increment.batch.group)
    return (missed / total.clamp_min(1e-300)).to(images.real.dtype)  # type: ignore[no-any-return]


def _orthonormal_images(image: Tensor, split: int, batch: Batch) -> tuple[Tensor, Tensor]:
    """Cholesky QR of columns whose rows from ``split`` on are this worker's; and their energies.

    The ridge shrinks dependent columns away, so no fallback is needed.
    """
    wide = widened(image)
    shared, own = wide[..., :split, :], wide[..., split:, :]
    gram = summed(own.mH @ own, batch.group) + shared.mH @ shared
    energies = gram.diagonal(0, -2, -1).mul_(1 + 1e-11).add_(1e-200).real
    factor = torch.linalg.cholesky_ex(gram, upper=True).L
    wide = torch.linalg.solve_triangular(factor, wide, upper=True, left=False)
    return wide.to(image.dtype), energies


def _orthonormal_rows(rows: Tensor, ridge: float) -> Tensor:
    """``L⁻¹ rows``, where ``L Lᴴ`` is their Gram matrix with its diagonal raised by ``ridge``."""
    gram = widened(rows @ rows.mH)
    gram.diagonal(0, -2, -1).mul_(1 + ridge).add_(torch.finfo(rows.dtype).tiny)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky_ex(gram).L
    unmixing: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return unmixing.to(rows.dtype) @ rows


def _level_has_jumped(state: State, old: Eigenpairs, new: Eigenpairs, kept: Tensor) -> Tensor:
    """A basis that is fitted to few rows holds some of their noise, and leaves less outside."""
    fitted = new.values.shape[-1] * state.squared_weight / state.weight.square()
    before, after = ((1 - share).clamp_min(0.01) for share in (fitted / kept, fitted))
    return (kept > 0.4) & (new.level[..., 0] * before > _LEVEL_JUMP * old.level[..., 0] * after)
