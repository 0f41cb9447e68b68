"""What the host remembers of a stream. None of it is saved, and none of it changes a result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from .buffers import Buffers, Status
from .covariance.summary import Summary

Derived = TypeVar("Derived")


@dataclass
class Notes:
    """Setting a module's own attribute would cost as much as a row."""

    #: The status if no batch has been skipped since the host last looked.
    expected: Status | None = None
    #: Whether a read might find work to do.
    is_stale: bool = True
    #: Whether this worker has estimated on its own since the last update.
    has_read: bool = False
    #: Of the last run of the solver, and the rows at that time.
    summaries: tuple[int, list[Summary]] | None = None
    #: What the last training forward scored with, which its recomputation must use again.
    projection: Any = None
    #: A ``Shortcut`` for the next small batches.
    shortcut: Any = None
    #: Some pairs of consecutive rows, for the advice.
    neighbours: Tensor | None = None
    _derived: dict[object, Any] = field(default_factory=dict)
    _basis: Tensor | None = None
    _versions: tuple[int, int] | None = None

    def derived(
        self, buffers: Buffers, name: object, make: Callable[..., Derived], *given: Any
    ) -> Derived:
        """``make(*given)``, kept for as long as the components and the mean stand."""
        basis = buffers.basis
        if basis.is_inference():  # which has no version
            return make(*given)
        versions = (basis._version, buffers.running_mean._version)
        if basis is not self._basis or versions != self._versions:
            self._basis, self._versions, self._derived = basis, versions, {}
        if name not in self._derived:
            with torch.inference_mode(False):
                self._derived[name] = make(*given)
        return self._derived[name]  # type: ignore[no-any-return]
