"""The normal rows as a Gaussian, and how far a row lies from it if some entries are in doubt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SOLVED_ENTRIES = 2**22
_CANCELLED = 1e-6  # of a mean: a deviation under that is lost in the sums' rounding


class Moments(NamedTuple):
    """Weighted sums of rows that have been taken from a fixed origin."""

    weight: Tensor
    squared_weight: Tensor
    sums: Tensor
    products: Tensor

    @staticmethod
    def of(rows: Tensor, counted: Tensor) -> "Moments":
        """Of the ``rows`` that are ``counted``."""
        rows, count = rows.where(counted[:, None], 0.0), counted.sum().to(rows.dtype)
        return Moments(count, count.clone(), rows.sum(0), rows.T @ rows)

    def plus(self, other: "Moments", sign: int = 1) -> "Moments":
        return Moments(*(a.add(b, alpha=sign) for a, b in zip(self, other, strict=True)))

    def faded(self, share: Tensor) -> "Moments":
        weight, squared_weight, sums, products = (each * share for each in self)
        return Moments(weight, squared_weight * share, sums, products)

    def moved_to(self, mean: Tensor) -> "Moments":
        products = self.weight * (self.covariance + torch.outer(mean, mean))
        return self._replace(sums=self.weight * mean, products=products)

    @property
    def samples(self) -> Tensor:
        return self.weight**2 / self.squared_weight

    @property
    def mean(self) -> Tensor:
        return self.sums / self.weight.clamp_min(1e-30)

    @property
    def covariance(self) -> Tensor:
        return self.products / self.weight.clamp_min(1e-30) - torch.outer(self.mean, self.mean)


class Leeway(NamedTuple):
    """What the columns are allowed beyond the covariance of the normal rows."""

    #: ``(features,)``: a variance that is new in each row.
    noise: Tensor
    #: ``(features, features)``: a covariance of the levels, which is the same at every lag.
    drift: Tensor
    #: A share of each column's variance.
    ridge: Tensor

    def correlation(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """The covariance with noise and drift, over the products of deviations; and those."""
        copies, covariance = len(moments.sums) // len(self.noise), moments.covariance
        covariance.diagonal().add_(self.noise.repeat(copies) + (_CANCELLED * moments.mean) ** 2)
        units = covariance.diagonal().sqrt()
        scales = torch.outer(units, units)
        return (covariance + self.drift.repeat(copies, copies)) / scales, scales


class Rows(NamedTuple):
    """Rows ``(n, width)``, with NaN for what is missing."""

    values: Tensor
    #: The variance of each entry's own error: infinite if it is missing, and mostly 0.
    doubts: Tensor
    #: On the host, for each row: no fewer than its entries in doubt, unless all are missing.
    counts: Tensor

    @staticmethod
    def of(values: Tensor, doubts: Tensor | None = None, counts: Tensor | None = None) -> "Rows":
        """It waits for the device, unless it is given the ``counts``."""
        doubts = torch.zeros_like(values) if doubts is None else doubts
        doubts = doubts.masked_fill(values.isnan(), math.inf)
        return Rows(values, doubts, doubt_counts(doubts).cpu() if counts is None else counts)

    @property
    def have_values(self) -> Tensor:
        return ~self.values.isnan().all(-1)


def doubt_counts(doubts: Tensor) -> Tensor:
    return (doubts > 0).sum(-1) * ~doubts.isinf().all(-1)


class Completed(NamedTuple):
    """Rows ``(n, width)`` less the mean, with the expected values where they are in doubt."""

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
    def of(moments: Moments, leeway: Leeway) -> "Gaussian":
        """With the covariance ``C`` of the ``moments``, widened by the ``leeway``.

        If ``d = trace(precision C)`` directions are left, a new row lies ``d / (1 - d / samples)``
        from it, as in generalised cross-validation.
        """
        widened, scales = leeway.correlation(moments)
        widened.diagonal().add_(leeway.ridge)
        identity = torch.eye(len(scales), dtype=scales.dtype, device=scales.device)
        root = torch.linalg.cholesky_ex(
            widened
        ).L  # the ridge makes a check, and its wait, needless
        whitening = torch.linalg.solve_triangular(root, identity, upper=False)
        precision = whitening.T @ whitening / scales
        directions = (precision * moments.covariance).sum().clamp_min(0.1)
        usual = directions / (1 - directions / moments.samples).maximum(1 / moments.samples)
        return Gaussian(moments.mean, precision, usual)

    def completed(self, rows: Rows) -> Completed:
        """The entries ``m`` in doubt move by ``-(precision[m, m] + 1 / doubts)⁻¹ pulls[m]``."""
        absent, diagonal = rows.values.isnan(), self.precision.diagonal()
        deviations = (rows.values - self.mean).masked_fill_(absent, 0)
        variances = diagonal * ~absent
        if not (count := int(rows.counts.count_nonzero())):
            return Completed(deviations, variances, 0.0)
        uncertainty, most = torch.zeros_like(self.precision), int(rows.counts.max())
        doubts = rows.doubts.where(rows.have_values[:, None], 0.0)
        doubted = doubts.amax(-1).topk(count).indices
        for part in doubted.split(max(_SOLVED_ENTRIES // (most * len(diagonal)), 1)):
            errors, places = doubts[part].topk(most)
            # In units of their pulls, which keeps columns of any size well conditioned.
            factors = (errors > 0) * diagonal[places].rsqrt()
            couplings = self.precision[places] * factors[..., None]
            block = couplings.gather(-1, places[:, None].expand(-1, most, -1)) * factors[:, None]
            block += torch.where(errors > 0, factors.square() / errors, 1.0).diag_embed()
            inverse = torch.linalg.inv_ex(block).inverse
            solved = inverse @ couplings
            own = deviations[part]
            deviations[part] = own.scatter_add(
                1, places, -(solved @ own[..., None])[..., 0] * factors
            )
            variances[part] = (diagonal - (couplings * solved).sum(1)) * ~absent[part]
            left = inverse * factors[:, None] * factors[..., None]
            uncertainty.index_put_((places[..., None], places[:, None]), left, accumulate=True)
        return Completed(deviations, variances, uncertainty)

    def moments_of(self, rows: Rows) -> Moments:
        """The expected ones, as in the EM algorithm. A row without any value doesn't count."""
        deviations, _, uncertainty = self.completed(rows)
        moments = Moments.of(deviations + self.mean, rows.have_values)
        return moments._replace(products=moments.products + uncertainty)

    def judge(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Each row's squared Mahalanobis distance, in units of the usual one; and the blame.

        An entry's blame is what the distance would fall by without it (Alcala and Qin, 2009).
        Only a row without any value scores 0.
        """
        deviations, variances, _ = self.completed(rows)
        pulls = deviations @ self.precision
        present = 1 - rows.values.isnan().to(pulls.dtype).mean(-1)
        distances = (pulls * (rows.values - self.mean)).nansum(-1) / (self.usual * present)
        # Fewer entries spread more widely, and must raise no more false alarms.
        scores = (1 + (distances - 1) * present.sqrt()).clamp_min(1e-30).nan_to_num(0.0)
        return scores, torch.where(variances > 0, pulls.square() / variances, 0.0)
