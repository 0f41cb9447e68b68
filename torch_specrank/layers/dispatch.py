"""Models that are spread out: by a ``device_map``, with Accelerate's hooks, or in shards."""

import copy
from typing import Any

from torch import nn


def check_unsharded(model: nn.Module, work: str) -> None:
    """Refuse a model under FSDP or tensor parallelism, whose parameters can't change shape."""
    is_managed = any(hasattr(module, "_is_fsdp_managed_module") for module in model.modules())
    if is_managed or any(hasattr(value, "device_mesh") for value in model.parameters()):
        raise ValueError(
            f"{work} changes the shapes of parameters, which FSDP and other sharding have fixed; "
            "settle the ranks before you shard the model, or train with DDP."
        )


def device_hook(module: nn.Module) -> Any:
    """The hook that moves a module's inputs to its device, or ``None``."""
    hook = vars(module).get("_hf_hook")
    return hook if type(hook).__name__ == "AlignDevicesHook" else None


def copy_device_hook(source: nn.Module, target: nn.Module) -> None:
    if (hook := device_hook(source)) is not None and not hook.offload:
        from accelerate.hooks import add_hook_to_module

        add_hook_to_module(target, copy.copy(hook))
