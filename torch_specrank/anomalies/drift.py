"""Wider limits for columns that drift: one that moved slowly while it was normal will move on."""

import math

import torch
from torch import Tensor

_SLOW_WAVES, _BLOCKS = 4, 16
# A column is mostly drift once its slowest waves hold this share of its variance.
_DRIFTING, _SURELY_DRIFTING = 0.4, 0.7
_REACH = 8.0  # the deviations of those waves by which it may go on


def drift_covariance(rows: Tensor) -> Tensor:
    """``(features, features)``: how far the columns' levels may move from the normal ``rows``."""
    rows = rows - rows.nanmean(0)
    present, rows = (~rows.isnan()).double().mean(0).clamp_min(1e-9), rows.nan_to_num(0.0)
    count, variances = len(rows), rows.square().mean(0) / present
    times = (torch.arange(count, device=rows.device).to(rows) + 0.5) * math.pi / count
    waves = torch.outer(times.new_tensor(range(1, _SLOW_WAVES + 1)), times).cos()
    slow = 2 * (waves @ rows / (count * present)).square().sum(0)
    shares = (slow / variances).nan_to_num(0.0)
    certainty = ((shares - _DRIFTING) / (_SURELY_DRIFTING - _DRIFTING)).clamp(0, 1)
    reach = _REACH * certainty * slow.sqrt()
    return torch.outer(reach, reach) * _coupling(rows)


def _coupling(rows: Tensor) -> Tensor:
    """Which columns drift together. Any two trends are correlated, so it goes by their steps.

    Cubing leaves a true tie, and little of what chance makes of so few steps.
    """
    steps = torch.stack([block.mean(0) for block in rows.tensor_split(_BLOCKS)]).diff(dim=0)
    steps = torch.nn.functional.normalize(steps - steps.mean(0), dim=0, eps=1e-200)
    return (steps.T @ steps).pow(3).fill_diagonal_(1)
