"""A stream's spectrum, as ``estimate()``, ``effective_rank`` and ``rankme`` give it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..density.quadrature import GaussMeasure
from ..operators.hermitian import Scale
from ..rank.result import RankEstimate
from ..rank.solution import Answer, Solution
from ..rules.numerical import zeros_stand_apart
from ..rules.spectrum import Bulk
from .buffers import Buffers
from .covariance.scatter import hermitian
from .covariance.summary import Summary
from .hysteresis import counted, next_rank, staying_margin
from .options import Options

_RANKME_EPSILON = 1e-7


def as_estimate(
    summaries: list[Summary],
    ranks: list[int] | None,
    options: Options,
    buffers: Buffers,
    is_capped: bool,
    neighbours: Tensor | None,
) -> RankEstimate:
    """An iterative solver's own count; or else the rank that is shown, unless it is at the cap."""
    shape, dtype, device = buffers.streams, buffers.basis.dtype, buffers.basis.device
    question = options.criterion.question if options.fixed_rank is None else "rank"
    if ranks is None:  # there has been no estimate
        ranks = [min(next_rank(options, each, 0), options.max_rank) for each in summaries]
    matvecs = max(summary.matvecs for summary in summaries)
    if (solution := summaries[0].run) is None or shape:
        features = options.num_features
        bulk = Bulk(
            lambda: GaussMeasure(
                features, None, torch.stack([each.all_values() for each in summaries]).to(device)
            )
        )
        spectra = [replace(s.spectrum, bulk=bulk, member=i) for i, s in enumerate(summaries)]
        scale = Scale([each.scale.units[0] for each in summaries], [1.0] * len(ranks), device)
        answers = [
            _answer(*each, options, is_capped) for each in zip(summaries, ranks, strict=True)
        ]
        solution = Solution(answers, spectra, scale)
    whole = all(map(zeros_stand_apart, solution.spectra))
    shown_on = buffers.format_version.device
    return RankEstimate(solution, question, shape, dtype, matvecs, whole, shown_on, neighbours)


def _answer(summary: Summary, rank: int, options: Options, is_capped: bool) -> Answer:
    if (run := summary.run) is not None:
        (answer,), unit = run.answers, run.scale.units[0] / summary.scale.units[0]
        return answer._replace(threshold=answer.threshold * unit)
    if options.fixed_rank is not None:
        return Answer.of_rank(summary.spectrum, rank)
    if rank == options.max_rank and not is_capped:
        rank = max(next_rank(options, summary, rank), rank)
    joins, reason = counted(options.criterion, summary)
    if joins != rank:
        _, held = counted(options.criterion, summary, staying_margin(options))
        reason = "cap" if joins > options.max_rank else held
    return Answer.of_rank(summary.spectrum, rank, reason)


def singular_shares(summaries: list[Summary]) -> Tensor:
    """``(streams, features)``: each singular value over their sum."""
    values = torch.stack([each.all_values() for each in summaries])
    for own, each in zip(values, summaries, strict=True):
        own[each.spectrum.size :].zero_()  # for want of rows, or of columns that vary
    floor = values.new_tensor([[each.spectrum.floor] for each in summaries])
    # Roots make much of rounding errors, which give themselves away by adding up to nothing.
    is_error = (values <= floor) & (values.where(values <= floor, 0).sum(-1, keepdim=True) <= floor)
    singular = values.masked_fill(is_error, 0).sqrt()
    return singular / singular.sum(-1, keepdim=True)


def effective_ranks(shares: Tensor) -> Tensor:
    """``exp(-Σ p log p)`` (Roy and Vetterli, 2007); 0 without any variance."""
    entropy: Tensor = torch.special.entr(shares).sum(-1)
    return entropy.exp().nan_to_num(0.0)


def rankme(buffers: Buffers) -> Tensor:
    """``exp(-Σ p log p)`` for ``p = s / Σs + ε``, with ``s`` the uncentred singular values."""
    scatter, mean = buffers.scatter, buffers.running_mean
    moments = hermitian(scatter, torch.ones_like(mean.real), scatter.dtype)
    moments += buffers.weight[..., None, None] * mean.conj()[..., None] * mean[..., None, :]
    values = torch.linalg.eigvalsh(moments)
    # Roots make much of rounding errors, which reach about as far above zero as below.
    singular = values.where(values > -2 * values[..., :1].clamp_max(0), 0).sqrt()
    shares = singular / singular.sum(-1, keepdim=True) + _RANKME_EPSILON
    return effective_ranks(shares[..., -int(buffers.samples_seen) :])
