"""Matrices known only by a function that multiplies them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .base import Matrix
from .precision import compute_dtype

# A function's cost is unknown. Take it for that of a matrix with this many entries a row.
_ASSUMED_COST_PER_ROW = 30.0


class Operator:
    """A Hermitian matrix known by its product with a block of vectors.

    Args:
        matmul: maps a tensor ``(size, k)`` to the product ``(size, k)``. It may use autograd,
            as a Hessian-vector product does.
        size: the number of rows and columns.
        dtype: the dtype of the blocks that ``matmul`` takes.
        device: their device.

    Raises:
        TypeError: if ``matmul`` can't be called.
        ValueError: if ``size`` is under 1.

    Example:
        >>> diagonal = torch.cat([torch.ones(3), torch.zeros(997)])
        >>> A = sr.Operator(lambda V: diagonal[:, None] * V, 1000, dtype=torch.float32)
        >>> int(sr.estimate_rank(A))
        3
    """

    def __init__(
        self,
        matmul: Callable[[Tensor], Tensor],
        size: int,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        if not callable(matmul):
            raise TypeError("matmul must be a function from a (size, k) tensor to the product.")
        if size < 1:
            raise ValueError(f"The operator is empty (size={size}); size must be at least 1.")
        self.matmul = matmul
        self.size = int(size)
        self.dtype = dtype
        self.device = torch.device(device)

    @property
    def shape(self) -> torch.Size:
        """``(size, size)``."""
        return torch.Size((self.size, self.size))

    def __matmul__(self, block: Tensor) -> Tensor:
        return self.matmul(block[:, None])[:, 0] if block.ndim == 1 else self.matmul(block)

    def __repr__(self) -> str:
        return f"Operator(size={self.size}, dtype={self.dtype}, device='{self.device}')"

    def _as_matrix(self) -> Matrix:
        return _OperatorMatrix(self)


class _OperatorMatrix(Matrix):
    hermitian = True
    opaque = True

    def __init__(self, operator: Operator) -> None:
        dtype, cost = compute_dtype(operator.dtype), _ASSUMED_COST_PER_ROW * operator.size
        super().__init__(tuple(operator.shape), dtype, operator.device, cost)
        self.operator = operator
        if operator.dtype != dtype and operator.dtype.is_floating_point:
            self.resolution = torch.finfo(operator.dtype).eps

    def matmul(self, block: Tensor) -> Tensor:
        # Copies both ways: the function may overwrite its input, or return it, or a buffer.
        vectors = block[0].to(self.operator.dtype, copy=True).contiguous()
        product = self.operator.matmul(vectors.to(self.result_device))
        if not isinstance(product, Tensor) or product.shape != vectors.shape:
            got = tuple(product.shape) if isinstance(product, Tensor) else type(product).__name__
            raise ValueError(
                f"The operator's matmul returned {got} for a block of shape "
                f"{tuple(vectors.shape)}; it must return a tensor of that same shape."
            )
        return product.detach().to(self.device).to(self.dtype, copy=True)[None]

    rmatmul = matmul


class SciPyOperator(Matrix):
    """A ``scipy.sparse.linalg.LinearOperator``; its products run in NumPy."""

    def __init__(self, operator: Any, dtype: torch.dtype) -> None:
        cost = _ASSUMED_COST_PER_ROW * max(operator.shape)
        super().__init__(tuple(map(int, operator.shape)), dtype, torch.device("cpu"), cost)
        self.operator = operator

    def _through_numpy(self, product: Callable[[Any], Any], block: Tensor) -> Tensor:
        result = product(block[0].resolve_conj().contiguous().numpy())
        return torch.tensor(result.copy(), dtype=self.dtype, device=self.device)[None]

    def matmul(self, block: Tensor) -> Tensor:
        return self._through_numpy(self.operator.matmat, block)

    def rmatmul(self, block: Tensor) -> Tensor:
        if self.hermitian:
            return self.matmul(block)
        try:
            return self._through_numpy(self.operator.rmatmat, block)
        except (NotImplementedError, TypeError) as error:
            raise ValueError(
                "This LinearOperator is not Hermitian and has no adjoint; give it an rmatvec."
            ) from error
