"""Loading a compressed or resized model without pickling it."""

import copy
from collections import OrderedDict, defaultdict
from collections.abc import Mapping
from typing import cast

from torch import Tensor, nn

from .adapters import adapters_of
from .calibration import Model
from .dense import Dense, is_dense, is_gpt2_linear
from .dispatch import check_unsharded
from .low_rank import factored
from .replacing import plain_pair, replace_layer

#: The keys of a layer's factors: in a low-rank layer, and in a pair of plain ones.
FACTOR_KEYS = (("up", "down"), ("1.weight", "0.weight"))


def _saved_form(dense: Dense, state: Mapping[str, Tensor], prefix: str) -> nn.Module | None:
    """What stands for ``dense`` in the state, if that holds it as factors."""
    keys = next((pair for pair in FACTOR_KEYS if all(prefix + key in state for key in pair)), None)
    if keys is None:
        return None
    up, down = (state[prefix + key] for key in keys)
    is_pair = keys != FACTOR_KEYS[0]
    if is_pair:
        up, down = (down, up.T) if isinstance(dense, nn.Embedding) else (up.flatten(1), down)
    shape = dense.weight.shape[::-1] if is_gpt2_linear(dense) else dense.weight.shape
    if (len(up), *down.shape[1:]) != shape or up.shape[1:] != down.shape[:1]:
        raise ValueError(f"The saved layer {prefix[:-1]!r} doesn't fit; use the same architecture.")
    layer = factored(dense, up, down)
    return plain_pair(layer) if is_pair else layer


def _with_tied(model: nn.Module, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """``state`` with each tied weight under all its names; safetensors keeps only one."""
    names = defaultdict(list)
    for name, value in model.named_parameters(remove_duplicate=False):
        names[id(value)].append(name)
    filled = OrderedDict(state)
    vars(filled).update(getattr(state, "__dict__", {}))  # the modules' versions
    for aliases in names.values():
        if saved := [name for name in aliases if name in state]:
            filled.update({name: state[saved[0]] for name in aliases if name not in state})
    return filled


def _load(model: nn.Module, state: Mapping[str, Tensor]) -> None:
    names = {id(value): name for name, value in model.named_parameters()}
    for adapter in adapters_of(model).values():
        adapter.take_rank_of(*(state.get(names[id(each)]) for each in (adapter.up, adapter.down)))
    model.load_state_dict(_with_tied(model, state))


def load_resized(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Load the state of a compressed model into a fresh copy of the original architecture.

    Dense layers that the state holds as factors are replaced, in place. Low-rank layers and LoRA
    adapters take the saved rank.

    Args:
        model: the architecture.
        state_dict: of the compressed or resized model, before or after :func:`to_sequential`.

    Returns:
        ``model``; or its replacement, if it is a single layer.

    Raises:
        RuntimeError: if the state doesn't fit. Nothing is changed then.
        ValueError: if the model is sharded.

    Example:
        >>> saved = torch.nn.Sequential(sr.LowRankLinear(64, 32, rank=3)).state_dict()
        >>> sr.load_resized(torch.nn.Sequential(torch.nn.Linear(64, 32)), saved)[0].rank
        3
    """
    check_unsharded(model, "load_resized")
    dense = {name: layer for name, layer in model.named_modules() if is_dense(layer)}
    forms = {
        name: form
        for name, layer in dense.items()
        if (form := _saved_form(layer, state_dict, f"{name}." if name else "")) is not None
    }
    before, loaded = copy.deepcopy(model.state_dict()), cast(nn.Module, model)
    for name, form in forms.items():
        loaded = replace_layer(loaded, name, form)
    try:
        _load(loaded, state_dict)
    except RuntimeError:
        for name in forms:
            replace_layer(model, name, dense[name])
        _load(model, before)
        raise
    return cast(Model, loaded)
