"""Models that were loaded with a ``device_map``: Accelerate has a hook on each of their layers."""

import copy
from typing import Any

from torch import nn


def device_hook(module: nn.Module) -> Any:
    """The hook that moves a module's inputs to its device, or ``None``."""
    hook = vars(module).get("_hf_hook")
    return hook if type(hook).__name__ == "AlignDevicesHook" else None


def copy_device_hook(source: nn.Module, target: nn.Module) -> None:
    if (hook := device_hook(source)) is not None and not hook.offload:
        from accelerate.hooks import add_hook_to_module

        add_hook_to_module(target, copy.copy(hook))
