"""A stream's buffers as a module: making, resetting, moving, saving and loading them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..operators.precision import delivered, float64_device, full_precision
from .buffers import Buffers, Layout, Status
from .casts import Originals
from .conversion import converted
from .notes import Notes
from .notices import Notices
from .options import Options
from .state import Stateful, outside_graphs
from .stream import Stream


class RunningCovariance(Stateful, Options):
    """``buffers.py`` says what each buffer holds, and ``intake.py`` is where a batch starts."""

    FORMAT_VERSION = 3

    covariance: str
    basis: Tensor
    eigenvalues: Tensor
    running_mean: Tensor
    running_var: Tensor
    trace: Tensor
    weight: Tensor
    width: Tensor
    samples_seen: Tensor
    column_names: Tensor

    def __init__(self, layout: Layout, device: torch.device | str | None) -> None:
        super().__init__(device)
        self.add_state("skipped_share", (), torch.float64, persistent=False)
        self.notices = Notices()
        self._add_states(layout)

    def reset(self) -> None:
        """Forget every row."""
        self._view()
        super().reset()
        self.notices.given.clear()
        self._start_notes(Status.empty(tuple(self.weight.shape)))

    def train(self, mode: bool = True) -> Any:
        if not mode:
            self._freeze()
        return super().train(mode)

    def _add_states(self, layout: Layout) -> None:
        """Further buffers of a stream that has seen nothing."""
        for name, (shape, dtype) in layout.items():
            self.add_state(name, shape, dtype)
        if layout:
            self._start_notes(Status.empty(tuple(self.weight.shape)))

    def _freeze(self) -> None:
        """An eval forward never estimates, so the rows that it would miss are taken in before."""
        if self._notes.is_stale and not self.basis.is_meta:
            status = self._read(Stream.read)
            if status.rows and not status.estimated:
                self._read(Stream.read, True)
            self._notes.is_stale = False

    def _home(self, device: torch.device, dtype: torch.dtype) -> torch.device:
        """Every update needs float64, so all of a stream lies where that is."""
        return float64_device(device)

    def _delivered(self, result: Tensor) -> Tensor:
        return delivered(result, self.format_version.device)

    def _view(self) -> Buffers:
        tensors: dict[str, Any] = self._buffers
        if tensors["weight"].dtype != torch.float64:
            self._originals.restore(tensors)
        return Buffers(tensors)

    def _stream(self) -> Stream:
        return Stream(self._view(), self, self.covariance, self._notes, self.notices)

    @outside_graphs
    def _read(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """``work(stream, *arguments)``, which may write to the buffers even inside ``vmap``."""
        stream = self._stream()
        with torch._C._DisableFuncTorch(), full_precision(stream.buffers.basis.device):
            return work(stream, *arguments)

    def _start_notes(self, expected: Status | None) -> None:
        is_empty = expected is not None and not expected.rows
        self._notes = Notes(expected, is_stale=not is_empty)
        self._originals = Originals(self._buffers)  # type: ignore[arg-type]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        buffers, notes = self._view(), self._notes
        expected = Status.of(buffers)[0] if buffers.basis.is_cpu else notes.expected
        super()._apply(fn, recurse)
        self._start_notes(expected)
        self._notes.is_stale, self._notes.has_read = notes.is_stale, notes.has_read
        return self

    def _replicate_for_data_parallel(self) -> Any:
        replica = super()._replicate_for_data_parallel()  # type: ignore[no-untyped-call]
        replica._notes = Notes()  # each runs in a thread of its own
        return replica

    def _save_to_state_dict(self, *args: Any) -> None:
        self._view()
        super()._save_to_state_dict(*args)

    def _fitting(self, state: dict[str, Tensor]) -> Mapping[str, Tensor]:
        return converted(state, vars(self._view()), self)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        *_, missing, _, errors = args
        problems = len(missing) + len(errors)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.add_state("skipped_share", (), torch.float64, self.basis.device, persistent=False)
        is_whole = problems == len(missing) + len(errors) and not self.basis.is_meta
        self._start_notes(Status.of(self._view())[0] if is_whole else None)
        if is_whole and not self.training:
            self._freeze()

    def __getstate__(self) -> dict[str, Any]:
        self._view()
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        del state["_notes"], state["_originals"]
        return state | {"notices": replace(self.notices, given=set())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_notes(None)
