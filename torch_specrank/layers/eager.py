"""Running compiled models eagerly, since compiled code doesn't call hooks that came later."""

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
    """Before torch 2.6 it can only be thrown away, to be compiled again afterwards."""
    from torch import _dynamo

    if _dynamo.convert_frame.input_codes.seen:
        torch.compiler.reset()
    with _dynamo.config.patch(disable=True):
        yield
