"""Hooks that leave a model as it was: copies lack them, and code stays compiled between looks."""

import inspect
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from ..layers.eager import eagerly

_UNCOPIED: set[int] = set()  # the ids of hooks
_EAGER: list[ExitStack] = []  # the first is the one that holds the stance


@contextmanager
def uncopied(handle: RemovableHandle) -> Iterator[None]:
    """Keep a hook for the block, but out of the module's deep copies and pickles."""
    references = (handle.hooks_dict_ref, *handle.extra_dict_ref)
    tables = [table for reference in references if (table := reference()) is not None]
    _UNCOPIED.add(handle.id)
    for table in tables:  # `copy` and `pickle` both ask the object itself for this
        vars(table)["__reduce_ex__"] = partial(_without_uncopied, table)
    try:
        yield
    finally:
        handle.remove()
        _UNCOPIED.remove(handle.id)
        for table in filter(_UNCOPIED.isdisjoint, tables):
            vars(table).pop("__reduce_ex__", None)


def _without_uncopied(table: dict[int, Any], _protocol: int) -> tuple[Any, ...]:
    kept = [item for item in table.items() if item[0] not in _UNCOPIED]
    return OrderedDict, (), None, None, iter(kept)


@contextmanager
def shared_eagerness() -> Iterator[None]:
    """As ``eagerly``, for blocks that may end in any order."""
    _EAGER.append(stack := ExitStack())
    if len(_EAGER) == 1:
        stack.enter_context(eagerly())
    try:
        yield
    finally:
        _EAGER.pop().close()


def outside_compiled_code(module: nn.Module) -> nn.Module | None:
    """From a hook of ``module``: the module whose hooks run even when this call is compiled.

    That is itself, or its ``torch.compile`` wrapper. Inside a compiled function there is none.
    """
    if not hasattr(torch.compiler, "set_stance"):  # to stop being eager would mean to compile anew
        return None
    found: nn.Module | None = module
    frame = inspect.currentframe()
    while frame is not None:
        home = frame.f_globals.get("__name__")
        if home in ("torch._dynamo.eval_frame", "torch.nn.modules.module"):
            owner = frame.f_locals.get("self")
            if isinstance(owner, torch._dynamo.OptimizedModule):
                found = owner
            elif home == "torch._dynamo.eval_frame":
                found = None
        frame = frame.f_back
    return found
