"""Which of a model's layers can be factored, and why the others can't."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from ..layers.calibration import named_tensors
from ..layers.dense import KINDS, Dense, is_dense, is_gpt2_linear, largest_useful_rank
from ..layers.dispatch import device_hook
from ..layers.low_rank import LowRank
from ..layers.naming import modules_named

_METADATA = {"__get__", "size", "dim", "numel", "is_floating_point"}


def own_parameters(layer: nn.Module) -> list[nn.Parameter]:
    """Those of the layer itself, without its sublayers'."""
    originals = layer.parametrizations.parameters() if parametrize.is_parametrized(layer) else ()  # type: ignore[union-attr]
    return [*layer.parameters(recurse=False), *originals]


def weighted_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Every module that holds a matrix, by name."""

    def holds_matrix(layer: nn.Module) -> bool:
        if isinstance(layer, nn.LayerNorm | parametrize.ParametrizationList):
            return False
        matrices = (value.squeeze().ndim > 1 for value in own_parameters(layer))
        return is_dense(layer) or isinstance(layer, LowRank) or any(matrices)

    return {name: layer for name, layer in model.named_modules() if holds_matrix(layer)}


def named_layers(model: nn.Module, names: Iterable[str]) -> set[str]:
    """The weighted layers at or inside the modules of these names."""
    weighted = {id(layer): name for name, layer in weighted_layers(model).items()}
    names, chosen = names if isinstance(names, str) else list(names), set[str]()
    for given in [names] if isinstance(names, str) else ([name] for name in names):
        modules = modules_named(model, given).values()
        inside = {
            weighted[id(part)] for m in modules for part in m.modules() if id(part) in weighted
        }
        if not inside:
            raise ValueError(f"{given!r} has no weight matrix; leave it out of layers.")
        chosen |= inside
    if not chosen:
        raise ValueError("layers is empty; name some, or leave it out to take all.")
    return chosen


class _Trace(TorchFunctionMode):
    """Notes the layers whose weight is used outside their own forward."""

    def __init__(self, layers: Iterable[Dense]) -> None:
        super().__init__()
        self.owners = {id(layer.weight): layer for layer in layers}
        # Offloading replaces a weight at each call, and another tensor could then take its id.
        self._weights = [layer.weight for layer in self.owners.values()]
        self.running: set[nn.Module] = set()
        self.read: set[nn.Module] = set()

    def enter(self, layer: nn.Module, *_: object) -> None:
        self.running.add(layer)

    def leave(self, layer: nn.Module, *_: object) -> None:
        self.running.discard(layer)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # Asking for the shape or the dtype is harmless.
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in _METADATA:
            used = {self.owners.get(id(tensor)) for _, tensor in named_tensors((args, kwargs))}
            self.read |= {layer for layer in used - self.running if layer is not None}
        return result


def _read_directly(layers: list[Dense], run: Callable[[], object]) -> set[nn.Module]:
    trace = _Trace(layers)
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(trace.enter))
            hooks.enter_context(layer.register_forward_hook(trace.leave))
        with trace:
            run()
    return trace.read


def _obstacle_of_kind(layer: Dense) -> str:
    if isinstance(layer, LowRank):
        return "low-rank already"
    if not is_dense(layer):
        return f"{type(layer).__name__} has no factored form"
    if parametrize.is_parametrized(layer):
        return "its weight is parametrized"
    if type(layer) not in KINDS and not is_gpt2_linear(layer):
        return "a subclass, which may compute something else"
    is_wrapped = "forward" in vars(layer) and device_hook(layer) is None
    if layer._forward_hooks or layer._forward_pre_hooks or is_wrapped:
        return "it has hooks"
    if layer.weight.is_meta:
        return "its weight is offloaded"
    if getattr(layer, "groups", 1) > 1:
        return "a grouped convolution"
    if not layer.weight.is_floating_point():
        return f"its weight is {layer.weight.dtype}"
    if isinstance(layer, nn.Embedding) and (layer.max_norm or layer.sparse):
        return "an embedding with max_norm or sparse gradients"
    return ""


def obstacles(model: nn.Module, run: Callable[[], object]) -> dict[str, str]:
    """Each weighted layer's reason to be left alone, or ``""``. ``run`` calls the model once."""
    layers = weighted_layers(model)
    of_kind = {name: _obstacle_of_kind(layer) for name, layer in layers.items()}
    owners = Counter(id(value) for _, value in model.named_parameters(remove_duplicate=False))
    adapted = {
        part
        for module in model.modules()
        if hasattr(module, "base_layer")
        for part in module.modules()
    }
    holders: Mapping[str, nn.Module] = {
        name: layer
        for name, layer in layers.items()
        if is_dense(layer) and "weight" in layer._parameters
    }
    read = _read_directly(list(holders.values()), run)

    def obstacle(name: str, layer: nn.Module) -> str:
        if layer in adapted:
            return "part of a layer with an adapter; merge that first"
        if name in holders and any(owners[id(value)] > 1 for value in layer.parameters()):
            return "tied weights"
        if layer in read:
            return "its weight is read directly"
        return of_kind[name] or ("" if largest_useful_rank(layer) else "factoring saves nothing")

    return {name: obstacle(name, layer) for name, layer in layers.items()}
