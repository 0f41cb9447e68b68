"""PEFT's LoRA adapters as pairs of factors. PEFT itself is not imported."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, cast

from torch import Tensor, nn

from .low_rank import resize_parameter

# The others take the first adapter out of the base weight, and do so again at the saved rank.
_PLAIN_STARTS = (True, False, "gaussian", "eva")
# Older versions of PEFT don't mark their variants.
_UNMARKED_VARIANTS = ("alora_invocation_tokens", "arrow_config", "use_bdlora")


def check_resizable(config: Any) -> None:
    """Refuse a ``LoraConfig`` whose adapters would not load as they were after a resize."""
    variants = [
        field.name
        for field in fields(config)
        if field.metadata.get("is_lora_variant", field.name in _UNMARKED_VARIANTS)
        and getattr(config, field.name)
    ]
    if config.init_lora_weights not in _PLAIN_STARTS:
        variants.append(f"init_lora_weights={config.init_lora_weights!r}")
    if unknown := [name for name in variants if name != "use_dora"]:
        raise ValueError(f"Adapters with {unknown[0]} can't be resized; use LoRA, rsLoRA or DoRA.")


class _Patterns:
    """Writes the ranks and alphas of one adapter's layers where ``save_pretrained`` finds them."""

    def __init__(self, config: Any, adapter: str, layers: dict[str, Any]) -> None:
        self.config, self._adapter = config, adapter
        # A key is a pattern for the end of a name.
        endings = {name[dot.end() :] for name in layers for dot in re.finditer(r"\.", name)}
        self._layers = {
            ("^" if name in endings else "") + re.escape(name).replace(r"\.", "."): layer
            for name, layer in layers.items()
        }
        # The user's own keys would compete with ours, and the saved file doesn't keep an order.
        self._replaced = {
            key
            for key in (*config.rank_pattern, *config.alpha_pattern)
            if key not in self._layers and any(re.match(rf"(.*\.)?({key})$", n) for n in layers)
        }

    def write(self) -> None:
        for pattern, source in (("rank_pattern", "r"), ("alpha_pattern", "lora_alpha")):
            before = getattr(self.config, pattern).items()
            kept = {key: value for key, value in before if key not in self._replaced}
            ours = {
                key: getattr(layer, source)[self._adapter] for key, layer in self._layers.items()
            }
            setattr(self.config, pattern, kept | ours)


class Adapter:
    """One LoRA adapter of one linear layer, with the attributes of a ``LowRank``."""

    def __init__(self, module: Any, name: str, patterns: _Patterns) -> None:
        self.module, self.name, self._patterns = module, name, patterns
        self.fan_in: int = self.down.shape[1]
        self.full_rank = min(len(self.up), self.fan_in)

    @property
    def config(self) -> Any:
        return self._patterns.config

    @property
    def up(self) -> nn.Parameter:
        return cast(nn.Parameter, self.module.lora_B[self.name].weight)

    @property
    def down(self) -> nn.Parameter:
        return cast(nn.Parameter, self.module.lora_A[self.name].weight)

    @property
    def rank(self) -> int:
        return len(self.down)

    @property
    def scaling(self) -> float:
        return float(self.module.scaling[self.name])

    def set_factors(self, up: Tensor, down: Tensor) -> None:
        """Take factors of any rank from 1. The scaling stays, so alpha follows the rank."""
        module, name, rank = self.module, self.name, len(down)
        resize_parameter(self.up, up)
        resize_parameter(self.down, down)
        module.lora_A[name].out_features = module.lora_B[name].in_features = module.r[name] = rank
        alpha = self.scaling * (math.sqrt(rank) if self.config.use_rslora else rank)
        module.lora_alpha[name] = int(alpha) if alpha.is_integer() else alpha
        self._patterns.write()

    def follow_loads(self) -> None:
        """From now on take the rank of a state that is loaded, as a ``LowRank`` does."""
        hooks = (
            getattr(hook, "hook", None) for hook in self.module._load_state_dict_pre_hooks.values()
        )
        owners = (getattr(hook, "__self__", None) for hook in hooks)
        if not any(isinstance(owner, Adapter) and owner.name == self.name for owner in owners):
            self.module._register_load_state_dict_pre_hook(self._before_load)

    def _before_load(self, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
        self.take_rank_of(*(state.get(f"{prefix}lora_{part}.{self.name}.weight") for part in "BA"))

    def take_rank_of(self, up: Tensor | None, down: Tensor | None) -> None:
        """Take saved factors of another rank, if they fit otherwise."""
        if up is None or down is None or len(down) == self.rank:
            return
        if (*up.shape, *down.shape) == (len(self.up), len(down), len(down), self.fan_in):
            self.set_factors(up, down)


def _is_linear(layer: Any, adapter: str) -> bool:
    """Whether the adapter is two matrices that multiply the layer's own input."""
    return (
        adapter in layer.lora_A
        and isinstance(layer.lora_A[adapter], nn.Linear)
        and not isinstance(layer.get_base_layer(), nn.MultiheadAttention)
    )


def adapters_of(model: nn.Module) -> dict[str, Adapter]:
    """The active adapters of linear layers, by the layer's name; if it has several, by both."""
    modules: dict[str, Any] = dict(model.named_modules())
    owners = [f"{name}." if name else "" for name, m in modules.items() if "peft_config" in vars(m)]
    groups: defaultdict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
    for name, layer in modules.items():
        if (
            not hasattr(layer, "lora_A")
            or not hasattr(layer, "lora_alpha")
            or hasattr(layer, "parameter_name")
        ):
            continue
        # PEFT's names start at the innermost holder of its config.
        if holders := [owner for owner in owners if name.startswith(owner)]:
            for adapter in layer.r:
                groups[holders[-1], adapter][name.removeprefix(holders[-1])] = layer
    found = {}
    for (owner, adapter), layers in groups.items():
        config = modules[owner[:-1]].peft_config[adapter]
        if config.peft_type != "LORA":
            continue
        patterns, tied = (
            _Patterns(config, adapter, layers),
            getattr(config, "target_modules_to_tie", None) or (),
        )
        for name, layer in layers.items():
            active = layer.active_adapters
            if adapter in active and _is_linear(layer, adapter) and name.split(".")[-1] not in tied:
                label = owner + name + (f".{adapter}" if len(active) > 1 else "")
                found[label] = Adapter(layer, adapter, patterns)
    return found
