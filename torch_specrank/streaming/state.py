"""What a stream consists of: its arguments, and the tensors that hold all it has learnt."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal

import torch
from torch import Tensor

from ..operators.columns import varies
from ..operators.precision import double_dtype, is_double
from ..rank.strategy import Method
from ..rules.criterion import Criterion

Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]

# The buffers that all streams of a module share, and the numbers that each has for itself.
_COUNTS = ("samples_seen", "updates_seen", "rows_waiting", "rows_estimated")
_NUMBERS = ("input_eps", "surprise", "has_encoder")
_SHARED = (*_COUNTS, *_NUMBERS, "skipped_share", "column_names", "format_version")
_OWN = (
    *("weight", "squared_weight", "rows_held", "neighbour_correlation", "trace", "floor"),
    *("lost_variance", "current_rank", "rows_renewed", "disputed_since"),
)
_READ_TOGETHER = (*_SHARED[:-2], "width", "current_rank", "rows_held", "weight")


class Options:
    """A module's arguments, which ``AdaptiveRank`` and ``StreamingPCA`` document."""

    num_features: int
    max_rank: int
    half_life: float | None
    criterion: Criterion
    method: Method
    every: int | Literal["manual"] | None
    distributed: bool
    scale: bool
    allow_nan: bool
    skip_invalid: bool
    seed: int
    #: Whether an estimate must find the eigenvectors too.
    needs_components: bool
    fixed_rank: int | None = None
    min_rank = 0
    #: Whether no rule was named, so that a layer behind an encoder may go by its own.
    is_rule_open = False
    whiten = robust = autocorrelated = detect_changes = False

    @property
    def goes_in_steps(self) -> bool:
        """Whether rows are judged by the components, which must then be renewed within a batch."""
        return self.robust or self.autocorrelated or self.detect_changes

    @property
    def decay_rate(self) -> float:
        """A row weighs ``exp(-rate * newer rows)``."""
        return math.log(2) / self.half_life if self.half_life else 0.0


class State:
    """A draft of a module's buffers. Below, ``...`` is ``()``, or ``(num_streams,)``.

    A step never writes into these tensors; it assigns new ones. So a draft costs nothing to make
    or to drop. An update ends by copying its draft into the buffers, and a read doesn't.
    Shapes never change, since DDP copies buffers between workers without checking them.
    """

    # The moments of the rows that have been added.
    running_mean: Tensor  # (..., features)
    weight: Tensor  # (...): the sum of the rows' weights
    squared_weight: Tensor  # the sum of their squares
    rows_held: Tensor  # their number, without those that were left out
    running_cov: Tensor  # only in the full form, which keeps up its lower triangle
    float32_trace: Tensor  # the part of its trace that was multiplied in single precision
    neighbour_correlation: Tensor  # of consecutive rows, beyond chance; for the advice
    running_missing: Tensor  # (..., features): each column's recent share of missing entries
    entries_seen: Tensor  # (..., features): with `allow_nan`, the entries that were present

    # The leading eigenpairs. They are all that a sketch holds, and the full form's last estimate.
    basis: Tensor  # (..., capacity, features): orthonormal rows
    eigenvalues: Tensor  # (..., capacity): descending, and without Bessel's correction
    width: Tensor  # how many of them are in use
    running_var: Tensor  # (..., features)
    trace: Tensor
    floor: Tensor  # an eigenvalue under this is rounding error
    lost_variance: Tensor  # the most that a direction lost before the sketch widened to hold it
    rotation: Tensor  # only with `steady`: from the basis to the components

    # The rank. These counts are floats, since weight averaging rounds integers down.
    current_rank: Tensor
    rows_renewed: Tensor  # `rows_held` when it was last chosen
    disputed_since: Tensor  # `rows_held` when a jump was first proposed, or 0

    # The schedule, and what is known of the batches. A draft may hold a plain number for these.
    queue: Tensor  # (..., slots, features): the rows that wait, less the mean
    rows_waiting: Any
    samples_seen: Any
    updates_seen: Any
    rows_estimated: Any  # `samples_seen` at the last estimate
    surprise: Any  # since then; see `schedule.Schedule`
    input_eps: Any  # of the coarsest dtype that rows came in
    has_encoder: Any  # positive once rows that it scored came from something that trains
    column_names: Tensor  # checksums of a data frame's names
    skipped_share: Any  # of the recent batches; it is not saved
    format_version: Tensor  # on the module's device; the others are wherever float64 is

    # Only with the options of `preprocessing/steps.py`.
    first_row: Tensor  # the number of the first row since the last change
    recent_rows: Tensor  # (..., slots, features), with the newest last
    recent_weights: Tensor
    recent_outliers: Tensor
    rows_recorded: Tensor  # how many of those slots are in use
    residual_scales: Tensor  # (..., features + 2): see `outliers.Screened`
    octaves: Tensor  # (..., 2, octaves, features): see `operators/autocorrelation.py`
    pending_sums: Tensor
    block_sums: Tensor  # (..., blocks, features): the memory, coarsely
    rows_summed: Tensor
    autocorrelation: Tensor  # (..., 2): the fields of an `Autocorrelation`

    # What a draft holds besides the buffers.
    #: The `Spectra` that the ranks were chosen from, until more rows are added.
    spectra: Any = None
    #: The slots of the queue that are to be zeroed. To copy all of it would cost too much.
    emptied = 0
    #: Topics of `warnings.TEXTS`, to be given once the draft is complete.
    warnings: tuple[str, ...] = ()
    _on_host: Mapping[str, tuple[Tensor, Any]] = MappingProxyType({})

    def __init__(self, tensors: dict[str, Any]) -> None:
        if not torch.compiler.is_compiling():
            self.__dict__.update(tensors)
            return
        for name, tensor in tensors.items():  # the compiler can't follow the line above
            setattr(self, name, tensor)

    @property
    def streams(self) -> tuple[int, ...]:
        return tuple(self.weight.shape)

    @property
    def capacity(self) -> int:
        return self.basis.shape[-2]

    @property
    def is_full(self) -> bool:
        return hasattr(self, "running_cov")

    @property
    def is_steady(self) -> bool:
        return hasattr(self, "rotation")

    def copy(self, *without: str) -> "State":
        return State({name: value for name, value in vars(self).items() if name not in without})

    def is_component(self, count: int) -> Tensor:
        """``(..., count)``: whether each of the first directions lies within the rank."""
        return torch.arange(count, device=self.basis.device) + 0.5 < self.current_rank[..., None]

    def units(self, scale: bool, variances: Tensor | None = None) -> Tensor:
        """What each column is divided by: 1, or with ``scale`` its deviation, 0 if constant."""
        variances = self.running_var if variances is None else variances
        if not scale:
            return torch.ones_like(variances)
        deviations, dtype = variances.sqrt(), self.basis.dtype
        is_live = varies(deviations, self.running_mean, dtype) & (variances > least_variance(dtype))
        return deviations * is_live

    def members(self) -> list["State"]:
        """A draft of each stream by itself. :meth:`join` takes their changes over."""
        own = {k: v for k, v in vars(self).items() if isinstance(v, Tensor) and k not in _SHARED}
        shared = {name: getattr(self, name) for name in _SHARED}
        places = range(self.streams[0]) if self.streams else [...]
        return [State(shared | {name: t[at] for name, t in own.items()}) for at in places]

    def join(self, members: list["State"]) -> None:
        for name, first in vars(members[0]).items():
            if isinstance(first, Tensor) and name not in _SHARED and name != "queue":
                parts = [getattr(member, name) for member in members]
                setattr(self, name, torch.stack(parts) if self.streams else first)
        self.warnings += sum((member.warnings for member in members), ())
        self.spectra = None

    def fetch(self, *tensors: Tensor) -> list[Tensor]:
        """Real ``tensors`` on the host. The one wait for a device brings the counts along."""
        if self.weight.is_cpu:
            return list(tensors)
        own = {name: t for name in _READ_TOGETHER if isinstance(t := getattr(self, name), Tensor)}
        sent = [*own.values(), *tensors]
        packed = torch.cat([each.double().flatten() for each in sent]).cpu()
        parts = zip(packed.split([each.numel() for each in sent]), sent, strict=True)
        copies = [part.view(each.shape).to(each.dtype) for part, each in parts]
        self._on_host = {name: (own[name], copies[at].tolist()) for at, name in enumerate(own)}
        return copies[len(own) :]

    def number(self, name: str) -> Any:
        """A small buffer as a number or a list, with no wait if the host has seen it."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        if value.is_cpu:
            return value.tolist()
        if self._on_host.get(name, (None,))[0] is not value:
            self.fetch()
        return self._on_host[name][1]

    def counts(self, name: str) -> list[int]:
        """The whole number that a buffer has for each stream."""
        found = self.number(name)
        return list(map(round, found)) if isinstance(found, list) else [round(found)]

    def assign(self, name: str, numbers: list[Any]) -> None:
        """Set a buffer to a number for each stream, which the host then needn't ask for."""
        old = getattr(self, name)
        is_even = len(set(numbers)) == 1  # a fill makes no copy to the device
        new = torch.full_like(old, numbers[0]) if is_even else old.new_tensor(numbers)
        setattr(self, name, new)
        self._on_host = {**self._on_host, name: (new, numbers if old.ndim else numbers[0])}


def layout(
    streams: tuple[int, ...], features: int, capacity: int, slots: int, dtype: torch.dtype
) -> Layout:
    """The shape and dtype of each saved buffer that every stream has."""
    real, columns = torch.float64, (*streams, features)
    return {
        "basis": ((*streams, capacity, features), dtype),
        "eigenvalues": ((*streams, capacity), real),
        "running_mean": (columns, double_dtype(dtype)),
        **dict.fromkeys(("running_var", "running_missing", "entries_seen"), (columns, real)),
        "width": (streams, torch.int64),
        **dict.fromkeys(_OWN, (streams, real)),
        **dict.fromkeys(_COUNTS, ((), torch.int64)),
        **dict.fromkeys(_NUMBERS, ((), real)),
        "column_names": ((2,), real),
        "queue": ((*streams, slots, features), dtype),
    }


def least_variance(dtype: torch.dtype) -> float:
    """A variance that has decayed under this is zero: to divide by its root would overflow."""
    return 1e-280 if is_double(dtype) else 1e-56


def inverse(units: Tensor) -> Tensor:
    return torch.where(units > 0, 1 / units, 0.0)


def bessel_factor(state: State) -> Tensor:
    """``W² / (W² - Σw²)``, as ``(..., 1)``: from a mean of squares to a sample variance."""
    freedom = state.weight.square() - state.squared_weight
    return torch.where(freedom > 0, state.weight.square() / freedom, 1.0)[..., None]
