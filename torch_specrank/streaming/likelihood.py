"""How likely rows are under probabilistic PCA (Tipping and Bishop, 1999)."""

import math

import torch
from torch import Tensor

_SOLVED_ENTRIES = 2**22


def log_likelihood(
    deviations: Tensor, components: Tensor, variances: Tensor, noise: float
) -> Tensor:
    """``log N(d; 0, Wᵀ W + noise I)`` of each row ``d``, over the entries that are not NaN.

    ``W`` is the ``components`` times the roots of their ``variances`` less the noise. With
    ``M = W Wᵀ + noise I`` on those entries, Woodbury's identity needs only ``M⁻¹`` and ``det M``.
    """
    loadings = components * (variances - noise).clamp_min(0).sqrt()[:, None]
    present = ~deviations.isnan()
    deviations, ridge = deviations.where(present, 0), torch.full_like(variances, noise).diag()

    def of_rows(rows: Tensor, mask: Tensor) -> Tensor:
        """``mask`` is each row's own, or one for all."""
        factor = torch.linalg.cholesky((loadings * mask[..., None, :]) @ loadings.T + ridge)
        images = (rows @ loadings.T).view(len(mask), -1, len(loadings))
        scores = torch.cholesky_solve(images.mT, factor).mT.flatten(0, 1)
        residuals, entries = (rows - scores @ loadings) * mask, mask.sum(-1).to(rows.dtype)
        distance = residuals.square().sum(-1) / noise + scores.square().sum(-1)
        volume = 2 * factor.diagonal(0, -2, -1).log().sum(-1) + (entries - len(ridge)) * math.log(
            noise
        )
        return -0.5 * (distance + volume + entries * math.log(2 * math.pi))  # type: ignore[no-any-return]

    if present.all():
        return of_rows(deviations, present[:1])
    step = max(_SOLVED_ENTRIES // loadings.numel(), 1)
    return torch.cat(list(map(of_rows, deviations.split(step), present.split(step))))
