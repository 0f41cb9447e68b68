"""Which tokens of a model's present call are not padding."""

import inspect
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

_MARK_REAL = ("attention_mask", "decoder_attention_mask")  # as transformers has them
_MARKS_PADDING = "key_padding_mask"  # as torch's attention has it


class Tokens:
    """The places that the masks of one call mark as real."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, torch.Size]] = set()
        #: By the leading shape of the activations that they describe.
        self._masks: dict[tuple[int, ...], Tensor] = {}
        self._kept: dict[tuple[int, ...], Tensor] = {}
        #: The shapes ``(length, batch)`` that torch's attention was given.
        self.time_first: set[tuple[int, ...]] = set()

    def note_call(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Take the masks that are passed by name, by position or in a dictionary."""
        names = inspect.signature(module.forward).parameters if args else ()
        named = dict(zip(names, args, strict=False)) | kwargs
        for holder in (named, *named.values()):
            self.note_batch(holder)
        if not isinstance(module, nn.MultiheadAttention):
            return
        if not module.batch_first and "query" in named:
            self.time_first.add(named["query"].shape[:-1])
        if _is_mask(padding := named.get(_MARKS_PADDING)):
            if not module.batch_first:  # first, so that it settles a square shape
                self._add(_MARKS_PADDING, padding.T == 0)
            self._add(_MARKS_PADDING, padding == 0)

    def note_batch(self, batch: object) -> None:
        for name in _MARK_REAL:
            if isinstance(batch, Mapping) and _is_mask(batch.get(name)):
                self._add(name, batch[name] != 0)

    def _add(self, name: str, real: Tensor) -> None:
        if (name, real.shape) in self._seen:  # inner calls get the same mask, or a form of it
            return
        self._seen.add((name, real.shape))
        for mask in (real, real.flatten()):
            # Between an encoder's and a decoder's mask of one shape, lose no real token.
            self._masks[mask.shape] = mask | self._masks.get(mask.shape, mask).to(mask.device)
            self._kept.pop(mask.shape, None)

    def mask(self, places: tuple[int, ...]) -> Tensor | None:
        """Which of activations ``(*places, features)`` are real, if they are tokens."""
        return self._masks.get(places)

    def among(self, activations: Tensor) -> Tensor | None:
        """The flat indices of the real tokens, if ``activations`` has a row for each token."""
        places = activations.shape[:-1]
        if places not in self._masks:
            return None
        if places not in self._kept:
            self._kept[places] = self._masks[places].flatten().nonzero()[:, 0]
        return self._kept[places].to(activations.device)


class OpenCalls(threading.local):
    """The tokens of the calls that this thread is in. ``DataParallel`` runs a thread a device."""

    def __init__(self) -> None:
        self._calls: list[tuple[nn.Module, Tokens]] = []

    def begin(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._calls.append((module, tokens := Tokens()))
        tokens.note_call(module, args, kwargs)

    def end(self, module: nn.Module) -> None:
        if self._calls and self._calls[-1][0] is module:
            self._calls.pop()

    def among(self, activations: Tensor) -> Tensor | None:
        """As :meth:`Tokens.among`, by the outermost call that has a mask of their shape."""
        found = (tokens.among(activations) for _, tokens in self._calls)
        return next((kept for kept in found if kept is not None), None)


def takes_mask(module: nn.Module) -> bool:
    """Whether its ``forward`` has a mask of the real tokens among its parameters."""
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] if code else ()
    return any(name in names for name in _MARK_REAL)


def _is_mask(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.ndim == 2


@contextmanager
def tokens_of(model: nn.Module, batch: object) -> Iterator[Tokens]:
    """The tokens of ``batch``, as far as it or any call inside the block shows them."""
    tokens = Tokens()
    tokens.note_batch(batch)
    with ExitStack() as hooks:
        for module in model.modules():
            is_outer = module is model or next(module.children(), None) is not None
            if is_outer and not isinstance(module, torch.jit.ScriptModule):
                hook = module.register_forward_pre_hook(tokens.note_call, with_kwargs=True)
                hooks.enter_context(hook)
        yield tokens
