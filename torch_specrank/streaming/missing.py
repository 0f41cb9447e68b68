"""Missing entries, filled in from the leading directions by probabilistic PCA."""

from dataclasses import dataclass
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
from .buffers import Buffers, inverse, is_free_to_read

_SOLVED_ENTRIES = 2**22
_LEAST_RIDGE, _MOST_RIDGE = 1e-5, 1e12
_RATE_MEMORY = 256  # rows over which a column's share of missing entries is measured
_RAREST = 0.05  # a column with fewer of its entries than this gains no more
# The first rows are filled before there are components to fill them from. So among this many, a
# row weighs as its place to a power, which is the highest from this share of missing entries on.
_EARLY_ROWS, _EARLY_POWER, _MANY_MISSING = 1000, 2.0, 0.05


def with_nan(x: Any) -> Tensor:
    """``x`` with NaN where NumPy masks it. Among sparse values, NaN becomes the column's mean."""
    entries, mask = split_mask(x)
    rows = as_tensor(entries if mask is None else np.where(mask, np.float32("nan"), entries))
    if rows.layout != torch.strided and rows.ndim == 2 and len(rows) and not rows.is_complex():
        return filled_sparse(Sparse(rows)).csr
    return rows


class Imputer:
    """Fits each row's scores to the entries that it has, shrunk as far as noise could explain.

    With the basis ``B`` and a row's deviations ``d`` on its present columns, the scores solve
    ``s (B Bᴴ + ridge) = d Bᴴ``: their posterior mean in probabilistic PCA (Tipping and Bishop,
    1999). A direction's ridge is ``c / (λ - c)``, where ``c`` is the first eigenvalue left out, or
    the edge of white noise. Were it to count in full up to the rank, the filled rows would make a
    gap at that rank.
    """

    def __init__(self, buffers: Buffers, scaled: bool) -> None:
        basis, values = buffers.basis, buffers.eigenvalues
        features, place = basis.shape[-1], torch.arange(buffers.capacity, device=values.device)
        is_kept = buffers.is_active(buffers.capacity)
        used = (is_kept | (place < features // 3)) & (place < buffers.width[..., None] - 1)
        level = (buffers.trace - (values * used).sum(-1)) / (features - used.sum(-1))
        samples = buffers.weight.square() / buffers.squared_weight.clamp_min(1e-300)
        edge = level * (1 + (features / (samples + 1)) ** 0.5) ** 2
        cut = torch.cat([values * ~used, edge[..., None]], -1).amax(-1, keepdim=True)
        ridge = torch.where(values > cut, cut / (values - cut), _MOST_RIDGE)
        count = int((values > cut).sum(-1).max()) if is_free_to_read(values) else buffers.capacity
        self._ridge = ridge[..., :count].clamp(_LEAST_RIDGE, _MOST_RIDGE).to(basis.dtype)
        # The copies keep later updates out of a backward pass.
        self._basis = basis[..., :count, :].clone()
        self._mean = buffers.running_mean[..., None, :].clone()
        self._units = buffers.units(scaled)[..., None, :]

    def filled(self, x: Tensor, gains: Tensor | None = None) -> Tensor:
        """Rows ``(..., n, features)`` in double precision, each NaN replaced by its expected value.

        A filled entry has no noise. To learn from such rows, the residuals of the entries that
        are present are raised by ``gains``, so that every column keeps its variance.
        """
        if x.layout != torch.strided:  # with_nan has filled it
            return x
        x, absent = x.to(self._mean.dtype), x.isnan()
        if gains is None and is_free_to_read(x) and not absent.any():
            return x
        deviations = (x - self._mean).masked_fill(absent, 0)
        expected = self._expected(deviations * inverse(self._units), absent) * self._units
        present = x if gains is None else x + (gains - 1) * (deviations - expected)
        return torch.where(absent, self._mean + expected, present)

    def _expected(self, deviations: Tensor, absent: Tensor) -> Tensor:
        if not self._basis.numel():
            return torch.zeros_like(deviations)
        basis, ridge = self._basis[..., None, :, :], self._ridge[..., None, :].diag_embed()
        step, parts = max(1, _SOLVED_ENTRIES // basis.numel()), []
        for rows, lacks in zip(deviations.split(step, -2), absent.split(step, -2), strict=True):
            gram = (basis * (~lacks).to(basis)[..., None, :]).flatten(-3, -2) @ self._basis.mH
            gram = gram.view(*rows.shape[:-1], *ridge.shape[-2:]) + ridge
            factor = torch.linalg.cholesky_ex(gram).L
            scores = (rows.to(basis) @ self._basis.mH)[..., None].conj()
            scores = torch.linalg.solve_triangular(factor, scores, upper=False)
            parts.append(
                torch.linalg.solve_triangular(factor.mH, scores, upper=True)[..., 0].conj()
            )
        return (torch.cat(parts, -2) @ self._basis).to(deviations.dtype)


def gains(buffers: Buffers) -> Tensor:
    """For :meth:`Imputer.filled`."""
    return (1 - buffers.running_missing[..., None, :]).clamp_min(_RAREST).rsqrt()


@dataclass
class MissingValues:
    """Each column's recent share of missing entries, and its mean, given one more batch."""

    shares: Tensor
    mean: Tensor
    #: The share of their weight that the earlier rows keep.
    fading: Tensor

    @staticmethod
    def of(x: Tensor, buffers: Buffers, group: "dist.ProcessGroup | None") -> "MissingValues":
        mean, shares, seen = buffers.running_mean, buffers.running_missing, buffers.samples_seen
        sums = mean.new_zeros(3, *mean.shape)
        sums[0].fill_(x.shape[-2])
        for piece in dense_pieces(x, 1) if x.layout == torch.strided else ():
            lacks = piece.isnan()
            sums[1].add_(lacks.sum(-2))
            sums[2].add_(piece.to(mean.dtype).masked_fill(lacks, 0).sum(-2))
        sums = summed(sums, group)
        rows, absent, memory = sums[0].real, sums[1].real, seen.clamp_max(_RATE_MEMORY)
        # A column without an entry so far was filled with a constant, which may as well be another.
        is_new = ((shares == 1) | (seen == 0)) & (absent < rows) & ((absent > 0) | (seen > 0))
        before, after = (n.double().clamp(1, _EARLY_ROWS) for n in (seen, seen + rows[..., 0]))
        return MissingValues(
            (memory * shares + absent) / (memory + rows).clamp_min(1),
            torch.where(is_new, sums[2] / (rows - absent), mean),
            (before / after) ** (_EARLY_POWER * (shares.mean(-1) / _MANY_MISSING).clamp_max(1)),
        )

    def record(self, buffers: Buffers, valid: Tensor | None) -> None:
        for buffer, new in (
            (buffers.running_missing, self.shares),
            (buffers.running_mean, self.mean),
        ):
            buffer.copy_(new if valid is None else new.where(valid, buffer))
