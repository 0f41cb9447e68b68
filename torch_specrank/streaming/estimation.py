"""Where the covariance meets the rule: adding rows, and estimating the ranks and components."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.dense import FormedGram
from ..operators.hermitian import SolverContext
from ..operators.panels import mirrored
from ..operators.precision import FLOOR_EPSILONS, double_dtype, gram_error, squared, widened
from ..rank.strategy import Settings, solve
from ..rank.svd import fix_signs
from ..rules.criterion import Criterion
from .batches import Batch
from .covariance import full, moments, sketch
from .covariance.spectra import Eigenpairs, Spectra
from .rank import Verdict, least_width, needed_width, next_ranks, reads_whole_spectrum, width_for
from .state import Options, State, bessel_factor
from .warnings import doubts

#: The methods that work by products with the covariance, and so need all of it.
ITERATIVE = ("kpm", "lanczos", "block")
#: Up to this many features, ``method="auto"`` is the dense solver.
MOST_DENSE = 2048
#: The widest full covariance that is chosen unasked. It takes 128 MiB.
MOST_FULL = 4096
#: The full form is the quicker one up to this many features, or six times a sketch's capacity.
FEW_FEATURES = 512
_FIRST_GUESS = 20  # to widen means to solve again, so the first width is generous


def suits_full(options: Options, streams: int, capacity: int) -> bool:
    """For ``covariance="auto"``: the quicker form, unless an option needs the whole covariance."""
    features = options.num_features
    if streams * features**2 > 4 * MOST_FULL**2 and features > 2 * capacity:
        return False
    if options.method in ITERATIVE or options.every == "manual":
        return features <= MOST_FULL
    most = max(FEW_FEATURES, min(6 * capacity, MOST_FULL))
    return features <= (max(most, MOST_DENSE) if reads_whole_spectrum(options.criterion) else most)


def starts_exactly(state: State, options: Options, batch: Batch) -> bool:
    """Whether ``batch`` is the first of a sketch with ``method="exact"``, and is solved whole."""
    is_plain = options.method == "exact" and not (state.is_full or state.streams or batch.shards)
    return is_plain and not state.number("weight") and sketch.is_affordable(*batch.rows.shape)


def add(state: State, options: Options, batch: Batch) -> None:
    """Add clean rows to the covariance, in whichever form it is."""
    rate, dtype, state.spectra = options.decay_rate, state.basis.dtype, None
    if state.is_full:
        may_be_single = options.criterion.question != "numerical"  # which reads the least values
        full.add(state, moments.add_rows(state, batch, rate, dtype), may_be_single)
        return
    if starts_exactly(state, options, batch):
        increment = moments.add_rows(state, batch, rate, double_dtype(dtype))
        spectra = sketch.exact_start(state, options, increment)
        _keep_sketch(state, options, spectra, spectra.pairs, next_ranks(state, options, spectra))
        return

    earlier, held, rows = max(state.counts("rows_held")), max(state.counts("width")), batch.all_rows
    rank = max(*state.counts("current_rank"), 0 if earlier else _FIRST_GUESS)
    width = min(max(least_width(options, rank, earlier + rows), held), state.capacity)
    # The past's basis is a good start while the new rows weigh less than about the past does.
    is_warm = moments.memory(rate, rows) < 0.6 * moments.memory(rate, earlier + rows)
    increment, start = moments.add_rows(state, batch, rate, dtype), None
    # A sketch that is too narrow for the rank would lose part of these rows for good.
    for is_last in (False, True):
        spectra = sketch.absorb(state, options, increment, 0.0, is_warm, width, start)
        verdict = next_ranks(state, options, spectra)
        needed = needed_width(state, options, spectra, verdict.ranks)
        wider = max(width, min(needed, width_for(held + rows)))
        if is_last or (wider <= width + 2 and sketch.is_settled(spectra)):
            break
        width, start = wider, spectra.pairs.basis
    pairs = sketch.finished(spectra, needed if width > needed + 8 else width)
    _keep_sketch(state, options, spectra, pairs, verdict)


def add_stream(state: State, options: Options, other: State, theirs: Options) -> None:
    """Add the covariance of an ``other`` stream, of either form."""
    shift, state.spectra = moments.add_stream(state, other), None
    if state.is_full:
        covariance, single_trace = whole_covariance(other, theirs)
        full.add(state, shift, may_be_single=False)
        state.running_cov = state.running_cov + (1 - shift.kept[..., None, None]) * covariance
        state.float32_trace = state.float32_trace + (1 - shift.kept) * single_trace
        return
    if other.is_full:
        pairs = full.all_eigenpairs(other, theirs, True)
    else:
        pairs = sketch.eigenpairs(other, theirs)
    basis = pairs.basis[..., : state.capacity, :].to(state.basis.dtype)
    pairs = replace(pairs, values=pairs.values[..., : basis.shape[-2]], basis=basis)
    increment, level = sketch.with_stream(shift, pairs, other.units(options.scale, pairs.variances))
    spectra = sketch.absorb(state, options, increment, level, False, state.capacity, None)
    verdict = next_ranks(state, options, spectra)
    pairs = sketch.finished(spectra, needed_width(state, options, spectra, verdict.ranks))
    _conclude(state, options, spectra, pairs, verdict)


def whole_covariance(state: State, options: Options) -> tuple[Tensor, Tensor]:
    """The buffers ``running_cov`` and ``float32_trace``, also of a sketch."""
    if state.is_full:
        return state.running_cov, state.float32_trace
    is_single = state.basis.dtype != double_dtype(state.basis.dtype)
    return sketch.as_covariance(state, options), state.running_var.sum(-1) * is_single


def estimate(state: State, options: Options) -> None:
    """Choose the ranks and the components of the rows that have been added."""
    if state.spectra is None:
        spectra = spectra_of(state, options)
        _conclude(state, options, spectra, spectra.pairs, next_ranks(state, options, spectra))


def works_by_products(state: State, options: Options) -> bool:
    is_wide = options.num_features > MOST_DENSE
    return state.is_full and (options.method in ITERATIVE or (options.method == "auto" and is_wide))


def spectra_of(state: State, options: Options, must_count: bool = False) -> Spectra:
    """What the sketch holds, or what the module's ``method`` finds in the full covariance."""
    if not state.is_full:
        return Spectra(state, options, sketch.eigenpairs(state, options))
    if works_by_products(state, options):
        return _by_products(state, options, must_count)
    return Spectra(state, options, full.all_eigenpairs(state, options, options.needs_components))


def _by_products(state: State, options: Options, must_count: bool) -> Spectra:
    """The paper's way: count the eigenvalues, and then find that many by a randomized PCA.

    Unless it ``must_count``, the count is spared while the PCA's own values bear the rank out.
    """
    matrix = mirrored(full.working_matrix(state, options.scale).clone())
    held, shown = min(state.counts("width")), state.counts("current_rank")
    start = state.basis[..., :held, :]
    if held and not must_count and not reads_whole_spectrum(options.criterion):
        pairs = full.leading_eigenpairs(state, options, matrix, held, start)
        spectra = Spectra(state, options, pairs)
        ranks = next_ranks(state, options, spectra).ranks
        if ranks == shown and needed_width(state, options, spectra, ranks) <= held + 2:
            return spectra

    solution, context, rank = None, SolverContext(options.seed, matrix.device), options.fixed_rank
    if rank is None:
        # The largest variance stands in for the largest eigenvalue in the solver's floor.
        largest = matrix.diagonal(0, -2, -1).real.amax(-1, keepdim=True)
        known = Spectra(state, options, full.with_floor(state, options, largest, state.basis, 0.0))
        factors = bessel_factor(state)
        operator = FormedGram(matrix * factors[..., None].to(matrix.dtype))
        operator.resolution = gram_error(state.basis.dtype)
        operator.rounding = (known.pairs.floor * factors[..., 0]).flatten()
        criterion: Criterion = replace(
            options.criterion,
            n_samples=max(1, *(weights.rows for weights in known.weights)),
            stream_weights=tuple(known.weights),
            autocorrelation=tuple(known.autocorrelations or ()) or None,
        )
        solution = solve(operator, criterion, Settings(options.method), context)
        solution, rank = replace(solution, vectors=None, sharper=None), max(solution.ranks)

    # If the solver has counted too few, the PCA shows that, and is run once more.
    width = min(least_width(options, max(rank, *shown), 0), state.capacity)
    for _ in range(2):
        pairs = full.leading_eigenpairs(state, options, matrix, width, start)
        spectra = Spectra(state, options, pairs, (), solution, context.matvecs)
        needed = needed_width(state, options, spectra, next_ranks(state, options, spectra).ranks)
        if needed <= width + 2:
            break
        width, start = needed, pairs.basis
    return spectra


def _keep_sketch(
    state: State, options: Options, spectra: Spectra, pairs: Eigenpairs, verdict: Verdict
) -> None:
    """A sketch has just found its eigenvalues, so an estimate is free, if ``every`` allows one."""
    if options.every in (None, 1):
        _conclude(state, options, spectra, pairs, verdict)
    else:
        store(state, pairs, state.counts("current_rank"))


def _conclude(
    state: State, options: Options, spectra: Spectra, pairs: Eigenpairs, verdict: Verdict
) -> None:
    state.warnings += tuple(doubts(state, options, spectra, verdict.ranks))
    store(state, pairs, [min(rank, options.max_rank) for rank in verdict.ranks])
    state.assign("disputed_since", verdict.disputed_since)
    state.rows_renewed, state.spectra = state.rows_held.clone(), spectra


def store(state: State, pairs: Eigenpairs, ranks: list[int]) -> None:
    """Put new eigenpairs and ranks in the state.

    Each component takes the sign of the direction that had its place. If there was none, its
    largest entry is positive.
    """
    capacity, width, old_basis = state.capacity, pairs.basis.shape[-2], state.basis
    state.basis = F.pad(pairs.basis, (0, 0, 0, capacity - width)).contiguous()
    shown = state.basis[..., : min(max(*ranks, 1), width), :]  # AdaptivePCA shows one at rank 0
    if shown.shape[-2] > min(state.counts("width")):
        shown *= fix_signs(shown)
    phases = torch.linalg.vecdot(shown, old_basis[..., : shown.shape[-2], :]).sgn()
    shown *= phases.masked_fill(phases == 0, 1).unsqueeze(-1)
    earlier_rank = state.current_rank
    state.assign("current_rank", ranks)
    state.assign("width", [width] * len(ranks))
    if state.is_steady:
        state.rotation = _steady_rotation(state, old_basis, earlier_rank, max(ranks))

    values = pairs.values[..., : width or capacity]
    state.eigenvalues = F.pad(values, (0, capacity - values.shape[-1]))
    state.running_var, state.trace = pairs.variances, pairs.diagonal.sum(-1)
    state.lost_variance = pairs.lost
    # A sketch's floor allows for errors that add up over a stream, and whitening goes further down.
    state.floor = pairs.floor if state.is_full else pairs.floor / FLOOR_EPSILONS


def _steady_rotation(state: State, old_basis: Tensor, old_rank: Tensor, rank: int) -> Tensor:
    """The rotation within the new components' span that comes nearest to the old ones.

    That is the orthogonal Procrustes problem (Schönemann, 1966). While the old components lie near
    the new span, QR gives its answer without the wait for an SVD. The best kept go first, so that
    one which has vanished doesn't bend the others.
    """
    is_shown = state.is_component(rank)
    stays = is_shown & (torch.arange(rank, device=old_rank.device) + 0.5 < old_rank[..., None])
    earlier = state.rotation[..., :rank, :].to(old_basis.dtype) @ old_basis * stays[..., None]
    overlap = widened(state.basis[..., :rank, :] @ earlier.mH) * is_shown[..., None]
    overlap = overlap + (~is_shown).diag_embed()
    order = squared(overlap).sum(-2, keepdim=True).argsort(descending=True, stable=True)
    turn, triangle = torch.linalg.qr(overlap.gather(-1, order.expand_as(overlap)))
    phases = triangle.diagonal(0, -2, -1).sgn()
    turn = turn * phases.masked_fill(phases == 0, 1)[..., None, :]
    rotation = torch.ones_like(state.rotation[..., 0]).diag_embed()
    rotation[..., :rank, :rank] = turn.gather(-1, order.argsort().expand_as(turn)).mH
    return rotation
