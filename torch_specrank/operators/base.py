"""The one interface that the solvers see."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .precision import double_dtype, rounding_level

_BLOCK_ELEMENTS = 2**24


class Matrix(ABC):
    """A batch of matrices, multiplied with blocks of shape ``(batch, cols, k)``."""

    #: Known to be Hermitian, or positive semi-definite, by construction.
    hermitian = False
    psd = False
    #: The most non-zero singular values that the number of samples allows, if that is known.
    samples: int | None = None

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, cost: float
    ) -> None:
        self.batch_shape = torch.Size(shape[:-2])
        self.batch = math.prod(self.batch_shape)
        self.rows, self.cols = shape[-2:]
        self.dtype = dtype
        self.device = device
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

    def inherit(self, source: "Matrix") -> None:
        """Take over what is known about the precision of ``source``."""
        self.result_dtype = source.result_dtype
        self.resolution = source.resolution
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

    def accumulate(self, out: Tensor, block: Tensor, alpha: float = 1, beta: float = 1) -> None:
        """``out = beta * out + alpha * A @ block``."""
        if beta != 1:
            out.mul_(beta)
        out.add_(self.matmul(block), alpha=alpha)

    def widened(self) -> "Matrix":
        """The same matrix with products in float64, or itself if that can't be had."""
        return self

    def trace(self) -> Tensor | None:
        return None

    def squared_norm(self) -> Tensor | None:
        """The squared Frobenius norm ``(batch,)``, if it is known without products."""
        return None

    def dense(self) -> Tensor:
        """All entries ``(batch, rows, cols)``, in float64."""
        wide = self.widened()
        columns = [wide.matmul(block) for block in wide._identity_blocks()]
        return torch.cat(columns, -1).to(double_dtype(self.dtype))

    def normal_dense(self) -> Tensor:
        """``A^H @ A``, in float64."""
        wide = self.widened()
        columns = [wide.normal_matmul(block) for block in wide._identity_blocks()]
        return torch.cat(columns, -1).to(double_dtype(self.dtype))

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
        self.inner = inner

    def matmul(self, block: Tensor) -> Tensor:
        return self.inner.rmatmul(block)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.inner.matmul(block)

    def widened(self) -> Matrix:
        return Adjoint(self.inner.widened())

    def squared_norm(self) -> Tensor | None:
        return self.inner.squared_norm()


class Scaled(Matrix):
    """``A / unit``, so that squares of its products neither overflow nor vanish."""

    def __init__(self, inner: Matrix, unit: Tensor) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device, inner.cost)
        self.inherit(inner)
        self.inner, self.unit = inner, unit
        self.hermitian, self.psd, self.samples = inner.hermitian, inner.psd, inner.samples
        if inner.rounding is not None:
            self.rounding = inner.rounding / unit
        # Half before the product and half after keeps every intermediate in range.
        self._root = unit.rsqrt().to(inner.dtype)[:, None, None]

    def matmul(self, block: Tensor) -> Tensor:
        return self.inner.matmul(block * self._root).mul_(self._root)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.inner.rmatmul(block * self._root).mul_(self._root)

    def widened(self) -> Matrix:
        return Scaled(self.inner.widened(), self.unit)

    def trace(self) -> Tensor | None:
        trace = self.inner.trace()
        return None if trace is None else trace / self.unit

    def squared_norm(self) -> Tensor | None:
        norm = self.inner.squared_norm()
        return None if norm is None else norm / self.unit**2
