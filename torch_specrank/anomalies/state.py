"""All that a detector knows, as buffers."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

from ..arguments import host_memory
from ..operators.precision import float64_device
from ..streaming.stateful import Stateful
from .gaussian import Gaussian, Leeway, Moments
from .limits import kept_scores
from .readings import Habits, Trail

RECENT = 512  # rows that are kept, to learn a lasting change from
_MATRICES = 6  # of the full width, that a fit holds at the least

Part = TypeVar("Part", Gaussian, Habits, Leeway, Moments, Trail)


class DetectorState(Stateful):
    """The fields of each :data:`Part` are buffers too. Rows are kept less the ``origin``."""

    FORMAT_VERSION = 2

    #: Of `columns.on_normal_scale`.
    knees: Tensor
    origin: Tensor
    weight: Tensor
    mean: Tensor
    precision: Tensor
    #: The latest normal rows' scores, from before they were learnt.
    normal_scores: Tensor
    limit: Tensor
    #: The last ``lags`` rows, and their `Readings.doubts`.
    earlier: Tensor
    earlier_doubts: Tensor
    #: Stretches, oldest first. The last one is being filled.
    recent_rows: Tensor
    recent_scores: Tensor
    #: Those of ``fit`` too, in whole stretches.
    rows_seen: Tensor
    #: The length of the stretches that weren't quiet, since one was last learnt.
    rows_alarmed: Tensor
    #: The level before the last lasting change; infinite if there was none.
    former_mean: Tensor
    column_names: Tensor

    def __init__(
        self, features: int, lags: int, false_alarms: float, device: torch.device | str | None
    ) -> None:
        super().__init__(device)
        if (needed := 8 * _MATRICES * (features * (lags + 1)) ** 2) > host_memory():
            raise ValueError(
                f"{features:,} columns with {lags:,} lags need {needed / 2**30:,.0f} GiB, more "
                "than there is; take fewer lags, such as 2, or fewer columns."
            )
        self.num_features, self.false_alarms = features, false_alarms
        numbers = "weight squared_weight usual ridge limit rows_seen rows_alarmed"
        vectors = "knees origin noise coarsest_digits usual_digits last_values last_digits"
        shapes = {
            **dict.fromkeys(numbers.split(), ()),
            **dict.fromkeys(vectors.split(), (features,)),
            **dict.fromkeys(("longest_runs", "runs"), (features + 1,)),
            "drift": (features, features),
            "normal_scores": (kept_scores(false_alarms),),
            "recent_scores": (RECENT,),
            "column_names": (2,),
        }
        self._add(shapes)
        self._make_room(lags)

    @property
    def lags(self) -> int:
        """The earlier rows that each is judged with."""
        return len(self.earlier)

    def _make_room(self, lags: int) -> None:
        width = self.num_features * (lags + 1)
        shapes = {
            **dict.fromkeys(("sums", "mean", "former_mean"), (width,)),
            **dict.fromkeys(("products", "precision"), (width, width)),
            **dict.fromkeys(("earlier", "earlier_doubts"), (lags, self.num_features)),
            "recent_rows": (RECENT, width),
        }
        if not hasattr(self, "earlier") or lags != self.lags:
            self._add(shapes)

    def _add(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            self.add_state(name, shape, torch.float64)

    def _home(self, device: torch.device, dtype: torch.dtype) -> torch.device:
        return float64_device(device)


def stored(state: DetectorState, kind: type[Part]) -> Part:
    return kind(*(getattr(state, name) for name in kind._fields))


def store(state: DetectorState, *parts: Gaussian | Habits | Leeway | Moments | Trail) -> None:
    for part in parts:
        for name, value in part._asdict().items():
            getattr(state, name).copy_(value)
