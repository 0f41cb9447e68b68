"""Missing entries, filled in from the leading directions by probabilistic PCA."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.convert import as_tensor, split_mask
from ..operators.gram import summed
from ..operators.missing import filled_sparse
from ..operators.sparse import Sparse
from .batches import dense_pieces
from .covariance.sketch.increment import Weights
from .covariance.sketch.spectrum import Sketch, inverse

_SOLVED_ENTRIES = 2**22
_LEAST_RIDGE, _MOST_RIDGE = 1e-5, 1e12
_RATE_MEMORY = 256  # rows over which a column's share of holes is measured
_RAREST = 0.05  # a column with fewer of its entries than this gains no more
# The first rows are filled before there are components to fill them from. So among this many, a
# row weighs as its place to a power, which is the highest from this share of holes on.
_EARLY_ROWS, _EARLY_POWER, _MANY_HOLES = 1000, 2.0, 0.05


def with_nan(x: Any) -> Tensor:
    """``x`` with NaN where NumPy masks it. Among sparse values, NaN becomes the column's mean."""
    entries, mask = split_mask(x)
    rows = as_tensor(entries if mask is None else np.where(mask, np.float32("nan"), entries))
    if rows.layout != torch.strided and rows.ndim == 2 and len(rows) and not rows.is_complex():
        return filled_sparse(Sparse(rows)).csr
    return rows


def _is_free_to_read(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


@dataclass
class Imputer:
    """Fits each row's scores to the entries that it has, shrunk as far as noise could explain."""

    basis: Tensor
    ridge: Tensor  # noise over signal, for each direction
    mean: Tensor
    units: Tensor

    @staticmethod
    def of(
        basis: Tensor,
        values: Tensor,
        trace: Tensor,
        width: Tensor | int,
        rank: Tensor | int,
        samples: Tensor | float,
        mean: Tensor,
        units: Tensor,
    ) -> "Imputer":
        """A direction counts by its excess over the first one left out, or over white noise.

        Were it to count in full up to the rank, the filled rows would make a gap at that rank.
        """
        features, place = basis.shape[1], torch.arange(len(values), device=values.device)
        used = ((place < rank) | (place < features // 3)) & (place < width - 1)
        level = (trace - (values * used).sum()) / (features - used.sum())
        edge = level * (1 + (features / (samples + 1)) ** 0.5) ** 2
        cut = torch.cat([values * ~used, edge[None]]).max()
        ridge = torch.where(values > cut, cut / (values - cut), _MOST_RIDGE)
        count = int((values > cut).sum()) if _is_free_to_read(values) else len(values)
        ridge = ridge[:count].clamp(_LEAST_RIDGE, _MOST_RIDGE).to(basis.dtype)
        # The copy keeps later updates out of a backward pass.
        return Imputer(basis[:count].clone(), ridge, mean, units.clone())

    @staticmethod
    def of_sketch(sketch: Sketch, rank: int) -> "Imputer":
        total, squares, rows = sketch.weights
        spectrum = (sketch.values, sketch.trace, len(sketch.values), rank)
        samples = total**2 / squares if rows else 0.0
        return Imputer.of(sketch.basis, *spectrum, samples, sketch.mean, sketch.units)

    def filled(self, x: Tensor, gains: Tensor | None = None) -> Tensor:
        """Rows ``(n, features)`` in float64, with each NaN replaced by its expected value.

        A filled entry has no noise. To learn from such rows, the residuals of the entries that
        are present are raised by ``gains``, so that every column keeps its variance.
        """
        if x.layout != torch.strided:  # with_nan has filled it
            return x
        x, absent = x.double(), x.isnan()
        if gains is None and _is_free_to_read(x) and not absent.any():
            return x
        deviations = (x - self.mean).masked_fill(absent, 0)
        expected = self._expected(deviations * inverse(self.units), absent) * self.units
        present = x if gains is None else x + (gains - 1) * (deviations - expected)
        return torch.where(absent, self.mean + expected, present)

    def _expected(self, deviations: Tensor, absent: Tensor) -> Tensor:
        basis, parts = self.basis, []
        if not len(basis):
            return torch.zeros_like(deviations)
        step = max(1, _SOLVED_ENTRIES // basis.numel())
        for rows, missing_values in zip(deviations.split(step), absent.split(step), strict=True):
            gram = (basis * (~missing_values).to(basis)[:, None]) @ basis.T + self.ridge.diag()
            factor = torch.linalg.cholesky_ex(gram).L
            scores = (rows.to(basis) @ basis.T)[..., None]
            scores = torch.linalg.solve_triangular(factor, scores, upper=False)
            parts.append(torch.linalg.solve_triangular(factor.mT, scores, upper=True)[..., 0])
        return (torch.cat(parts) @ basis).double()


@dataclass
class MissingValues:
    """Each column's recent share of missing entries, and its mean, given one more batch."""

    missing: Tensor
    mean: Tensor
    #: The share of their weight that the earlier rows keep.
    fading: Tensor

    @staticmethod
    def of(
        x: Tensor, missing: Tensor, mean: Tensor, seen: Tensor, group: "dist.ProcessGroup | None"
    ) -> "MissingValues":
        sums = mean.new_zeros(3, len(mean))
        sums[0].fill_(x.shape[0])
        for piece in dense_pieces(x, 1) if x.layout == torch.strided else ():
            sums[1].add_(piece.isnan().sum(0))
            sums[2].add_(piece.double().nansum(0))
        rows, absent, totals = summed(sums, group)
        memory = seen.clamp_max(_RATE_MEMORY)
        # A column without an entry so far was filled with a constant, which may as well be another.
        is_new = ((missing == 1) | (seen == 0)) & (absent < rows) & ((absent > 0) | (seen > 0))
        before, after = (count.double().clamp(1, _EARLY_ROWS) for count in (seen, seen + rows[0]))
        return MissingValues(
            (memory * missing + absent) / (memory + rows).clamp_min(1),
            torch.where(is_new, totals / (rows - absent), mean),
            (before / after) ** (_EARLY_POWER * (missing.mean() / _MANY_HOLES).clamp_max(1)),
        )

    def applied_to(self, sketch: Sketch, fading: float) -> Sketch:
        """``fading`` is this one's, as the host has read it."""
        total, squares, rows = sketch.weights
        weights = Weights(total * fading, squares * fading**2, rows)
        return replace(sketch, mean=self.mean, weights=weights)

    @property
    def gains(self) -> Tensor:
        return (1 - self.missing).clamp_min(_RAREST).rsqrt()
