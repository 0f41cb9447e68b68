"""A stream's spectrum, as ``estimate()``, ``effective_rank`` and ``rankme`` give it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..density.quadrature import GaussMeasure
from ..operators.factorisations import eigenvalues
from ..operators.hermitian import Scale
from ..operators.precision import HOST
from ..rank.result import RankEstimate
from ..rank.solution import Answer, Solution
from ..rules.numerical import zeros_stand_apart
from ..rules.spectrum import Bulk
from .covariance import full
from .covariance.spectra import Spectra
from .estimation import spectra_of, works_by_products
from .rank import counted, is_layer, next_ranks, staying_margin
from .state import Options, State
from .warnings import has_unknown_tail

_GUESSED_SHARE = 0.25  # of the singular values' sum, from which the effective rank is a guess


def rank_estimate(state: State, options: Options, sees_past_cap: bool) -> RankEstimate:
    """An iterative solver's own count; or else the rank that is shown, unless that is the cap."""
    if not state.number("samples_seen"):
        raise ValueError("The module has seen no data yet; call update(x) first.")
    spectra: Spectra = state.spectra
    lacks_count = works_by_products(state, options) and options.fixed_rank is None
    if not spectra or (lacks_count and spectra.solution is None):
        spectra = spectra_of(state, options, must_count=True)
    solution, device = spectra.solution, state.basis.device
    if solution is None:
        found, shown = next_ranks(state, options, spectra).ranks, state.counts("current_rank")
        shown = (
            shown if state.number("rows_estimated") else [min(r, options.max_rank) for r in found]
        )
        ranks = [
            max(rank, own) if sees_past_cap and own == options.max_rank else own
            for rank, own in zip(found, shown, strict=True)
        ]
        streams, forgets = range(len(spectra)), options.half_life is not None
        values = torch.stack(list(map(spectra.all_values, streams))).to(device)
        bulk = Bulk(partial(GaussMeasure, options.num_features, None, values))
        solution = Solution(
            list(map(partial(_answer, state, options, spectra), streams, ranks)),
            [replace(spectra.spectrum(at, forgets), bulk=bulk, member=at) for at in streams],
            Scale([each.bessel_factor for each in spectra.weights], [1.0] * len(ranks), device),
        )
    may_be_alike = options.criterion.seeks_gap and not options.autocorrelated
    are_alike = (
        may_be_alike and options.fixed_rank is None and state.neighbour_correlation.mean() > 0
    )
    return RankEstimate(
        solution,
        options.criterion.question if options.fixed_rank is None else "rank",
        state.streams,
        state.basis.dtype,
        spectra.matvecs,
        all(map(zeros_stand_apart, solution.spectra)),
        state.format_version.device,
        partial(bool, bool(are_alike)),
    )


def _answer(state: State, options: Options, spectra: Spectra, stream: int, rank: int) -> Answer:
    spectrum = spectra.spectrum(stream)
    if options.fixed_rank is not None or is_layer(state, options):
        return Answer.of_rank(spectrum, rank)
    joins, reason = counted(options, spectra, stream)
    if joins < rank == options.min_rank:
        return Answer.of_rank(spectrum, rank)
    if joins != rank:
        _, held = counted(options, spectra, stream, staying_margin(options))
        reason = "cap" if joins > options.max_rank else held
    return Answer.of_rank(spectrum, rank, reason)


def effective_ranks(state: State, options: Options) -> Tensor:
    """``exp(-Σ p log p)``, for the shares ``p`` of the singular values (Roy and Vetterli, 2007)."""
    if not state.number("samples_seen"):
        return torch.zeros(state.streams, dtype=torch.float64, device=HOST)
    spectra = state.spectra
    if state.is_full and (spectra is None or spectra.values.shape[-1] < options.num_features):
        spectra = Spectra(state, options, full.all_eigenpairs(state, options, False))
    spectra, shares = spectra or spectra_of(state, options), []
    for stream in range(len(spectra)):
        spectrum, values = spectra.spectrum(stream), spectra.all_values(stream)
        values[spectrum.size :] = 0  # for want of rows, or of columns that vary
        # Roots make much of rounding errors, which give themselves away by adding up to nothing.
        is_low = values <= spectrum.floor
        singular = values.masked_fill(is_low & (values[is_low].sum() <= spectrum.floor), 0).sqrt()
        shares.append(singular / singular.sum())
        known = len(spectrum.values)
        if shares[-1][known:].sum() > _GUESSED_SHARE and has_unknown_tail(spectrum, known // 2):
            state.warnings += ("guessed effective rank",)
    return _perplexity(torch.stack(shares)).view(state.streams)


def rankme(state: State) -> Tensor:
    """The same for ``p = s / Σ s + 1e-7``, of the uncentred rows (Garrido and others, 2023)."""
    mean = state.running_mean
    values = eigenvalues(state.running_cov + mean.conj()[..., None] * mean[..., None, :])
    # Roots make much of rounding errors, which reach about as far above zero as below.
    singular = values.where(values > -2 * values[..., -1:].clamp_max(0), 0).sqrt()
    shares = singular / singular.sum(-1, keepdim=True) + 1e-7
    return _perplexity(shares[..., : state.number("samples_seen") or None])


def _perplexity(shares: Tensor) -> Tensor:
    """0 without any variance."""
    entropy: Tensor = torch.special.entr(shares).sum(-1)
    return entropy.exp().nan_to_num(0.0)
