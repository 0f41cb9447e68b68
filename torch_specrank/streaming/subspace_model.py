"""The components as the steps before and after ``add`` read them."""

from typing import NamedTuple

from torch import Tensor

from .buffers import Buffers, inverse


class SubspaceModel(NamedTuple):
    """One stream's: ``(x - mean) * factors = scores @ basis + residuals``."""

    mean: Tensor
    #: One over each column's unit; ``None`` for 1.
    factors: Tensor | None
    basis: Tensor
    variances: Tensor

    @staticmethod
    def of(buffers: Buffers, scaled: bool, most: int) -> "SubspaceModel":
        """With up to ``most`` components."""
        rank, dtype = min(round(float(buffers.current_rank)), most), buffers.basis.dtype
        factors = inverse(buffers.units(True)).to(dtype.to_real()) if scaled else None
        variances = buffers.eigenvalues[:rank].clamp_min(1e-30).to(dtype.to_real())
        return SubspaceModel(buffers.running_mean, factors, buffers.basis[:rank], variances)

    def deviations(self, rows: Tensor) -> Tensor:
        mean = self.mean.to(rows.dtype) if rows.dtype == self.basis.dtype else self.mean
        deviations = (rows - mean).to(self.basis.dtype)
        return deviations if self.factors is None else deviations.mul_(self.factors)

    def fitted(self, deviations: Tensor) -> Tensor:
        return deviations @ self.basis.mH @ self.basis
