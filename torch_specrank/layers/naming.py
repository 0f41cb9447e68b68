"""The modules that a user's names stand for."""

import re
from collections.abc import Iterable

from torch import nn

from .dense import is_gpt2_linear


def modules_named(model: nn.Module, names: Iterable[str]) -> dict[str, nn.Module]:
    """A whole name is that module alone. Any other is read as PEFT reads ``target_modules``.

    That is the end of a name, such as ``"q_proj"``; and a single string may also be a regular
    expression for whole names, or ``"all-linear"`` for every linear layer but the output head.
    """
    modules = dict(model.named_modules(remove_duplicate=False))
    found: dict[str, nn.Module] = {}
    for name in [names] if isinstance(names, str) else names:
        matches = [name] if name in modules else [n for n in modules if n.endswith(f".{name}")]
        if not matches and isinstance(names, str):
            matches = _all_linear(model) if name == "all-linear" else _matching(name, modules)
        if not matches:
            raise ValueError(f"The model has no module {name!r}; see model.named_modules().")
        found |= {match: modules[match] for match in matches}
    return found


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    try:
        return [name for name in names if re.fullmatch(pattern, name)]
    except re.error:
        return []


def _all_linear(model: nn.Module) -> list[str]:
    head = getattr(model, "get_output_embeddings", lambda: None)()
    return [
        name
        for name, layer in model.named_modules()
        if (isinstance(layer, nn.Linear) or is_gpt2_linear(layer)) and layer is not head
    ]
