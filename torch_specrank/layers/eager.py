"""Having every layer called, with its hooks. Compiled code and fused attention go round them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch


def eagerly() -> AbstractContextManager[object]:
    if hasattr(torch.compiler, "set_stance"):
        stance: AbstractContextManager[object] = torch.compiler.set_stance("force_eager")
        return stance
    return _without_compiled_code()


@contextmanager
def _without_compiled_code() -> Iterator[None]:
    """Before torch 2.6 it can only be thrown away, and fused attention may overlook hooks."""
    from torch import _dynamo

    if _dynamo.convert_frame.input_codes.seen:
        torch.compiler.reset()
    with _dynamo.config.patch(disable=True), unfused_attention():
        yield


@contextmanager
def unfused_attention() -> Iterator[None]:
    was_fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fused)
