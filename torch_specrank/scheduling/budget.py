"""Fitting the layers' proposals into one number of parameters."""

import math
from collections.abc import Mapping

from .proposals import Proposal

_MARGIN = 2.0  # a direction moves to another layer only if it is worth this much more there


def ranks_within(
    budget: int,
    proposals: Mapping[str, Proposal],
    costs: Mapping[str, int],
    least: Mapping[str, int],
) -> dict[str, int]:
    """Each layer's next rank, at ``costs`` parameters a rank.

    A layer that lacks directions bids what its weakest one is worth, per parameter. It gets spare
    parameters first, and then those of other layers' weakest directions.
    """

    def worth(name: str, rank: int) -> float:
        """Of the last direction at this rank, per parameter. For new ones it is a guess."""
        values, promise = proposals[name].worth, proposals[name].promise
        if rank <= len(values):
            return values[rank - 1] / costs[name]
        return promise * values[-1] / costs[name] / (rank - len(values)) if values else math.inf

    def afforded(ranks: dict[str, int], bidder: str | None) -> dict[str, int] | None:
        bid = math.inf if bidder is None else worth(bidder, ranks[bidder]) / _MARGIN
        while sum(costs[name] * rank for name, rank in ranks.items()) > budget:
            donors = [
                name for name, rank in ranks.items() if least[name] < rank <= proposals[name].keep
            ]
            donor = min(donors, key=lambda name: worth(name, ranks[name]), default=None)
            if donor is None or (bidder is not None and worth(donor, ranks[donor]) >= bid):
                return None
            ranks[donor] -= 1
        return ranks

    ranks = {name: proposal.keep for name, proposal in proposals.items()}
    ranks = afforded(ranks, None) or ranks
    bids = [
        (-worth(name, rank + 1), rank, name)
        for name, proposal in proposals.items()
        for rank in range(proposal.keep, proposal.keep + len(proposal.missing))
    ]
    for _, rank, name in sorted(bids):
        if ranks[name] == rank:
            ranks = afforded(ranks | {name: rank + 1}, name) or ranks
    return ranks
