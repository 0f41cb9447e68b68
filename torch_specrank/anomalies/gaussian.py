"""The normal rows as a Gaussian, and how far a row lies from it when some entries are missing."""

from typing import NamedTuple

import torch
from torch import Tensor

_SOLVED_ENTRIES = 2**22


class Moments(NamedTuple):
    """Weighted sums of rows that have been taken from a fixed origin."""

    weight: Tensor
    squared_weight: Tensor
    sums: Tensor
    products: Tensor

    @staticmethod
    def of(rows: Tensor) -> "Moments":
        count = rows.new_full((), len(rows))
        return Moments(count, count.clone(), rows.sum(0), rows.T @ rows)

    def plus(self, other: "Moments", sign: int = 1) -> "Moments":
        return Moments(*(a.add(b, alpha=sign) for a, b in zip(self, other, strict=True)))

    def faded(self, share: float) -> "Moments":
        weight, squared_weight, sums, products = (each * share for each in self)
        return Moments(weight, squared_weight * share, sums, products)

    @property
    def samples(self) -> float:
        return float(self.weight**2 / self.squared_weight)

    @property
    def mean(self) -> Tensor:
        return self.sums / self.weight

    @property
    def covariance(self) -> Tensor:
        return self.products / self.weight - torch.outer(self.mean, self.mean)


class Completed(NamedTuple):
    """Rows ``(n, width)`` less the mean, with the expected values where they lack any."""

    deviations: Tensor
    #: The variance of each entry's pull ``(precision @ deviations)``; 0 where it is missing.
    pull_variances: Tensor
    #: The sum of the covariances that those expected values leave.
    uncertainty: Tensor | float


class Gaussian(NamedTuple):
    mean: Tensor
    precision: Tensor
    #: The mean squared distance of a new row.
    usual: Tensor

    @staticmethod
    def of(moments: Moments, units: Tensor, ridge: float, drift: Tensor) -> "Gaussian":
        """With the covariance ``C + drift + ridge units²``.

        If ``d = trace(precision C)`` directions are left, a new row lies ``d / (1 - d / samples)``
        from it, as in generalised cross-validation.
        """
        covariance = moments.covariance / torch.outer(units, units)
        widened = covariance + drift / torch.outer(units, units)
        widened.diagonal().add_(ridge)
        precision = torch.cholesky_inverse(torch.linalg.cholesky(widened))
        directions = (precision * covariance).sum().clamp_min(0.1)
        usual = directions / (1 - directions / moments.samples).clamp_min(1 / moments.samples)
        return Gaussian(moments.mean, precision / torch.outer(units, units), usual)

    def completed(self, rows: Tensor) -> Completed:
        """The missing entries ``m`` solve ``precision[m] @ deviations = 0``."""
        absent, diagonal = rows.isnan(), self.precision.diagonal()
        deviations = (rows - self.mean).masked_fill_(absent, 0)
        variances = diagonal * ~absent
        lacking = absent.any(-1).nonzero()[:, 0]
        if not len(lacking):
            return Completed(deviations, variances, 0.0)
        uncertainty, most = torch.zeros_like(self.precision), int(absent.sum(-1).max())
        for part in lacking.split(max(_SOLVED_ENTRIES // (most * len(diagonal)), 1)):
            is_real, places = absent[part].to(rows.dtype).topk(most)
            # In units of their pulls, which keeps columns of any size well conditioned.
            factors = is_real * diagonal[places].rsqrt()
            couplings = self.precision[places] * factors[..., None]
            block = couplings.gather(-1, places[:, None].expand(-1, most, -1)) * factors[:, None]
            inverse = torch.linalg.inv(block + (1 - is_real).diag_embed())
            solved = inverse @ couplings
            own = deviations[part]
            deviations[part] = own.scatter_add(
                1, places, -(solved @ own[..., None])[..., 0] * factors
            )
            variances[part] = (diagonal - (couplings * solved).sum(1)) * ~absent[part]
            left = inverse * factors[:, None] * factors[..., None]
            uncertainty.index_put_((places[..., None], places[:, None]), left, accumulate=True)
        return Completed(deviations, variances, uncertainty)

    def judge(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's squared Mahalanobis distance, in units of the usual one; and the blame.

        An entry's blame is what the distance would fall by without it (Alcala and Qin, 2009).
        """
        deviations, variances, _ = self.completed(rows)
        pulls = deviations @ self.precision
        present = 1 - rows.isnan().to(rows.dtype).mean(-1)
        distances = (pulls * deviations).sum(-1) / (self.usual * present)
        # Fewer entries spread more widely, and must raise no more false alarms.
        scores = (1 + (distances - 1) * present.sqrt()).nan_to_num(0.0).clamp_min(0)
        return scores, torch.where(variances > 0, pulls.square() / variances, 0.0)
