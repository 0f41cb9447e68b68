"""Fitting the layers' proposals into one number of parameters."""

from collections.abc import Mapping

from .proposals import Proposal

Ranks = dict[str, int]
_MARGIN = 3.0  # a new direction is slow to learn, so it must promise this much more than an old one


def ranks_within(
    budget: int,
    proposals: Mapping[str, Proposal],
    costs: Mapping[str, int],
    least: Mapping[str, int],
) -> Ranks:
    """Each layer's next rank, at ``costs`` parameters a rank: a greedy knapsack.

    The directions that are worth least a parameter go until the rest fit. More of them go while the
    new ones that take their place promise more.
    """

    def worth(name: str, rank: int) -> float:
        """Of the last direction at this rank. The j-th new one promises a j-th of the bid."""
        asks, bid = proposals[name].asks, proposals[name].bid
        return asks[rank - 1] if rank <= len(asks) else bid / _MARGIN / (rank - len(asks))

    def spare(ranks: Ranks) -> int:
        return budget - sum(costs[name] * rank for name, rank in ranks.items())

    def without_weakest(ranks: Ranks, floors: Mapping[str, int]) -> Ranks | None:
        donors = [name for name, rank in ranks.items() if rank > floors[name]]
        donor = min(donors, key=lambda name: worth(name, ranks[name]) / costs[name], default=None)
        return None if donor is None else ranks | {donor: ranks[donor] - 1}

    def filled(ranks: Ranks) -> Ranks:
        ranks, room = dict(ranks), spare(ranks)
        for _, name in bids:
            if ranks[name] >= proposals[name].keep and costs[name] <= room:
                ranks[name], room = ranks[name] + 1, room - costs[name]
        return ranks

    def gain(old: Ranks, new: Ranks) -> float:
        added = (worth(name, k + 1) for name in old for k in range(old[name], new[name]))
        lost = (worth(name, k + 1) for name in old for k in range(new[name], old[name]))
        return sum(added) - sum(lost)

    bids = sorted(
        (-worth(name, plan.keep + added + 1) / costs[name], name)
        for name, plan in proposals.items()
        for added in range(len(plan.missing))
    )
    ranks = {name: plan.keep for name, plan in proposals.items()}
    while spare(ranks) < 0 and (fewer := without_weakest(ranks, least)):
        ranks = fewer
    best, reserved = filled(ranks), {name: plan.reserved for name, plan in proposals.items()}
    # Once the directions that go are worth more a parameter than the best bid, no trade can gain.
    while bids and (fewer := without_weakest(ranks, reserved)):
        if gain(fewer, ranks) >= -bids[0][0] * (spare(fewer) - spare(ranks)):
            break
        ranks, trade = fewer, filled(fewer)
        best = trade if gain(best, trade) > 0 else best
    return best
