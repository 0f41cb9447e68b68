"""Which optimizers have a state that can follow a resize."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

AVERAGED_WEIGHTS = "ax"  # ASGD's
_TRIAL_SHAPE, _TRIAL_WEIGHT = (64, 80), 1000.0  # large enough for 8-bit states to begin


def innermost(optimizer: Optimizer) -> Optimizer:
    """The optimizer inside the wrappers of Accelerate and Lightning."""
    for name in ("optimizer", "_optimizer"):
        if isinstance(inner := vars(optimizer).get(name), Optimizer):
            return innermost(inner)
    return optimizer


def check_optimizer(optimizer: Optimizer, factor: Tensor) -> None:
    """Refuse one that keeps anything but numbers, and moments with an entry for each weight."""
    optimizer = innermost(optimizer)
    is_sharded = hasattr(optimizer, "consolidate_state_dict")
    if is_sharded or isinstance(optimizer, LBFGS):
        cause = "it isn't kept beside each parameter"
    else:
        strange = _strange_keys(optimizer.state.get(factor, {}), factor.shape)
        if not (strange := strange or _strange_in_a_trial(optimizer, factor.device)):
            return
        cause = f"its {strange[0]!r} is not a moment of each weight"
    raise TypeError(
        f"The state of {type(optimizer).__name__} can't follow a resize, since {cause}; "
        "use an optimizer such as SGD, Adam, AdamW or RMSprop."
    )


def _strange_keys(state: dict[str, Any], shape: torch.Size) -> list[str]:
    def is_carried(value: object) -> bool:
        if isinstance(value, Tensor):
            return value.numel() == 1 or (value.shape == shape and value.is_floating_point())
        return value is None or isinstance(value, int | float | str)

    return [key for key, value in state.items() if not is_carried(value)]


def _strange_in_a_trial(optimizer: Optimizer, device: torch.device) -> list[str]:
    """A state appears only with the first step, so take one with another optimizer of the kind."""
    kind, trial = (
        type(optimizer),
        nn.Parameter(torch.full(_TRIAL_SHAPE, _TRIAL_WEIGHT, device=device)),
    )
    trial.grad = torch.full_like(trial, 0.01)
    known = inspect.signature(kind).parameters
    try:
        twin = kind([trial], **{key: v for key, v in optimizer.defaults.items() if key in known})
        twin.step()
    except Exception:  # it needs more than its defaults, so its real state will have to tell
        return []
    state = twin.state[trial]
    copies = [
        key
        for key, value in state.items()
        if isinstance(value, Tensor) and value.shape == trial.shape and key != AVERAGED_WEIGHTS
        if (value.float() - _TRIAL_WEIGHT).abs().max() < 1
    ]
    return _strange_keys(state, trial.shape) + copies
