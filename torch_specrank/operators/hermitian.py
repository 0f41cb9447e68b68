"""The Hermitian operator that the solvers work on, and the way back to singular values."""

import warnings
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..arguments import Seed, as_seed, caller_level
from .base import Matrix, Scaled
from .factorisations import eigenvalues
from .gram import Gram
from .precision import TF32_ASYMMETRY, double_dtype, gram_error, is_double, rounding_level, squared

_SAFE_MAGNITUDE = 2.0**12
_PROJECTION_COST = 0.15  # for each entry of the vectors
SURVEY_PROBES = 4
NEGATIVE_FLOORS = 20  # a negative eigenvalue within this many floors is rounding error
NOT_FINITE = (
    "The matrix holds NaN or infinity, or its products overflow; "
    "remove those entries, pass allow_nan=True if NaN means missing, or use float64."
)
_NOT_REPEATABLE = (
    "The operator changes between calls: the same vector's product moved by {:.0%}, so the result "
    "can't be trusted. Use the same batches in every call, and turn dropout off."
)
NOT_PSD = "psd=True, but the matrix is not Hermitian positive semi-definite; leave psd=None."


class IndefiniteError(Exception):
    """Members that were taken for positive semi-definite have a negative eigenvalue."""

    def __init__(self, members: Tensor) -> None:
        self.members = members


class SolverContext:
    """The random generator and the tally of products, shared by all stages of one call."""

    def __init__(self, seed: Seed, device: torch.device) -> None:
        self.generator = torch.Generator(device).manual_seed(as_seed(seed))
        self.matvecs = 0

    def normal(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        # Drawn in single precision, which is several times as fast.
        drawn = torch.complex64 if dtype.is_complex else torch.float32
        device = self.generator.device
        return torch.randn(shape, generator=self.generator, dtype=drawn, device=device).to(dtype)


@dataclass
class Survey:
    """What one product with a few random vectors tells about a matrix, for each member."""

    unit: Tensor  # a power of two that brings the matrix near 1, or 1 if it is near enough
    asymmetry: Tensor  # relative, in the Frobenius norm
    negative: Tensor  # whether a direction of negative curvature was met
    probes: Tensor
    image: Tensor  # the product with ``probes``, in units of ``unit``


def survey(matrix: Matrix, context: SolverContext, width: int = SURVEY_PROBES) -> Survey:
    probes = context.normal((matrix.batch, matrix.cols, width), matrix.dtype)
    probes /= matrix.cols**0.5
    image = matrix.matmul(probes).to(double_dtype(matrix.dtype))
    probes = probes.to(image.dtype)
    context.matvecs += width
    peak = image.abs().amax((-2, -1))
    if not peak.isfinite().all():
        raise ValueError(NOT_FINITE)
    extreme = (peak > _SAFE_MAGNITUDE) | ((peak < 1 / _SAFE_MAGNITUDE) & (peak > 0))
    if not matrix.holds_entries:
        _check_repeatable(matrix, context, probes[..., :1], image[..., :1])
    unit = torch.where(extreme, 4.0 ** (peak.log2() / 2).round(), 1.0)
    image = image / unit[:, None, None]
    if matrix.rows != matrix.cols or matrix.is_data:
        return Survey(unit, torch.ones_like(peak), torch.zeros_like(extreme), probes, image)
    section = probes.mH @ image
    typical = (torch.linalg.matrix_norm(image) / (matrix.rows * width) ** 0.5).clamp_min(1e-300)
    asymmetry = squared(section - section.mH).mean((-2, -1)).sqrt() / typical
    negative = eigenvalues(section)[:, -1] < -0.1 * typical
    return Survey(unit, asymmetry, negative, probes, image)


def _check_repeatable(matrix: Matrix, context: SolverContext, probe: Tensor, image: Tensor) -> None:
    """Every recurrence takes the function for one matrix, so its product is asked for again."""
    again = matrix.matmul(probe.to(matrix.dtype))
    context.matvecs += 1
    peak = image.abs().max().clamp_min(1e-300)
    error, length = (torch.linalg.vector_norm(each / peak) for each in (again - image, image))
    if float(error / length) > max(TF32_ASYMMETRY, 4 * matrix.resolution):
        warnings.warn(_NOT_REPEATABLE.format(float(error / length)), stacklevel=caller_level())


def asymmetry_tolerance(matrix: Matrix) -> float:
    """The relative asymmetry that rounding explains."""
    if matrix.rounding is not None:
        return 1e-2
    return max(1e-9 if is_double(matrix.dtype) else 1e-5, 4 * matrix.resolution)


def allow_for_tf32(matrix: Matrix, asymmetry: float) -> None:
    """Take a slight asymmetry of a float32 function for the error of its products."""
    is_slight = asymmetry_tolerance(matrix) < asymmetry <= TF32_ASYMMETRY
    if matrix.opaque and is_slight and not is_double(matrix.dtype):
        matrix.resolution = asymmetry


def require_hermitian(matrix: Matrix, seen: Survey, remedy: str) -> None:
    allow_for_tf32(matrix, float(seen.asymmetry.max()))
    tolerance = max(1e-4, asymmetry_tolerance(matrix))
    if not matrix.psd and (seen.asymmetry > tolerance).any():
        raise ValueError(f"The matrix of shape {matrix.shape} is not Hermitian; {remedy}.")


def in_units(matrix: Matrix, unit: Tensor) -> Matrix:
    """``matrix / unit``, so that squares of its products neither overflow nor vanish."""
    if (unit == 1).all():
        return matrix
    # Half before the product and half after keeps every intermediate in range.
    root = unit.rsqrt()[:, None]
    scaled = Scaled(matrix, root, root)
    scaled.opaque = matrix.opaque
    scaled.rounding = None if matrix.rounding is None else matrix.rounding / unit
    return scaled


class _PartlySquared(Matrix):
    """``A^H A`` for some members of a square batch, and ``A`` for the others."""

    hermitian = True

    def __init__(self, inner: Matrix, squared: Tensor) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device, 2 * inner.cost)
        self.inner, self.squared = inner, squared

    def matmul(self, block: Tensor) -> Tensor:
        once = self.inner.matmul(block)
        return torch.where(self.squared[:, None, None], self.inner.rmatmul(once), once)

    rmatmul = matmul


class _Deflated(Matrix):
    """``P A + level (1 - P)``, where ``P = 1 - V Vᴴ`` leaves out the eigenvectors ``V``.

    On vectors without them that is ``P A P``. What rounding brings back stays at ``level``. But
    the top value multiplies it, so near rounding error the block too ``needs_cleaning``.
    """

    hermitian = True

    def __init__(self, inner: Matrix, vectors: Tensor, level: Tensor, needs_cleaning: bool) -> None:
        cost = inner.cost + (1 + needs_cleaning) * _PROJECTION_COST * vectors[0].numel()
        super().__init__(inner.shape, inner.dtype, inner.device, cost)
        self.inner, self.vectors, self.level = inner, vectors, level.to(inner.dtype)[..., None]
        self.needs_cleaning = needs_cleaning

    def matmul(self, block: Tensor) -> Tensor:
        clean = block
        if self.needs_cleaning:
            clean = block.baddbmm(self.vectors, self.vectors.mH @ block, alpha=-1)
        image = self.inner.matmul(clean)
        along = self.vectors.mH @ image.addcmul(self.level, block, value=-1)
        return image.baddbmm_(self.vectors, along, alpha=-1)

    rmatmul = matmul


class Scale:
    """Maps working eigenvalues to singular values: ``unit * eigenvalue ** (1 / power)``.

    A member's power is 1 on the matrix itself, and 2 on its Gram matrix. The rules read the lists,
    so the tensors ``(batch, 1)`` are made only if needed.
    """

    def __init__(self, units: list[float], powers: list[float], device: torch.device) -> None:
        self.units, self.powers, self.device = units, powers, device

    @cached_property
    def unit(self) -> Tensor:
        return torch.tensor(self.units, dtype=torch.float64, device=self.device)[:, None]

    @cached_property
    def power(self) -> Tensor:
        return self.unit.new_tensor(self.powers)[:, None]

    def __getstate__(self) -> dict[str, Tensor]:
        return {"unit": self.unit, "power": self.power}

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        # Tensors follow ``map_location``, which a saved device would not.
        self.units, self.powers = (state[name][:, 0].tolist() for name in ("unit", "power"))
        self.device = state["unit"].device

    def to_singular(self, eigenvalue: Tensor) -> Tensor:
        return self.unit * eigenvalue.sign() * eigenvalue.abs() ** (1 / self.power)

    def to_eigenvalue(self, singular: Tensor) -> Tensor:
        return singular.sign() * (singular / self.unit).abs() ** self.power


def storage_floor(source: Matrix, power: Tensor, top: Tensor, unit: Tensor | float = 1) -> Tensor:
    """The working eigenvalue ``(batch, 1)`` under which the stored entries say nothing."""
    floors = top * ((2 * power - 1) * source.resolution) ** power
    if source.rounding is not None:
        floors = floors.maximum((source.rounding[:, None] / unit) ** power)
    return floors.clamp_min(1e-300)


@dataclass
class HermitianOperator:
    """``source`` itself where ``squared`` is false, else its smaller Gram matrix."""

    source: Matrix  # already divided by ``unit``
    unit: Tensor
    squared: Tensor
    context: SolverContext
    #: Whether a negative eigenvalue is news, to be raised as :class:`IndefiniteError`.
    assumed_psd: bool = True
    #: The survey of ``source``, whose product block Lanczos can take as its first.
    surveyed: Survey | None = None
    #: Whether a Krylov basis needs float64, even if the products can't have it.
    is_fine: bool = False
    matrix: Matrix = field(init=False)
    scale: Scale = field(init=False)
    #: Eigenvectors that the products leave out, and the top value that went with them.
    deflated: Tensor | None = field(default=None, init=False)
    _top: Tensor | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if not self.squared.any():
            self.matrix = self.source
        elif self.squared.all():
            self.matrix = Gram(self.source.adjoint() if self.on_rows else self.source)
        else:
            self.matrix = _PartlySquared(self.source, self.squared)
        self.scale = Scale(self.unit.tolist(), (1.0 + self.squared).tolist(), self.unit.device)

    @property
    def on_rows(self) -> bool:
        """Whether eigenvectors are left singular vectors of the source."""
        return self.source.rows < self.source.cols

    @property
    def size(self) -> int:
        return self.matrix.cols

    @property
    def basis_dtype(self) -> torch.dtype:
        return double_dtype(self.matrix.dtype) if self.is_fine else self.matrix.dtype

    @property
    def price(self) -> int:
        """The ``matvecs`` of one product. To square a user's function is to call it twice."""
        return 2 if self.source.opaque and 2 in self.scale.powers else 1

    def count_products(self, vectors: int) -> None:
        self.context.matvecs += self.price * vectors

    def products_left(self, budget: int) -> int:
        return (budget - self.context.matvecs) // self.price

    def product(self, block: Tensor) -> Tensor:
        self.count_products(block.shape[-1])
        return self.matrix.matmul(block.to(self.matrix.dtype)).to(block.dtype)

    def widened(self) -> "HermitianOperator":
        return replace(self, source=self.source.widened(), surveyed=None, is_fine=True)

    def without(self, vectors: Tensor, top: Tensor, level: Tensor) -> "HermitianOperator":
        """With ``level`` for the eigenvalues of these orthonormal or zero columns."""
        rest = copy(self)
        rest.deflated, rest._top = vectors.to(self.matrix.dtype), top
        is_faint = (level.abs() < gram_error(self.matrix.dtype) * top).any()
        rest.matrix = _Deflated(self.matrix, rest.deflated, level, bool(is_faint))
        return rest

    def _stored_floor(self, top: Tensor) -> Tensor:
        return storage_floor(self.source, self.scale.power, top)

    def floor(self, top: Tensor) -> Tensor:
        """The eigenvalue ``(batch, 1)`` under which products can't tell a value from zero."""
        top = top if self._top is None else top.maximum(self._top)
        stored = self._stored_floor(top)
        return stored.maximum(top * rounding_level(self.matrix.dtype, self.size))

    def sharper_in_double(self, top: Tensor) -> Tensor:
        """Whether float64 products would lower the floor, for each member."""
        stored = self._stored_floor(top)
        return (self.floor(top) > 10 * stored)[:, 0] & (not is_double(self.matrix.dtype))

    def check_definite(self, lowest: Tensor, top: Tensor) -> None:
        if self.assumed_psd and not self.source.psd:
            members = (lowest < -NEGATIVE_FLOORS * self.floor(top))[:, 0] & ~self.squared
            if members.any():
                raise IndefiniteError(members)

    def total(self, exponent: Tensor) -> Tensor | None:
        """The sum ``(batch, 1)`` of the eigenvalues to ``exponent``, if the entries give it."""
        wants_trace = exponent * self.scale.power == 1
        diagonal = self.source.diagonal() if wants_trace.any() else exponent
        norm = exponent[:, 0] if wants_trace.all() else self.source.squared_norm()
        if diagonal is None or norm is None:
            return None
        return torch.where(wants_trace, diagonal.sum(-1, keepdim=True), norm[:, None])


def hermitian_operator(
    matrix: Matrix, psd: bool | None, context: SolverContext, width: int
) -> HermitianOperator:
    """Choose between ``matrix`` and its Gram matrix. Solvers may yet overturn the choice."""
    seen = survey(matrix, context, width)
    if matrix.hermitian:
        require_hermitian(matrix, seen, "an Operator must be, so wrap X in sr.gram(X)")
    elif psd:
        require_hermitian(matrix, seen, "that contradicts psd=True, so leave psd=None")
    symmetric = seen.asymmetry <= asymmetry_tolerance(matrix)
    matrix.hermitian = matrix.hermitian or bool(symmetric.all())
    if psd is None and not matrix.psd:
        squared = seen.negative | ~(symmetric | matrix.hermitian)
    else:
        squared = torch.full_like(symmetric, psd is False)
    return HermitianOperator(
        in_units(matrix, seen.unit), seen.unit, squared, context, surveyed=seen
    )
