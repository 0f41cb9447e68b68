"""An estimate: summarise the covariance, choose each stream's rank, and take its components."""

from functools import partial

from .components import store
from .covariance.base import Covariance
from .covariance.summary import Summary
from .hysteresis import next_rank
from .pace import Solve


def choose_ranks(covariance: Covariance, solve: Solve) -> tuple[list[Summary] | None, list[int]]:
    """The summaries, if the solver ran, and the ranks before ``max_rank`` caps them."""
    options, shown = covariance.options, covariance.status.ranks
    summaries = covariance.summary(solve)
    found = shown if summaries is None else list(map(partial(next_rank, options), summaries, shown))
    ranks = [min(rank, options.max_rank) for rank in found]
    if (pairs := covariance.components(ranks)) is not None:
        store(covariance.buffers, pairs, ranks, shown)
    return summaries, found


def keep_ranks(covariance: Covariance) -> None:
    """Between estimates: store the components, if adding rows has renewed them."""
    if (pairs := covariance.components(None)) is not None:
        store(covariance.buffers, pairs, covariance.status.ranks, covariance.status.ranks)
