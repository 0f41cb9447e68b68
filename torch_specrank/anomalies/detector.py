"""A module that raises an alarm on rows that are unlike the normal ones."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..arguments import caller_level, check_half_life, checked_count
from ..operators.precision import compute_dtype, delivered, hosted
from ..streaming.batches import REORDERED, checksums, is_reordered
from ..streaming.preprocessing.missing import with_nan
from ..streaming.stateful import is_recomputation, outside_graphs
from . import fitting
from .columns import on_normal_scale
from .gaussian import Gaussian, Rows
from .learning import Learner
from .readings import Habits, Trail, assess
from .state import DetectorState, store, stored

_STUCK_SCORE, _LARGEST = 2.0, 1e30
_PIECE_ENTRIES = 2**20


class Alarms(NamedTuple):
    """What an :class:`AnomalyDetector` makes of rows ``(..., num_features)``.

    Attributes:
        alarm: ``(...)``, whether the score is over 1.
        score: ``(...)``, in times the limit.
        contributions: ``(..., num_features)``. They add up to the score, and are largest for the
            columns to blame.
    """

    alarm: Tensor
    score: Tensor
    contributions: Tensor


class Report(NamedTuple):
    """:class:`.Alarms`, and what else the detector has noticed.

    Attributes:
        alarm: as there.
        score: as there.
        contributions: as there.
        stuck: ``(..., num_features)``, the sensors that have stopped moving; all, if the feed is
            frozen.
        accepted: ``(...)``, the rows after which a lasting change became normal.
    """

    alarm: Tensor
    score: Tensor
    contributions: Tensor
    stuck: Tensor
    accepted: Tensor


class AnomalyDetector(DetectorState):
    """Learns what normal rows are like, and raises an alarm on others. It needs no rank.

    Rows come in their order, in any units, and with NaN for what is missing. Each is scored by its
    Mahalanobis distance from the normal ones. In training mode the detector goes on learning, from
    quiet stretches.

    Args:
        num_features: the width of a row.
        false_alarms: the share of normal rows that may raise an alarm.
        lags: judge each row together with so many before it, which carry over from call to call,
            in eval mode too. With ``"auto"``, ``fit`` takes up to 2 if the rows have dynamics.
            The default is ``"auto"`` with a ``half_life``, and 0 without.
        half_life: in rows that are learnt. ``None`` never forgets.
        accept_after: the rows of alarm after which a lasting change is normal, in training mode.
            ``forward`` then warns. ``None`` is never.
        device: of the module.

    Raises:
        ValueError: if an argument is out of range.

    References:
        The blame is that of Alcala and Qin (2009), and the limit follows the tail of the scores as
        in Dekkers, Einmahl and de Haan (1989).

    Example:
        >>> mixing = torch.randn(3, 12)
        >>> rows = torch.randn(1001, 3) @ mixing + 0.1 * torch.randn(1001, 12)
        >>> detector = sr.AnomalyDetector(12).fit(rows[:1000])
        >>> rows[1000, 7] += 2
        >>> found = detector(rows[1000])
        >>> bool(found.alarm), int(found.contributions.argmax())
        (True, 7)
    """

    def __init__(
        self,
        num_features: int,
        *,
        false_alarms: float = 0.01,
        lags: int | Literal["auto"] | None = None,
        half_life: float | None = None,
        accept_after: int | None = 1000,
        device: torch.device | str | None = None,
    ) -> None:
        features = checked_count("num_features", num_features)
        if not 0 < false_alarms < 0.5:
            raise ValueError(
                f"false_alarms is a share under 0.5, such as 0.01, not {false_alarms}."
            )
        check_half_life(half_life)
        given_lags = None if lags == "auto" else checked_count("lags", lags, 0)
        super().__init__(features, given_lags or 0, false_alarms, device)
        self.half_life, self.accept_after = half_life, checked_count("accept_after", accept_after)
        self._given_lags = given_lags
        self._finds_lags = lags == "auto" or (lags is None and half_life is not None)

    @torch.no_grad()
    def fit(self, rows: Any) -> "AnomalyDetector":
        """Start again from normal rows.

        Args:
            rows: ``(..., num_features)``, in their order. Hundreds are better than a few.

        Returns:
            The module.

        Raises:
            ValueError: if they are too few, have another width, hold infinity, or leave a column
                without any value.
        """
        given = self._enough(self._checked(with_nan(rows), None, is_first=True))
        if empty := given.isnan().all(0).nonzero()[:, 0].tolist():
            raise ValueError(f"Column {empty[0]} has no value in the normal rows; leave it out.")
        lags = fitting.lags_for(given, None if self._finds_lags else self._given_lags or 0)
        found = fitting.fit(given, lags, len(self.normal_scores))
        self._make_room(lags)
        self.reset()
        self.knees.copy_(found.knees)
        self.origin.copy_(found.origin)
        self._learner().start_from(found, len(given))
        # What comes next need not follow the normal rows.
        self.earlier.fill_(math.nan)
        store(self, found.habits, Trail.empty(found.origin))
        self.column_names.copy_(self.column_names.new_tensor(checksums(rows) or (0, 0)))
        return self

    @outside_graphs
    def forward(self, rows: Any) -> Alarms:
        """Judge rows, and in training mode learn from the quiet ones.

        Args:
            rows: ``(..., num_features)``, in their order.

        Returns:
            Their :class:`.Alarms`.

        Raises:
            ValueError: before :meth:`fit`; or if the rows have another width, order of named
                columns or device, or hold infinity.
        """
        *alarms, _, accepted = self.report(rows)
        if self.training and accepted.any():
            warnings.warn(
                f"An alarm has lasted {self.accept_after:,} rows, so the change is accepted as "
                "normal. report(rows) tells at which row; accept_after=None never accepts one.",
                stacklevel=caller_level(),
            )
        return Alarms(*alarms)

    @outside_graphs
    @torch.no_grad()
    def report(self, rows: Any) -> Report:
        """As :meth:`forward`, with more results and without its warning.

        Args:
            rows: ``(..., num_features)``, in their order.

        Returns:
            Their :class:`.Report`.

        Raises:
            ValueError: before :meth:`fit`; or if the rows have another width, order of named
                columns or device, or hold infinity.
        """
        given = with_nan(rows)
        flat = self._checked(given, checksums(rows))
        learns = self.training and not is_recomputation()
        pieces = flat.split(max(_PIECE_ENTRIES // len(self.precision), 1))
        parts = [self._watch(piece.double(), learns) for piece in pieces if len(piece)]
        nothing = flat.double()[:0], flat[:0].bool(), flat[:0, 0].bool()
        contributions, stuck, accepted = map(torch.cat, zip(nothing, *parts, strict=True))
        dtype, shape = compute_dtype(given.dtype), given.shape[:-1]
        score, contributions, stuck, accepted = (
            delivered(each, given.device).view((*shape, *each.shape[1:]))
            for each in (contributions.sum(-1).to(dtype), contributions.to(dtype), stuck, accepted)
        )
        return Report(score > 1, score, contributions, stuck, accepted)

    @torch.no_grad()
    def accept(self, rows: Any) -> None:
        """Take ``rows`` for normal too, beside the old state: a new mode, or a harmless change.

        They weigh at least a quarter of all that has been learnt. To forget the rest, use ``fit``.

        Args:
            rows: ``(..., num_features)``, in their order.

        Raises:
            ValueError: as :meth:`forward` does, or if the rows are too few.
        """
        given = self._enough(self._checked(with_nan(rows), checksums(rows)))
        given = on_normal_scale(given.double(), self.knees)[0] - self.origin
        self._learner().accept(fitting.lagged(given[self.lags :], given[: self.lags]))

    def extra_repr(self) -> str:
        """The arguments that ``print`` shows."""
        rest = f"lags={self.lags}, half_life={self.half_life}, accept_after={self.accept_after}"
        return f"{self.num_features}, false_alarms={self.false_alarms}, {rest}"

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        if self._given_lags is None and "earlier" in state:
            self._make_room(len(state["earlier"]))

    def _learner(self) -> Learner:
        return Learner(self, self.half_life, self.accept_after)

    def _checked(self, rows: Tensor, names: Any, is_first: bool = False) -> Tensor:
        given = hosted(rows.detach()).to_dense()
        if not (is_first or self.weight):
            raise ValueError("The detector knows no normal rows yet; call fit(rows) first.")
        if given.shape[-1:] != (self.num_features,) or given.is_complex():
            expected = f"real rows of shape (..., {self.num_features})"
            raise ValueError(f"Expected {expected}, but got {given.dtype} {tuple(given.shape)}.")
        if names is not None and is_reordered(names, self.column_names.tolist()):
            raise ValueError(REORDERED)
        if given.device != self.origin.device:
            places = f"on {given.device} and the module on {self.origin.device}"
            raise ValueError(f"The rows are {places}; move one with .to().")
        given = given if given.is_floating_point() else given.double()
        if (given.abs() > min(torch.finfo(given.dtype).max, 1e100)).any():
            raise ValueError("The rows hold infinity; make it NaN if the value is missing.")
        return given.reshape(-1, self.num_features)

    def _enough(self, rows: Tensor) -> Tensor:
        if len(rows) < (least := fitting.LEAST_ROWS + self.lags):
            raise ValueError(f"{len(rows)} rows are too few; give {least}, or better hundreds.")
        return rows

    def _watch(self, given: Tensor, learns: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The contributions, what is stuck, and where a change was accepted."""
        readings, trail = assess(given, stored(self, Trail), stored(self, Habits))
        values, slopes = on_normal_scale(given, self.knees)
        values = (values - self.origin).masked_fill_(readings.are_stuck, math.nan)
        doubts = (readings.doubts * slopes.square()).nan_to_num_(0.0)
        rows = Rows.of(
            fitting.lagged(values, self.earlier),
            fitting.lagged(doubts, self.earlier_doubts),
        )
        if learns:
            are_stale = readings.are_stale.repeat(1, self.lags + 1)
            scores, blame, accepted = self._learner().judge(rows, are_stale)
        else:
            scores, blame = stored(self, Gaussian).judge(rows)
            scores, accepted = scores / self.limit, torch.zeros_like(readings.are_stuck[:, 0])
        store(self, trail)
        for kept, new in ((self.earlier, values), (self.earlier_doubts, doubts)):
            kept.copy_(torch.cat([kept, new])[len(new) :])
        blame = blame.view(len(given), -1, self.num_features).sum(1).clamp(0, 1e300)
        blame = blame.where(values.isnan(), blame + 1e-300)  # a row at the very mean has none
        shares, stuck = (
            (each / each.sum(-1, keepdim=True)).nan_to_num(0.0)
            for each in (blame, readings.are_stuck.double())
        )
        scores = scores.clamp_max(_LARGEST) * ~values.isnan().all(-1)
        return shares * scores[:, None] + _STUCK_SCORE * stuck, readings.are_stuck, accepted
