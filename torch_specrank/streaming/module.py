"""The home of a stream's state: a module that commits updates, and lends drafts to reads.

An update works on a draft, and copies it into the buffers at the end. A read works on a draft too,
and drops it, so a read is a function of the buffers. A lock keeps other threads from seeing half a
commit.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from multiprocessing.context import get_spawning_popen
from typing import Any, TypeVar
from weakref import WeakSet

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.convert import as_tensor
from ..operators.precision import float64_device, full_precision
from .batches import (
    REORDERED,
    batch_problem,
    checksums,
    is_reordered,
)
from .covariance import full
from .estimation import store, whole_covariance
from .preprocessing.missing import with_nan
from .projection import MODEL
from .schedule import Schedule
from .state import Layout, State
from .stateful import Originals, Stateful, outside_graphs, write_all
from .update import Stream, flush, refresh, skip_warnings, update
from .warnings import StreamWarnings

Result = TypeVar("Result")
_OF_FULL = {"running_cov", "float32_trace"}


class Memo(dict[object, Any]):
    """Results that hold until something writes to the mean, or to the buffer named ``source``."""

    def __init__(self, source: str) -> None:
        self.source = source
        #: What tells those two buffers' contents, and the buffers, so that no others get their ids.
        self.stamp: object = None
        self.sources: object = None


class Cache:
    """What a module keeps beside its buffers. None of it is saved, or changes a result."""

    def __init__(self, buffers: Mapping[str, Any]) -> None:
        self.lock, self.originals = threading.RLock(), Originals(buffers)
        #: The drafts of reads, and what is made from the components.
        self.drafts, self.models = Memo("samples_seen"), Memo("basis")
        #: What a process that is being spawned gets; it must live until that has started.
        self.lent: object = None
        #: What the last training forwards scored with, for activation checkpointing.
        self.forwards: deque[Any] = deque()
        _CACHES.add(self)


# A forked process, such as a DataLoader's worker, must not start amid another thread's commit.
_CACHES: "WeakSet[Cache]" = WeakSet()
_HELD: list[Cache] = []


def _hold_locks() -> None:
    for cache in list(_CACHES):
        cache.lock.acquire()
        _HELD.append(cache)


def _release_locks() -> None:
    while _HELD:
        _HELD.pop().lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_hold_locks, after_in_parent=_release_locks, after_in_child=_release_locks
    )


class RunningCovariance(Stateful, Stream):
    """``state.py`` says what each buffer holds."""

    FORMAT_VERSION = 6

    covariance: str
    warnings: StreamWarnings
    basis: Tensor
    running_mean: Tensor
    running_var: Tensor
    width: Tensor
    samples_seen: Tensor
    column_names: Tensor
    _has_scores = False
    #: In eval mode, if the buffers are behind the rows: the model of all rows. See `_eval_model`.
    _frozen: dict[str, Tensor] | None = None

    def _add_states(self, layout: Layout) -> None:
        for name, (shape, dtype) in layout.items():
            self.add_state(name, shape, dtype)
        self.add_state("skipped_share", (), torch.float64, persistent=False)
        self._cache = Cache(self._buffers)

    def _dtype(self) -> torch.dtype:
        """That of the basis, once any cast behind the module's back has been undone."""
        buffers: dict[str, Any] = self._buffers
        if buffers["weight"].dtype != torch.float64:
            self._cache.originals.restore(buffers)
        return buffers["basis"].dtype  # type: ignore[no-any-return]

    def _draft(self) -> State:
        self._dtype()
        return State(self._buffers)

    @contextmanager
    def _changing(self) -> Iterator[State]:
        """A draft, which is committed unless the block raises."""
        with self._cache.lock, full_precision(self.basis.device):
            yield (state := self._draft())
            self._commit(state)
            self._freeze()

    def _commit(self, state: State) -> None:
        """Write what the draft has changed into the buffers, all of it or none."""
        changes: list[Any] = [
            (buffer, getattr(state, name))
            for name, buffer in self._buffers.items()
            if getattr(state, name) is not buffer
        ]
        if torch.compiler.is_dynamo_compiling():
            for buffer, value in changes:
                buffer.copy_(value)
            return
        changes += [(state.queue[..., : state.emptied, :], 0)] if state.emptied else []
        copies = [change for change in changes if isinstance(change[1], Tensor)]
        write_all(copies, [change for change in changes if not isinstance(change[1], Tensor)])
        self._cache.drafts.clear()  # they are out of date, and may be large
        self._warn(state)  # last, since a warning may have been turned into an error

    @outside_graphs
    def _read(self, work: Callable[[State], Result], needs_estimate: bool = True) -> Result:
        """``work`` on a draft that has every row, and an estimate as new as ``every`` asks for."""
        with self._cache.lock, torch._C._DisableFuncTorch(), full_precision(self.basis.device):
            state = self._cached(self._cache.drafts, self._flushed)
            has_no_model = not self.training and not state.number("rows_estimated")
            if needs_estimate and (self.every in (None, 1) or has_no_model):
                state = self._cached(self._cache.drafts, self._refreshed)
            result = work(state := state.copy())
            state.warnings += skip_warnings(state, self)
        self._warn(state)
        return result

    def _flushed(self) -> State:
        after_blocks: dict[int, State] = self._cached(self._cache.models, dict)  # empty at first
        flush(state := self._draft(), self, after_blocks)
        return state

    def _refreshed(self) -> State:
        refresh(state := self._cached(self._cache.drafts, self._flushed).copy(), self)
        return state

    def _cached(self, results: Memo, make: Callable[..., Result], *arguments: Any) -> Result:
        """``make(*arguments)``, or what that gave since the buffers of ``results`` last changed."""
        buffers: dict[str, Any] = self._buffers
        mean, other = buffers["running_mean"], buffers[results.source]
        # A CUDA graph writes without a trace, and a tensor of inference mode has no version.
        if self.every == "manual" or mean.is_inference():
            return make(*arguments)
        stamp = (id(mean), id(other), mean._version, other._version, mean.dtype)
        if stamp != results.stamp:
            results.clear()
            results.stamp, results.sources = stamp, (mean, other)
        if (key := (make.__name__, *arguments)) not in results:
            with torch.inference_mode(False):
                results[key] = make(*arguments)
        return results[key]  # type: ignore[no-any-return]

    def _warn(self, state: State) -> None:
        for topic in state.warnings:
            self.warnings.give(topic, max_rank=self.max_rank)

    def _checked(self, x: Any) -> tuple[Tensor, str | None]:
        rows = with_nan(x) if self.allow_nan else as_tensor(x)
        names = None if rows is x else checksums(x)
        if names is not None and is_reordered(names, self.column_names.tolist()):
            return rows, REORDERED
        return rows, batch_problem(rows, self._buffers["running_mean"])  # type: ignore[arg-type]

    def _may_wait(self, x: Any) -> bool:
        """Whether a training forward on ``x`` may read from the device."""
        if self.every != "manual" or self.covariance != "full" or self.goes_in_steps:
            return True
        return not isinstance(x, Tensor) or x.layout != torch.strided

    def _learn(self, x: Any, weights: Any, is_scored: bool, may_wait: bool) -> Tensor | None:
        if torch.compiler.is_dynamo_compiling():
            if may_wait:
                return self._learn_outside_graphs(x, weights, is_scored, may_wait)
            return update(self, x, None, is_scored, may_wait=False)
        if torch._C._are_functorch_transforms_active():
            raise RuntimeError("A stream can't learn inside vmap or grad; call eval() on it first.")
        with self._cache.lock:
            rows = update(self, x, weights, is_scored, may_wait)
            if not self.training:
                self._freeze()
        return rows

    _learn_outside_graphs = outside_graphs(_learn)

    def _schedule(self, is_scored: bool) -> Schedule:
        return self._cached(self._cache.models, self._new_schedule, is_scored)

    def _new_schedule(self, is_scored: bool) -> Schedule:
        return Schedule(self._draft(), self, is_scored)

    def reset(self) -> None:
        """Forget every row."""
        with self._cache.lock:
            self._dtype()
            super().reset()
            self.warnings.given.clear()
            self._frozen = None

    def train(self, mode: bool = True) -> Any:
        with self._cache.lock:
            super().train(mode)
            self._freeze()
        return self

    def _freeze(self) -> None:
        """An eval forward can neither wait nor estimate, so its model is made beforehand."""

        def model(state: State) -> dict[str, Tensor] | None:
            if state.basis is self.basis:
                return None
            made_from = {"samples_seen": self.samples_seen, "earlier_mean": self.running_mean}
            tensors = {name: getattr(state, name) for name in MODEL if hasattr(state, name)}
            return {name: tensor.clone() for name, tensor in (tensors | made_from).items()}

        self._cache.models.clear()
        with torch.inference_mode(False):
            is_needed = not self.training and self._has_scores and not self.basis.is_meta
            self._frozen = self._read(model) if is_needed else None

    def _eval_model(self) -> State:
        """The frozen model; or the buffers, if something else has written to them since.

        Weight averaging and ``functional_call`` do that. The device decides, so that it compiles.
        """
        state = self._draft()
        if self._frozen is None:
            return state
        frozen = {name: tensor.to(state.basis.device) for name, tensor in self._frozen.items()}
        is_current = frozen["samples_seen"] == state.samples_seen
        is_current = is_current & (frozen["earlier_mean"] == state.running_mean).all()
        for name in MODEL:
            if name in frozen:
                setattr(state, name, torch.where(is_current, frozen[name], getattr(state, name)))
        return state

    def _home(self, device: torch.device, dtype: torch.dtype) -> torch.device:
        """Every update needs float64, so all of a stream lies where that is."""
        return float64_device(device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        with self._cache.lock:
            was_meta = self._draft().basis.is_meta
            super()._apply(fn, recurse)
            self._renew_cache()
            if not was_meta:
                self._freeze()
        return self

    def _renew_cache(self) -> None:
        """After buffers have been replaced. Other threads may be waiting for the lock."""
        self._cache.originals = Originals(self._buffers)  # type: ignore[arg-type]
        self._cache.drafts.clear()
        self._cache.models.clear()

    def _replicate_for_data_parallel(self) -> Any:
        replica = super()._replicate_for_data_parallel()  # type: ignore[no-untyped-call]
        replica._cache = Cache({})  # each runs in a thread of its own
        return replica

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._dtype()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, buffer in self.named_buffers(recurse=False):
            if buffer.dtype == torch.complex128 and not keep_vars:  # which safetensors lacks
                destination[prefix + name] = torch.view_as_real(buffer.detach())

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self._cache.lock:
            return super().load_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any) -> None:
        with self._cache.lock:
            self._dtype()
            try:
                super()._load_from_state_dict(*args)
            finally:
                self._renew_cache()

    def _load(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        *_, missing, _, errors = args
        problems = len(missing) + len(errors)
        super()._load(state_dict, prefix, *args)
        self.add_state("skipped_share", (), torch.float64, self.basis.device, persistent=False)
        self._frozen = None
        if problems == len(missing) + len(errors):
            self._renew_cache()
            self._freeze()

    def _fitting(self, saved: dict[str, Tensor]) -> Mapping[str, Tensor]:
        """A state of another ``covariance`` or ``every``, or without components, made to fit."""
        own = {name: buffer for name, buffer in self.named_buffers() if name != "skipped_share"}
        for name, tensor in list(saved.items()):
            like = own.get(name, own["basis" if name == "running_cov" else "weight"])
            if like.is_complex() and not tensor.is_complex() and tensor.ndim == like.ndim + 1:
                saved = saved | {name: torch.view_as_complex(tensor.contiguous())}
        shared = own.keys() - {*_OF_FULL, "queue"}
        is_alike = all(name in saved and saved[name].shape == own[name].shape for name in shared)
        if not is_alike or "queue" not in saved or saved["basis"].is_meta:
            return saved
        state = State(saved | {"skipped_share": torch.zeros_like(saved["surprise"])})
        is_other_form = state.is_full != (self.covariance == "full")
        if is_other_form or state.number("rows_waiting") >= own["queue"].shape[-2]:
            flush(state, self)
            state.queue = torch.zeros_like(state.queue)
        state.queue = F.pad(state.queue, (0, 0, 0, own["queue"].shape[-2] - state.queue.shape[-2]))
        lacks_basis = (
            self.needs_components
            and state.number("rows_estimated")
            and not min(state.counts("width"))
        )
        if state.is_full and (is_other_form or lacks_basis) and state.number("samples_seen"):
            store(state, full.all_eigenpairs(state, self, True), state.counts("current_rank"))
        elif is_other_form:
            state.running_cov, state.float32_trace = whole_covariance(state, self)
        draft = {name: getattr(state, name) for name in (saved.keys() - _OF_FULL) | own.keys()}
        numbers = {name: n for name, n in draft.items() if not isinstance(n, Tensor)}
        return draft | {name: torch.full_like(saved[name], n) for name, n in numbers.items()}

    def __getstate__(self) -> dict[str, Any]:
        """With copies of the buffers, which another process would otherwise share."""
        with self._cache.lock, torch.inference_mode(False):
            self._dtype()
            state: dict[str, Any] = super().__getstate__()
            state["_buffers"] = {name: buffer.clone() for name, buffer in self.named_buffers()}
        self._cache.lent = state if get_spawning_popen() else None
        del state["_cache"]
        return state | {"warnings": replace(self.warnings, given=set())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._cache = Cache(self._buffers)


def current_state(stream: RunningCovariance) -> State:
    """For the package's other parts: a draft that is up to date until the next update."""
    return stream._read(lambda state: state)
