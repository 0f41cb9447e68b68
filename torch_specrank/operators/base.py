"""The one interface that the solvers see."""

import math
from abc import ABC, abstractmethod
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .panels import column_sums, gram_of_tiles, tile_entries
from .precision import cast_as, double_dtype, float64_device, is_double, rounding_level, widened

_BLOCK_ELEMENTS = 2**24
_TILE_ELEMENTS = 2**20
_CACHED_ELEMENTS = 2**17
_TILES_ADDED = 32  # before the sums move to float64
_SAFE_SQUARES = (1e-20, 1e30)  # sums of squares that float32 holds without loss
ALL = slice(None)


class ColumnMoments(NamedTuple):
    """Each column's sum and its sum of squares, ``(batch, cols)`` in float64, over ``rows``."""

    rows: int
    sums: Tensor
    squares: Tensor


class Matrix(ABC):
    """A batch of matrices, multiplied with blocks of shape ``(batch, cols, k)``."""

    #: Known to be Hermitian, or positive semi-definite, by construction.
    hermitian = False
    psd = False
    #: Known to be samples by features, even where it is square.
    is_data = False
    #: Whether :meth:`tile` can read the entries.
    stored = False
    #: Whether this process holds all entries, so that it can multiply again, alone, in any dtype.
    holds_entries = False
    #: Whether a function of the user's makes the products, in a precision that only they show.
    opaque = False
    #: The most non-zero singular values that the number of samples allows, if that is known.
    samples: int | None = None
    #: How much higher than complete rows would, the missing entries lift the edge of the noise.
    noise_stretch = 1.0
    _away: torch.device | None = None

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, cost: float
    ) -> None:
        self.batch_shape = torch.Size(shape[:-2])
        self.batch = math.prod(self.batch_shape)
        self.rows, self.cols = shape[-2:]
        self.dtype = dtype
        #: Where blocks and solvers live: the host, if the entries' device has no float64.
        self.device = float64_device(device)
        self.result_device = device
        #: Rough nanoseconds for one member times one vector. Only ratios of costs matter.
        self.cost = cost
        #: The dtype of results, which stays when products move to float64.
        self.result_dtype = dtype
        #: Rounding error of the stored entries, as a share of the top singular value ...
        self.resolution = rounding_level(dtype, min(self.rows, self.cols))
        #: ... and as a singular value ``(batch,)``, where it is larger than that.
        self.rounding: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.batch_shape, self.rows, self.cols)

    @property
    def result_device(self) -> torch.device:
        """That of the entries."""
        return self._away or self.device

    @result_device.setter
    def result_device(self, device: torch.device) -> None:
        self._away = None if device == self.device else device

    def inherit(self, source: "Matrix") -> None:
        """Take over what is known about the precision of ``source``."""
        self.result_dtype, self.result_device = source.result_dtype, source.result_device
        self.holds_entries, self.resolution = source.holds_entries, source.resolution
        self.rounding = source.rounding

    @abstractmethod
    def matmul(self, block: Tensor) -> Tensor:
        """``A @ block``, in memory that the caller may overwrite."""

    @abstractmethod
    def rmatmul(self, block: Tensor) -> Tensor:
        """``A^H @ block``."""

    def normal_matmul(self, block: Tensor) -> Tensor:
        """``A^H @ A @ block``."""
        return self.rmatmul(self.matmul(block))

    def sparse_factors(self, adjoint: bool = False) -> list[Tensor]:
        """CSR tensors that, applied in turn, make the product of a single matrix; if any do."""
        return []

    def widened(self) -> "Matrix":
        """The same matrix with products in float64, or itself if that can't be had."""
        return self

    def tile(self, rows: slice, cols: slice, dtype: torch.dtype) -> Tensor:
        """Some entries of a ``stored`` matrix, not to be overwritten.

        They stay on the entries' own device, if that has ``dtype``.
        """
        raise NotImplementedError

    def samples_in_order(self) -> "Matrix | None":
        """The rows behind this matrix, if they can be read."""
        return self if self.stored else None

    def row_slices(self, least: int = 64, entries: int = _TILE_ELEMENTS) -> list[slice]:
        """Pieces that are small enough to copy, and of ``least`` rows unless those are too long."""
        row, entries = self.batch * self.cols, tile_entries(self.result_device, entries)
        step = max(1, entries // row, min(least, 2 * _TILE_ELEMENTS // row))
        return (
            [slice(at, at + step) for at in range(0, self.rows, step)]
            if self.rows > step
            else [ALL]
        )

    def column_sums(self, dtype: torch.dtype) -> Tensor:
        """``(batch, cols)`` in float64, from work in ``dtype`` where that can be had."""
        if self.stored:
            slices = self.row_slices(entries=2 * _TILE_ELEMENTS)
            return reduce(torch.add, (column_sums(self.tile(rows, ALL, dtype)) for rows in slices))
        source = self.widened() if is_double(dtype) else self
        ones = torch.ones(self.batch, self.rows, 1, dtype=source.dtype, device=self.device)
        return widened(source.rmatmul(ones))[..., 0].conj().resolve_conj()

    def diagonal(self) -> Tensor | None:
        """Its real part ``(batch, size)``, if it is known without products."""
        return None

    def moments(self) -> ColumnMoments | None:
        """Those of the columns, if they are known without products."""
        if not self.stored:
            return None
        moments = self._moments_in(self.dtype)
        if is_double(self.dtype):
            return moments
        largest = moments.squares.amax(-1)
        is_safe = ((largest > _SAFE_SQUARES[0]) & (largest < _SAFE_SQUARES[1])).all()
        return moments if is_safe else self._moments_in(double_dtype(self.dtype))

    def _moments_in(self, dtype: torch.dtype) -> ColumnMoments:
        sums = torch.zeros(self.batch, self.cols, dtype=double_dtype(dtype), device=self.device)
        squares, slices = torch.zeros_like(sums.real), self.row_slices(8, _CACHED_ELEMENTS)
        # Adding tiles entry by entry is quicker than summing the rows of each.
        for start in range(0, len(slices), _TILES_ADDED):
            first, *others = slices[start : start + _TILES_ADDED]
            added = self.tile(first, ALL, dtype).clone()
            squared = added * added.conj()
            for tile in (self.tile(rows, ALL, dtype) for rows in others):
                added[:, : tile.shape[1]].add_(tile)
                squared[:, : tile.shape[1]].addcmul_(tile, tile.conj())
            sums += widened(added.sum(-2))
            squares += widened(squared.real.sum(-2))
        return ColumnMoments(self.rows, sums, squares)

    def squared_norm(self) -> Tensor | None:
        """The squared Frobenius norm ``(batch,)``."""
        moments = self.moments()
        return None if moments is None else moments.squares.sum(-1)

    def dense(self, dtype: torch.dtype) -> Tensor:
        """All entries ``(batch, rows, cols)``, from work in ``dtype`` where that can be had."""
        if self.stored:
            return self.tile(ALL, ALL, dtype).to(self.device)
        source = self.widened() if is_double(dtype) else self
        return torch.cat([source.matmul(block) for block in source._identity_blocks()], -1).to(
            dtype
        )

    def normal_dense(self, dtype: torch.dtype) -> Tensor:
        """``A^H @ A``, likewise."""
        if self.stored:
            tiles = (self.tile(rows, ALL, dtype) for rows in self.row_slices())
            return gram_of_tiles(tiles).to(self.device)
        source = self.widened() if is_double(dtype) else self
        columns = [source.normal_matmul(block) for block in source._identity_blocks()]
        return torch.cat(columns, -1).to(dtype)

    def adjoint(self) -> "Matrix":
        return self if self.hermitian else Adjoint(self)

    def _identity_blocks(self) -> list[Tensor]:
        identity = torch.eye(self.cols, dtype=self.dtype, device=self.device)
        width = max(1, _BLOCK_ELEMENTS // (self.batch * max(self.rows, self.cols)))
        return list(identity.expand(self.batch, -1, -1).split(width, -1))


class Adjoint(Matrix):
    def __init__(self, inner: Matrix) -> None:
        shape = (*inner.batch_shape, inner.cols, inner.rows)
        super().__init__(shape, inner.dtype, inner.device, inner.cost)
        self.inherit(inner)
        self.inner, self.stored = inner, inner.stored

    def tile(self, rows: slice, cols: slice, dtype: torch.dtype) -> Tensor:
        return self.inner.tile(cols, rows, dtype).mH

    def matmul(self, block: Tensor) -> Tensor:
        return self.inner.rmatmul(block)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.inner.matmul(block)

    def sparse_factors(self, adjoint: bool = False) -> list[Tensor]:
        return self.inner.sparse_factors(not adjoint)

    def widened(self) -> Matrix:
        return Adjoint(self.inner.widened())


class Scaled(Matrix):
    """``diag(left) @ A @ diag(right)``; the factors are ``(batch, rows or cols or 1)``."""

    def __init__(self, inner: Matrix, left: Tensor, right: Tensor) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device, inner.cost)
        self.inherit(inner)
        self.inner, self.left, self.right = inner, left, right
        self.stored, self.samples = inner.stored, inner.samples
        self.is_data = inner.is_data or left is not right
        if left is right:
            self.hermitian, self.psd = inner.hermitian, inner.psd
        self._left, self._right = (side.to(inner.dtype)[..., None] for side in (left, right))

    def matmul(self, block: Tensor) -> Tensor:
        return self.inner.matmul(block * self._right).mul_(self._left)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.inner.rmatmul(block * self._left).mul_(self._right)

    def normal_matmul(self, block: Tensor) -> Tensor:
        """Without a second copy of the image, which may be very tall."""
        return self.inner.rmatmul(self.matmul(block).mul_(self._left)).mul_(self._right)

    def tile(self, rows: slice, cols: slice, dtype: torch.dtype) -> Tensor:
        tile = self.inner.tile(rows, cols, dtype)
        left = self.left.expand(-1, self.rows)[:, rows, None]
        right = self.right.expand(-1, self.cols)[:, None, cols]
        return (tile * cast_as(left, tile)).mul_(cast_as(right, tile))

    def widened(self) -> Matrix:
        wide = Scaled(self.inner.widened(), self.left, self.right)
        wide.inherit(self)
        return wide

    def diagonal(self) -> Tensor | None:
        diagonal = self.inner.diagonal()
        return None if diagonal is None else diagonal * self.left * self.right

    def moments(self) -> ColumnMoments | None:
        if self.left.shape[-1] > 1:
            return super().moments()
        moments, factors = self.inner.widened().moments(), self.left * self.right
        return moments and ColumnMoments(
            self.rows, moments.sums * factors, moments.squares * factors**2
        )
