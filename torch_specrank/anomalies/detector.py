"""A module that raises an alarm on rows that are unlike the normal ones."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import check_half_life, checked_count
from ..operators.precision import compute_dtype, delivered, float64_device, hosted
from ..streaming.batches import REORDERED, checksums, is_reordered
from ..streaming.preprocessing.missing import with_nan
from ..streaming.stateful import Stateful, is_recomputation, outside_graphs
from . import fitting
from .gaussian import Gaussian, Moments
from .limits import kept_scores, limit_of

_STRETCH = 32  # rows that are quiet, or not, together
_QUIET_SHARE = 0.2  # of alarms beyond the false ones
_GLITCH = 3.0  # times the limit: no false alarm, so it is not learnt even in a quiet stretch
_RENEWAL = 0.02  # of the weight that is new when the model is made again
_ACCEPTED_SHARE = 0.25
_LARGEST = 1e30
_PIECE_ENTRIES = 2**20

Judged = tuple[Tensor, Tensor]  # scores, and contributions


class Alarms(NamedTuple):
    alarm: Tensor
    score: Tensor
    contributions: Tensor


class AnomalyDetector(Stateful):
    """Learns what normal rows are like, and raises an alarm on others. It needs no rank.

    ``forward`` takes rows ``(..., num_features)``, in any units and with NaN for what is missing.
    It returns, by name, ``alarm`` ``(...)``; ``score``, which is over 1 at an alarm; and
    ``contributions`` ``(..., num_features)``, which add up to the score and are largest for the
    columns to blame. In training mode it goes on learning, from quiet stretches only.

    Args:
        num_features: the width of a row.
        false_alarms: the share of normal rows that may raise an alarm.
        lags: judge each row together with so many before it, which shows faults in the dynamics.
            Those rows carry over from call to call, in eval mode too.
        half_life: in rows that are learnt. ``None`` never forgets.
        device: of the module.

    Example:
        >>> mixing = torch.randn(3, 12)
        >>> rows = torch.randn(1001, 3) @ mixing + 0.1 * torch.randn(1001, 12)
        >>> detector = sr.AnomalyDetector(12).fit(rows[:1000])
        >>> rows[1000, 7] += 2
        >>> found = detector(rows[1000])
        >>> bool(found.alarm), int(found.contributions.argmax())
        (True, 7)
    """

    # What has been learnt, less the `origin`: see `Moments` and `fitting.Fit`.
    origin: Tensor
    least_units: Tensor
    weight: Tensor
    drift: Tensor
    ridge: Tensor
    precision: Tensor
    #: The share of the weight that has come since the `Gaussian` was made.
    news: Tensor
    #: A ring of the normal rows' scores, from before they were learnt; and how many it was given.
    normal_scores: Tensor
    scores_kept: Tensor
    limit: Tensor
    #: The last ``lags`` rows.
    earlier: Tensor
    #: The last three stretches' scores, oldest first, and the last two's rows.
    waiting_scores: Tensor
    waiting_rows: Tensor
    rows_watched: Tensor
    column_names: Tensor

    def __init__(
        self,
        num_features: int,
        *,
        false_alarms: float = 0.01,
        lags: int = 0,
        half_life: float | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(device)
        self.num_features = features = checked_count("num_features", num_features)
        self.lags = checked_count("lags", lags, 0)
        if not 0 < false_alarms < 0.5:
            raise ValueError(
                f"false_alarms is a share under 0.5, such as 0.01, not {false_alarms}."
            )
        check_half_life(half_life)
        self.false_alarms, self.half_life = false_alarms, half_life
        width = features * (self.lags + 1)
        numbers = "weight squared_weight usual ridge news scores_kept limit rows_watched"
        shapes = {
            **dict.fromkeys(numbers.split(), ()),
            **dict.fromkeys(("origin", "least_units"), (features,)),
            "drift": (features, features),
            **dict.fromkeys(("sums", "mean"), (width,)),
            **dict.fromkeys(("products", "precision"), (width, width)),
            "normal_scores": (kept_scores(false_alarms),),
            "earlier": (self.lags, features),
            "waiting_scores": (3, _STRETCH),
            "waiting_rows": (2, _STRETCH, width),
            "column_names": (2,),
        }
        for name, shape in shapes.items():
            self.add_state(name, shape, torch.float64)

    @torch.no_grad()
    def fit(self, rows: Any) -> "AnomalyDetector":
        """Start again from normal ``rows``, in their order, and return the module."""
        given = self._enough(self._checked(with_nan(rows), None, is_first=True))
        if empty := given.isnan().all(0).nonzero()[:, 0].tolist():
            raise ValueError(f"Column {empty[0]} has no value in the normal rows; leave it out.")
        found = fitting.fit(given, self.lags, len(self.normal_scores))
        self.reset()
        for name in ("origin", "least_units", "drift", "ridge"):
            getattr(self, name)[...] = getattr(found, name)
        self._store(found.moments)
        self._keep(found.scores)
        self._renew()
        self.earlier.fill_(math.nan)  # what comes next need not follow the normal rows
        self.column_names.copy_(self.column_names.new_tensor(checksums(rows) or (0, 0)))
        return self

    @outside_graphs
    @torch.no_grad()
    def forward(self, rows: Any) -> Alarms:
        given = with_nan(rows)
        flat = self._checked(given, checksums(rows))
        learns, parts, start = self.training and not is_recomputation(), list[Judged](), 0
        while start < len(flat) or not parts:
            room = _STRETCH - round(float(self.rows_watched)) % _STRETCH
            piece = flat[
                start : start + (room if learns else _PIECE_ENTRIES // len(self.precision))
            ]
            parts.append(self._watch(piece - self.origin, learns))
            start += len(piece)
        dtype = compute_dtype(given.dtype)
        score, contributions = (
            delivered(torch.cat(each).to(dtype), given.device) for each in zip(*parts, strict=True)
        )
        score = score.view(given.shape[:-1])
        return Alarms(score > 1, score, contributions.view(given.shape))

    @torch.no_grad()
    def accept(self, rows: Any) -> None:
        """Take ``rows`` for normal too, such as those after a lasting change that is no fault.

        They weigh at least a quarter of all that has been learnt. To forget the rest, use ``fit``.
        """
        given = self._enough(self._checked(with_nan(rows), checksums(rows))) - self.origin
        rows = fitting.lagged(given[self.lags :], given[: self.lags])
        new = fitting.moments_with_missing(rows, self._gaussian())
        share = min(len(rows) * (1 / _ACCEPTED_SHARE - 1) / float(self.weight), 1.0)
        self._store(self._moments().faded(share).plus(new))
        self._renew()

    def extra_repr(self) -> str:
        rest = f"lags={self.lags}, half_life={self.half_life}"
        return f"{self.num_features}, false_alarms={self.false_alarms}, {rest}"

    def _home(self, device: torch.device, dtype: torch.dtype) -> torch.device:
        return float64_device(device)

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
        if given.isinf().any() or (given.dtype == torch.float64 and (given.abs() > 1e100).any()):
            raise ValueError("The rows hold infinity; make it NaN if the value is missing.")
        return given.reshape(-1, self.num_features)

    def _enough(self, rows: Tensor) -> Tensor:
        if len(rows) < (least := fitting.LEAST_ROWS + self.lags):
            raise ValueError(f"{len(rows)} rows are too few; give {least}, or better hundreds.")
        return rows

    def _watch(self, rows: Tensor, learns: bool) -> Judged:
        """Of rows that lie within one stretch if it ``learns``."""
        joined = fitting.lagged(rows, self.earlier)
        scores, blame = self._gaussian().judge(joined)
        self.earlier.copy_(torch.cat([self.earlier, rows])[len(rows) :])
        blame = blame.view(len(rows), self.lags + 1, self.num_features).sum(1)
        relative = (scores / self.limit).clamp_max(_LARGEST)
        contributions = (blame / blame.sum(-1, keepdim=True)).nan_to_num(0.0) * relative[:, None]
        if learns and len(rows):
            start = round(float(self.rows_watched)) % _STRETCH
            self.waiting_rows[-1, start : start + len(rows)] = joined
            self.waiting_scores[-1, start : start + len(rows)] = scores
            self.rows_watched.add_(len(rows))
            if start + len(rows) == _STRETCH:
                self._close_stretch()
        return relative, contributions

    def _close_stretch(self) -> None:
        """Learn the stretch before this one if both are quiet, and the one before that was too.

        Its false alarms are learnt with it, or else the limit would keep falling.
        """
        shares = (self.waiting_scores > self.limit).double().mean(-1)
        if self.rows_watched > _STRETCH and shares.max() <= _QUIET_SHARE + 2 * self.false_alarms:
            rows, scores = self.waiting_rows[0], self.waiting_scores[1]
            is_normal = (scores <= _GLITCH * self.limit) & ~rows.isnan().all(-1)
            self._learn(rows[is_normal], scores[is_normal])
        for waiting in (self.waiting_rows, self.waiting_scores):
            waiting.copy_(waiting.roll(-1, 0))

    def _learn(self, rows: Tensor, scores: Tensor) -> None:
        share = 0.5 ** (len(rows) / self.half_life) if self.half_life else 1.0
        new = fitting.moments_with_missing(rows, self._gaussian())
        self._store(self._moments().faded(share).plus(new))
        self._keep(scores)
        if self.news.add_(len(rows) / self.weight) >= _RENEWAL:
            self._renew()

    def _keep(self, scores: Tensor) -> None:
        slots = torch.arange(len(scores), device=scores.device) + round(float(self.scores_kept))
        self.normal_scores[slots % len(self.normal_scores)] = scores
        self.scores_kept.add_(len(scores))

    def _renew(self) -> None:
        self._store(
            fitting.gaussian_of(self._moments(), self.least_units, self.drift, float(self.ridge))
        )
        scores = self.normal_scores[: round(float(self.scores_kept))]
        self.limit.fill_(limit_of(scores, self.false_alarms))
        self.news.zero_()

    def _moments(self) -> Moments:
        return Moments(*(getattr(self, name) for name in Moments._fields))

    def _gaussian(self) -> Gaussian:
        return Gaussian(*(getattr(self, name) for name in Gaussian._fields))

    def _store(self, fields: Moments | Gaussian) -> None:
        for name, value in fields._asdict().items():
            getattr(self, name).copy_(value)
