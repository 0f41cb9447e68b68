"""Keeping a few huge tokens from hiding the rest.

Transformers park attention on tokens that are tens of times as long as the others (Sun and
others, 2024; Darcet and others, 2024). Those then hold nearly all the variance.
"""

import torch
from torch import Tensor

from ..operators.precision import compute_dtype, without_autocast


def tamed(rows: Tensor, max_norm_ratio: float) -> Tensor:
    """Rows over that many times the median norm, drawn in to about the median.

    They move towards the mean of the others, so that rows of an exact rank keep it. Their length
    often lies in a few features, which would still stand out as columns, so their largest entry is
    drawn in to the median row's too.
    """
    values = rows.to(compute_dtype(rows.dtype))
    norms = torch.linalg.vector_norm(values, dim=1)
    median = norms.where(norms > 0, torch.nan).nanmedian()
    is_huge = norms > max_norm_ratio * median
    if rows.is_cpu and not is_huge.any():  # elsewhere, asking would stall the device
        return rows
    with without_autocast(rows.device):
        mean = (~is_huge).to(values.dtype) @ values / (~is_huge).sum()
    deviations = values - mean
    peaks = deviations.abs().amax(1)
    shares = torch.fmin(median / norms, peaks.where(norms > 0, torch.nan).nanmedian() / peaks)
    drawn_in: Tensor = mean + deviations * shares[:, None]
    return drawn_in.to(rows.dtype).where(is_huge[:, None], rows)
