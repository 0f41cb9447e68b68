"""The buffers of a running covariance: their shapes, and reading and writing them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..rank.result import RankEstimate
from ..rank.svd import fix_signs
from .covariance.full import Sums
from .covariance.sketch.increment import Weights
from .covariance.sketch.spectrum import Sketch, column_units
from .covariance.sketch.width import CHEAP_WIDTH, width_for
from .missing import Imputer
from .state import Stateful

_COLUMNS = ("running_mean", "running_var", "running_missing")
_NUMBERS = ("trace", "lost_variance", "weight", "squared_weight")
_SUMS = ("scatter", "running_mean", "weight", "squared_weight", "samples_seen", "updates_seen")
_COUNTS = ("samples_seen", "width", "current_rank", "updates_seen", "rows_estimated")


class Reading(NamedTuple):
    sketch: Sketch
    rank: int
    updates: int
    #: Whether the last estimate has seen every row.
    is_fresh: bool
    others: list[float]


@dataclass
class Notes:
    """What the host remembers. Setting a module's own attribute costs as much as a small update."""

    #: At least ``updates_seen``, and known without asking the device.
    updates: int = 0
    last_run: RankEstimate | None = None
    warnings: set[type[Warning]] = field(default_factory=set)


class RunningCovariance(Stateful):
    """In the full form, the sketch's buffers hold what the last estimate found."""

    FORMAT_VERSION = 2

    running_mean: Tensor
    running_var: Tensor
    running_missing: Tensor  # each column's recent share of missing entries
    scatter: Tensor  # in the full form only
    basis: Tensor
    eigenvalues: Tensor
    trace: Tensor
    lost_variance: Tensor
    weight: Tensor
    squared_weight: Tensor
    samples_seen: Tensor
    width: Tensor
    current_rank: Tensor
    updates_seen: Tensor
    rows_estimated: Tensor
    valid_share: Tensor  # of the recent batches; it is not saved

    def __init__(
        self,
        num_features: int,
        max_rank: int,
        covariance: str,
        scale: bool,
        device: torch.device | str | None,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(device)
        self.num_features, self.covariance, self.scale = num_features, covariance, scale
        # Shapes never change, since DDP copies buffers between workers without checking them.
        few = num_features <= CHEAP_WIDTH
        capacity = num_features if few else min(num_features, width_for(max_rank))
        self.add_state("basis", (capacity, num_features), dtype)
        self._add_missing_buffers()
        self._notes = Notes()

    def reset(self) -> None:
        """Forget every row."""
        for name, buffer in self.named_buffers():
            if name != "format_version":
                buffer.fill_(name == "valid_share")
        self._notes = Notes()

    def _add_missing_buffers(self) -> None:
        shapes = dict.fromkeys(_COLUMNS, self.basis.shape[1:])
        shapes["eigenvalues"] = self.basis.shape[:1]
        shapes |= dict.fromkeys((*_NUMBERS, *_COUNTS), torch.Size())
        if self.covariance == "full":
            shapes["scatter"] = torch.Size([self.num_features] * 2)
        for name, shape in shapes.items():
            if name not in self._buffers:
                dtype = torch.int64 if name in _COUNTS else torch.float64
                self.add_state(name, shape, dtype)
        self.add_state("valid_share", (), torch.float64, persistent=False)
        self.valid_share.fill_(1)

    @property
    def _sums(self) -> Sums:
        return Sums._make(map(self._buffers.get, _SUMS))

    def _units(self) -> Tensor:
        return column_units(self.running_var, self.running_mean, self.basis.dtype, self.scale)

    def _imputer(self, mean: Tensor) -> Imputer:
        samples = self.weight.square() / self.squared_weight.clamp_min(1e-300)
        spectrum = (self.eigenvalues, self.trace, self.width, self.current_rank, samples)
        return Imputer.of(self.basis, *spectrum, mean, self._units())

    def _read(self, *others: Tensor) -> Reading:
        """Every number that the host needs, and any ``others``, in one transfer."""
        mean, counts = self.running_mean, torch.stack([getattr(self, name) for name in _COUNTS])
        numbers = [self.weight, self.squared_weight, mean @ mean / self.trace, *others]
        packed = torch.cat([counts, torch.stack(numbers)]).tolist()
        rows, width, rank, updates, estimated = map(int, packed[: len(_COUNTS)])
        total, squares, offset_share, *rest = packed[len(_COUNTS) :]
        basis, values = self.basis[:width], self.eigenvalues[:width]
        weights = Weights(total, squares, rows)
        columns = (mean, self.running_var, self.scale, offset_share)
        sketch = Sketch(basis, values, self.trace, weights, self.lost_variance, *columns)
        return Reading(sketch, rank, updates, rows == estimated, rest)

    def _write(self, sketch: Sketch, rank: int, shown: int) -> None:
        """Of the ``rank`` components, the first ``shown`` keep their signs."""
        width = len(sketch.values)
        shown = min(shown, rank, width)
        signs = torch.linalg.vecdot(sketch.basis[:shown], self.basis[:shown])[:, None]
        self.basis[:width], self.eigenvalues[:width] = sketch.basis, sketch.values
        self.basis[:shown].mul_(torch.ones_like(signs).copysign_(signs))
        if (new := self.basis[shown : max(rank, 1)]).numel():  # AdaptivePCA shows one at rank 0
            new.mul_(fix_signs(new))
        self.eigenvalues[width:].zero_()  # the basis beyond the width is never used
        self.running_mean.copy_(sketch.mean)
        self.running_var.copy_(sketch.variances)
        self.trace.copy_(sketch.trace)
        self.lost_variance.copy_(sketch.lost)
        self.weight.fill_(sketch.weights.total)
        self.squared_weight.fill_(sketch.weights.squares)
        self.samples_seen.fill_(sketch.weights.rows)
        self.width.fill_(width)
        self.current_rank.fill_(rank)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._notes.last_run = None
        return super()._apply(fn, recurse)

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        self._notes = Notes(int(state["updates_seen"]) if "updates_seen" in state else 0)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        return state | {"_notes": replace(self._notes, last_run=None, warnings=set())}
