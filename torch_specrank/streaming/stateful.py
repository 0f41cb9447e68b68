"""A module whose buffers are statistics: versioned, safe from casts, and loaded whole."""

import inspect
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from itertools import chain, starmap
from typing import Any, ClassVar, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from .. import __version__
from ..arguments import caller_level, check_format
from ..legacy import upgraded
from ..operators.precision import double_dtype, float64_device, is_double

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_RELEASE = "torch_specrank"  # the key of the version that saved a state


def outside_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As ``torch.compiler.disable``, but it doesn't load the compiler, which takes seconds."""
    disabled: Callable[Arguments, Result] = torch._disable_dynamo(function)  # type: ignore[attr-defined]

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        may_compile = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (disabled if may_compile else function)(*args, **kwargs)

    return call


class Stateful(nn.Module):
    """Base of every module that learns from a stream.

    The format lives in the state itself, since a copy of a state dict loses its metadata.
    The release that saved it is only in the metadata, and serves only an error's message.
    """

    FORMAT_VERSION: ClassVar[int] = 1
    format_version: Tensor

    def __init__(self, device: torch.device | str | None = None) -> None:
        super().__init__()
        self.add_state("format_version", (), torch.int64, device)
        self.format_version.fill_(self.FORMAT_VERSION)

    def add_state(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device | str | None = None,
        persistent: bool = True,
    ) -> None:
        """Register a buffer of zeros, or replace one by it."""
        if device is None and "format_version" in self._buffers:
            device = self._home(self.format_version.device, dtype)
        # A tensor made in inference mode could not be updated outside it.
        with torch.inference_mode(False):
            self.register_buffer(name, torch.zeros(shape, dtype=dtype, device=device), persistent)

    def reset(self) -> None:
        """Forget all that has been learnt."""
        for buffer in self.buffers(recurse=False):
            buffer.zero_()
        self.format_version.fill_(self.FORMAT_VERSION)

    def reset_parameters(self) -> None:
        """As :meth:`reset`. FSDP and others call this after ``to_empty``."""
        self.reset()

    def _home(self, device: torch.device, dtype: torch.dtype) -> torch.device:
        """Where a buffer lies while the module, and so its ``format_version``, is on ``device``."""
        return float64_device(device) if is_double(dtype) else device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        version = self.format_version
        device = fn(version).device

        def without_narrowing(tensor: Tensor) -> Tensor:
            if tensor is not version and (home := self._home(device, tensor.dtype)) != device:
                return _kept_at(home, tensor, fn)
            moved = fn(tensor)
            if moved.dtype == tensor.dtype:
                return moved
            return tensor.to(moved.device, _widest(tensor.dtype, moved.dtype))

        with torch.inference_mode(False):
            return super()._apply(without_narrowing, recurse)  # type: ignore[no-untyped-call]

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        """Resize buffers whose shapes depend on the data; ``state`` has no prefix."""

    def _fitting(self, state: dict[str, Tensor]) -> Mapping[str, Tensor]:
        """``state``, which is of this format, as this module's buffers take it."""
        return state

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # weight averaging may have rounded it down, or to_empty left it unset
            version = torch.full_like(self.format_version, self.FORMAT_VERSION)
            destination[prefix + "format_version"] = version
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})[_RELEASE] = __version__

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        return state | {_RELEASE: (self.FORMAT_VERSION, __version__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if _RELEASE in state:
            check_format(self, self.FORMAT_VERSION, *state.pop(_RELEASE))
        super().__setstate__(upgraded(self, state))  # type: ignore[no-untyped-call]

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As torch's own, but a state that is refused changes nothing.

        A state of any earlier release loads.

        Args:
            *args: those of ``torch.nn.Module.load_state_dict``, such as the state.
            **kwargs: its keywords, such as ``strict``.

        Returns:
            The missing and the unexpected keys.

        Raises:
            ValueError: if a later release has saved it in a newer format.
            RuntimeError: if its keys or shapes are another module's.
        """
        restore = _snapshot(self)
        try:
            return super().load_state_dict(*args, **kwargs)
        except BaseException:
            restore()
            raise

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Inside another module too, where torch only collects the errors and goes on."""
        errors, restore = args[-1], _snapshot(self)
        count = len(errors)
        try:
            self._load(state_dict, prefix, *args)
        except BaseException:
            restore()
            raise
        if len(errors) > count:
            restore()

    def _load(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {key[len(prefix) :]: v for key, v in state_dict.items() if key.startswith(prefix)}
        version = int(own.get("format_version", self.FORMAT_VERSION))
        check_format(self, self.FORMAT_VERSION, version, args[0].get(_RELEASE))
        fitting = self._fitting(upgraded(self, dict(own)) if version < self.FORMAT_VERSION else own)
        if fitting is not own:
            for key in own:
                del state_dict[prefix + key]
            state_dict.update({prefix + key: value for key, value in fitting.items()})
        self._prepare_load(fitting)
        for name, buffer in list(self.named_buffers(recurse=False)):
            if (
                name in fitting
                and (dtype := _widest(buffer.dtype, fitting[name].dtype)) != buffer.dtype
            ):
                self.add_state(name, tuple(buffer.shape), dtype)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _snapshot(module: nn.Module) -> Callable[[], None]:
    """Returns what puts the attributes, parts and buffers of ``module`` back as they are now."""
    tables: list[tuple[dict[str, Any], dict[str, Any]]] = [
        (table, table.copy())
        for part in module.modules()
        for table in (vars(part), part._buffers, part._modules)
    ]
    values = [(buffer, buffer.clone()) for buffer in module.buffers()]

    def restore() -> None:
        for table, entries in tables:
            table.clear()
            table.update(entries)
        write_all(values, [])

    return restore


def write_all(copies: list[tuple[Tensor, Tensor]], fills: list[tuple[Tensor, float]]) -> None:
    """Write into tensors. No Python runs between, so Ctrl-C comes before all or after all."""
    list(chain(starmap(Tensor.copy_, copies), starmap(Tensor.fill_, fills)))


class Originals:
    """Undoes FSDP's cast of buffers, which goes behind ``Module.to`` and would stop a sum growing.

    It keeps hold of each buffer's storage, which an assignment to ``.data`` leaves untouched.
    """

    def __init__(self, buffers: Mapping[str, Tensor]) -> None:
        self._tensors = {name: buffer.detach() for name, buffer in buffers.items()}

    @outside_graphs
    def restore(self, buffers: Mapping[str, Tensor]) -> None:
        """A buffer that has changed since its cast is only widened again."""
        lost = None
        with torch.inference_mode(False):
            for name, original in self._tensors.items():
                if (buffer := buffers[name]).dtype == original.dtype:
                    continue
                is_same = not original.is_meta and torch.equal(original.to(buffer), buffer)
                lost = lost if is_same or not buffer.any() else buffer.dtype
                buffer.data = (original if is_same else buffer).to(buffer.device, original.dtype)
        self._tensors = {name: buffer.detach() for name, buffer in buffers.items()}
        if lost is not None:
            warnings.warn(
                f"Something has cast this module's buffers to {lost}, and its statistics have lost "
                "precision; leave the module out of FSDP's buffer_dtype.",
                stacklevel=caller_level(),
            )


def _widest(own: torch.dtype, offered: torch.dtype) -> torch.dtype:
    """Single precision may become double. Nothing narrows, or turns real or complex."""
    is_single = own in (torch.float32, torch.complex64)
    return double_dtype(own) if is_single and is_double(offered) else own


def _kept_at(home: torch.device, tensor: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """``tensor`` after a move that it can't follow."""
    dtype = _widest(tensor.dtype, fn(tensor.new_empty(0, dtype=torch.float32)).dtype)
    if tensor.is_meta:
        return torch.empty_like(tensor, dtype=dtype, device=home)
    return tensor.to(home, dtype)


def may_be_checkpointed() -> bool:
    """A checkpoint's first forward runs without gradients, or under hooks on what it saves."""
    hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)  # in newer torch
    return not torch.is_grad_enabled() or hooks is None or hooks(False) is not None


def is_recomputation() -> bool:
    """Whether activation checkpointing is running this forward again, inside a backward pass.

    A hook on a gradient runs there too, but the engine calls it directly.
    """
    frame = inspect.currentframe() if torch._C._current_graph_task_id() != -1 else None
    while frame is not None and frame.f_globals.get("__name__") != "torch.autograd.graph":
        # Other libraries' checkpoints turn gradients on in a custom function's backward.
        is_custom = frame.f_code.co_name == "backward" and torch.is_grad_enabled()
        if is_custom or frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            return True
        frame = frame.f_back
    return False
