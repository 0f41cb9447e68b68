"""How a detector goes on learning: from quiet stretches, and from a change that has lasted.

Stretches begin at fixed rows, so the batches don't matter. What is learnt is chosen by masks, so
the host needn't wait for the device at each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import Range
from .fitting import LEAST_ROWS, Fit
from .gaussian import Gaussian, Leeway, Moments, Rows, doubt_counts
from .limits import limit_of, with_newer
from .state import RECENT, DetectorState, store, stored

STRETCH = 64  # rows that are quiet, or not, together
_QUIET_SHARE = 0.2  # of alarms beyond the false ones
_GLITCH = 30.0  # times the limit: no false alarm, so it is not learnt even in a quiet stretch
_MILD, _BURST = 2.0, 2 * STRETCH  # times the limit, and rows: such an alarm may well be false
_RENEWAL = 0.02  # of the memory, after which the Gaussian and the limit are made again
_ACCEPTED_SHARE = 0.25


class Learner(NamedTuple):
    state: DetectorState
    half_life: float | None
    accept_after: int | None

    def start_from(self, fit: Fit, rows: int) -> None:
        state = self.state
        store(state, fit.leeway)
        state.rows_seen.fill_(STRETCH * math.ceil(rows / STRETCH))
        state.former_mean.fill_(math.inf)
        self._keep(fit.moments, fit.scores)
        self._renew()

    def judge(self, rows: Rows, are_stale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's score over the limit, its blame, and whether it got a change accepted."""
        state, fresh = self.state, rows.values.masked_fill(are_stale, math.nan)
        facts = [state.rows_seen, state.rows_alarmed, state.former_mean[0].isfinite().double()]
        seen, alarmed, has_moved = map(round, torch.stack(facts).tolist())
        waiting = state.recent_rows[-2 * STRETCH :][: STRETCH + seen % STRETCH]
        gaps = doubt_counts(torch.where(torch.cat([waiting, fresh]).isnan(), math.inf, 0.0)).cpu()
        accepted, start, parts = torch.zeros_like(are_stale[:, 0]), 0, []
        while start < len(fresh):
            filled = (seen + start) % STRETCH
            end = min(start + STRETCH - filled, len(fresh))
            scores, blame = stored(state, Gaussian).judge(Rows(*(of[start:end] for of in rows)))
            parts.append((scores / state.limit, blame))
            places = slice(RECENT - STRETCH + filled, RECENT - STRETCH + filled + end - start)
            state.recent_rows[places], state.recent_scores[places] = fresh[start:end], scores
            start = end
            if (seen + end) % STRETCH:
                break
            before, last = gaps[: STRETCH + seen % STRETCH + end].view(-1, STRETCH)[-2:]
            self._learn_if_quiet(before, seen + end)
            if has_moved:
                self._return_if_repaired(last)
            alarmed += STRETCH  # at most, so the device is asked only when it could be due
            due = self.accept_after or math.inf
            if alarmed >= due and (alarmed := round(float(state.rows_alarmed))) >= due:
                self._accept_lasting_change(int(min(max(due, LEAST_ROWS), RECENT)))
                accepted[end - 1 : end], alarmed, has_moved = True, 0, True
            for recent in (state.recent_rows, state.recent_scores):
                recent.copy_(recent.roll(-STRETCH, 0))
        state.rows_seen.add_(len(fresh))
        scores, blame = map(torch.cat, zip(*parts, strict=True))
        return scores, blame, accepted

    def accept(self, values: Tensor, replaces_level: bool = False) -> None:
        """Learn these rows at once. The old ones may be moved to their level, or stay beside it."""
        state, rows = self.state, Rows.of(Range.of(values).tame(values))
        old, leeway, level = stored(state, Moments), stored(state, Leeway), rows.values.nanmean(0)
        moved = old.moved_to(level.where(~level.isnan(), old.mean))
        new = Gaussian.of(moved, leeway).moments_of(rows)
        share = (new.weight * (1 / _ACCEPTED_SHARE - 1) / old.weight).clamp(max=1)
        both = (moved if replaces_level else old).faded(share.where(share > 0, 1.0)).plus(new)
        self._keep(both, Gaussian.of(both, leeway).judge(rows)[0])
        self._renew()
        state.rows_alarmed.zero_()
        state.recent_scores.zero_()

    def _accept_lasting_change(self, count: int) -> None:
        """With both levels in one Gaussian, a later fault of the same columns would pass."""
        self.state.former_mean.copy_(self.state.mean)
        were_judged = self.state.recent_scores[-count:, None] > 0
        self.accept(self.state.recent_rows[-count:].where(were_judged, math.nan), True)

    def _return_if_repaired(self, gaps: Tensor) -> None:
        """Change back to the former level, if the last stretch is quiet only there."""
        state, moments = self.state, stored(self.state, Moments)
        former = stored(state, Gaussian)._replace(mean=state.former_mean)
        scores = former.judge(Rows.of(state.recent_rows[-STRETCH:], counts=gaps))[0]
        is_back = self._are_quiet(scores) & ~self._are_quiet(state.recent_scores[-STRETCH:])
        move = (state.former_mean - state.mean) * (is_back & (scores > 0).all())
        store(state, moments.moved_to(moments.mean + move))
        state.mean.add_(move)
        state.former_mean.sub_(move)

    def _are_quiet(self, scores: Tensor) -> Tensor:
        most = (_QUIET_SHARE + 2 * self.state.false_alarms) * STRETCH
        return (scores > self.state.limit).sum(-1) <= most

    def _learn_if_quiet(self, gaps: Tensor, seen: int) -> None:
        """Learn the stretch before the last, if it and both its neighbours are quiet.

        Its false alarms count for the limit, which would else keep falling. So do short, mild
        bursts, since that is how a real machine's false alarms come.
        """
        state = self.state
        scores = state.recent_scores.view(-1, STRETCH)[-3:]
        alarms, are_quiet = (scores[-1] > state.limit).sum(), self._are_quiet(scores)
        # The first stretch of an alarm counts only from where that began.
        length = torch.where(state.rows_alarmed > 0, STRETCH, alarms) * ~are_quiet[-1]
        are_normal = are_quiet.all() & (scores[1] > 0) & (scores[1] <= _GLITCH * state.limit)
        state.rows_alarmed.add_(length).mul_(~are_normal.any())
        values = state.recent_rows[-2 * STRETCH : -STRETCH].where(are_normal[:, None], math.nan)
        rows = Rows.of(values, counts=gaps)
        new, half_life = stored(state, Gaussian).moments_of(rows), self.half_life or math.inf
        old = stored(state, Moments).faded(0.5 ** (new.weight / half_life))
        are_mild = (scores[1] <= _MILD * state.limit) & (state.rows_alarmed <= _BURST)
        self._keep(old.plus(new), scores[1] * (are_normal | are_mild))
        memory = min(seen, half_life / math.log(2))
        if seen // STRETCH % max(int(_RENEWAL * memory / STRETCH), 1) == 0:
            self._renew()

    def _keep(self, moments: Moments, scores: Tensor) -> None:
        store(self.state, moments)
        self.state.normal_scores.copy_(with_newer(self.state.normal_scores, scores))

    def _renew(self) -> None:
        state = self.state
        store(state, Gaussian.of(stored(state, Moments), stored(state, Leeway)))
        state.limit.copy_(limit_of(state.normal_scores, state.false_alarms))
