"""Changing a layer's rank together with its optimizer state."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..operators.factorisations import orthonormal_columns, pseudo_inverse
from .gradient_statistics import Factors
from .optimizers import AVERAGED_WEIGHTS

#: The power of the gradient whose size each moment of torch's optimizers holds; 0 if it has a sign.
_POWERS = {
    **dict.fromkeys(("exp_avg", "grad_avg", "momentum_buffer", "prev", AVERAGED_WEIGHTS), 0),
    **dict.fromkeys(("exp_avg_sq", "max_exp_avg_sq", "square_avg", "sum", "acc_delta"), 2),
    "exp_inf": 1,
    "step_size": 2,  # Rprop's, which must stay positive
}


def _power(key: str, moment: Tensor) -> int:
    """Another optimizer's moment is taken for a square if none of it is negative."""
    return _POWERS[key] if key in _POWERS else 2 * bool((moment >= 0).all())


def _restart_averages(layer: Factors, optimizer: torch.optim.Optimizer) -> None:
    for parameter in (layer.up, layer.down):
        if AVERAGED_WEIGHTS in optimizer.state.get(parameter, {}):
            optimizer.state[parameter][AVERAGED_WEIGHTS] = parameter.detach().clone()


def _carry_state(
    layer: Factors,
    optimizer: torch.optim.Optimizer,
    change: Callable[[Tensor, int, int], Tensor],
) -> None:
    """Apply ``change(rows, factor, power)`` to each moment, laid out one row a rank."""
    for factor, parameter in enumerate((layer.up, layer.down)):
        state = optimizer.state.get(parameter, {})
        # Centred RMSprop takes the root of a variance, so that is what must stay positive.
        if is_centred := {"grad_avg", "square_avg"} <= state.keys():
            state["square_avg"] = (state["square_avg"] - state["grad_avg"].square()).clamp_min(0)
        for key, moment in list(state.items()):
            if isinstance(moment, Tensor) and moment.shape == parameter.shape:
                rows = (moment.flatten(1) if factor else moment.T).float()
                rows = change(rows, factor, _power(key, moment)).to(moment.dtype)
                shaped = rows.unflatten(1, moment.shape[1:]) if factor else rows.T
                state[key] = shaped.contiguous()
        if is_centred:
            state["square_avg"] += state["grad_avg"].square()
        if "exp_avg" in state and "exp_avg_sq" in state:
            # Mixed moments may disagree, and Adam would answer with an oversized step.
            state["exp_avg_sq"] = state["exp_avg_sq"].maximum(state["exp_avg"].square())


def grow(layer: Factors, optimizer: torch.optim.Optimizer, directions: Tensor) -> None:
    """Add input ``directions`` ``(k, fan_in)``, in units of the others, with outputs of 0."""
    down, added = layer.down.flatten(1).float(), len(directions)
    length = down.norm(dim=1).median() if layer.rank else 1.0

    def extend(rows: Tensor, _: int, power: int) -> Tensor:
        # With a zero variance, Adam's first steps would be many times too long.
        fill = rows.mean(0) if power and len(rows) else rows.new_zeros(rows.shape[1])
        return torch.cat([rows, fill.expand(added, -1)])

    if layer.rank:
        _carry_state(layer, optimizer, extend)
    else:
        for parameter in (layer.up, layer.down):
            optimizer.state.pop(parameter, None)
    up = torch.cat([layer.up, layer.up.new_zeros(len(layer.up), added)], 1)
    layer.set_factors(up, torch.cat([down, directions * length]))
    _restart_averages(layer, optimizer)


def shrink(
    layer: Factors, optimizer: torch.optim.Optimizer, outputs: Tensor, mixes: Tensor
) -> None:
    """Make the weight ``outputs @ mixes @ down``, given ``(outputs, k)`` and ``(k, rank)``."""
    up, down = layer.up.float(), layer.down.flatten(1).float()
    outputs, product = orthonormal_columns(outputs), outputs @ mixes
    mix_down = outputs.T @ product
    balance = (mix_down @ down).norm(dim=1).sqrt().clamp_min(1e-12)
    mix_down, new_up = mix_down / balance[:, None], outputs * balance
    mix_up = (pseudo_inverse(up) @ new_up).T

    def mix(rows: Tensor, factor: int, power: int) -> Tensor:
        # One factor's gradient changes as the other factor does.
        weights = mix_up if factor else mix_down
        return torch.mm(weights.abs().pow(power) if power else weights, rows)

    _carry_state(layer, optimizer, mix)
    layer.set_factors(new_up, mix_down @ down)
    _restart_averages(layer, optimizer)
