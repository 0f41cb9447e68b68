"""Which tokens of a model's present call are not padding."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

_NAME = "attention_mask"


class Tokens:
    """The places that a mask ``(batch, length)`` marks as real."""

    def __init__(self, mask: Tensor) -> None:
        self._shapes = (mask.shape, (mask.numel(),))
        self._kept = mask.flatten().nonzero()[:, 0]

    @staticmethod
    def of_call(model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Tokens | None":
        """From an ``attention_mask`` that is passed by name, by position or in a dictionary."""
        named = dict(zip(inspect.signature(model.forward).parameters, args, strict=False)) | kwargs
        holders = (named, *(value for value in named.values() if isinstance(value, Mapping)))
        mask = next((holder[_NAME] for holder in holders if _NAME in holder), None)
        return Tokens(mask) if isinstance(mask, Tensor) and mask.ndim == 2 else None

    def among(self, places: Tensor) -> Tensor | None:
        """The flat indices of the real tokens, if ``places`` has a row for each token."""
        return self._kept.to(places.device) if places.shape[:-1] in self._shapes else None
