"""The spectral density of a Hermitian matrix."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..arguments import Seed, check_choice, checked_count
from ..operators.convert import MatrixLike, as_matrix, as_tensor
from ..operators.hermitian import (
    HermitianOperator,
    Scale,
    SolverContext,
    in_units,
    require_hermitian,
    survey,
)
from ..operators.precision import full_precision
from .chebyshev import DAMPINGS, Damping
from .kpm import kpm_measure
from .lanczos import lanczos_measure
from .measure import Measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The paper's defaults.
DEGREE = 50
PROBES = 30
_ZERO = 100  # rounding errors of the top value


class SpectralDensity:
    """How the spectrum of each matrix of a batch is distributed.

    It speaks in eigenvalues when it comes from :func:`spectral_density`, and in singular values
    when it comes from :func:`estimate_rank`. Points ``t`` are a number or a tensor of any shape;
    results have the batch shape followed by that shape.

    Attributes:
        size: the number of values in one matrix's spectrum.

    Example:
        >>> density = sr.spectral_density(torch.diag(torch.linspace(-1, 1, 400)))
        >>> round(float(density.cdf(0.0)), 2), density.pdf(torch.zeros(7)).shape
        (0.5, torch.Size([7]))
    """

    _place: Tensor | None = None

    def __init__(
        self,
        measure: Measure,
        scale: Scale,
        batch_shape: torch.Size,
        dtype: torch.dtype,
        of: str,
        device: torch.device | None = None,
    ) -> None:
        self._measure, self._scale = measure, scale
        self._batch_shape, self._dtype, self._quantity = batch_shape, dtype, of
        self.size = measure.size
        # A tensor follows ``map_location``, which a saved device would not.
        self._place = torch.empty(0, device=device or scale.device)

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The smallest and the largest value seen."""
        low, high = (
            self._shaped(self._scale.to_singular(end), ())
            for end in (self._measure.lowest, self._measure.top)
        )
        return low, high

    @property
    def quantity(self) -> str:
        """``"eigenvalue"`` or ``"singular value"``."""
        return self._quantity

    def _points(self, t: Any) -> tuple[Tensor, torch.Size]:
        points = as_tensor(t).to(self._scale.unit.device).double()
        return points.reshape(1, -1).expand(len(self._scale.unit), -1), points.shape

    def _shaped(self, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        shaped = values.reshape((*self._batch_shape, *shape)).to(self._dtype)
        return shaped if self._place is None else shaped.to(self._place.device)

    def _above(self, points: Tensor) -> Tensor:
        """Counts ``(batch, probes, points)``."""
        return self._measure.above(self._scale.to_eigenvalue(points))

    def pdf(self, t: Any) -> Tensor:
        """The smoothed density at ``t``. It integrates to 1."""
        points, shape = self._points(t)
        unit, power = self._scale.unit, self._scale.power
        stretch = power * (points / unit).abs() ** (power - 1) / unit
        eigenvalues = self._scale.to_eigenvalue(points)
        density = self._measure.pdf(eigenvalues)
        if self._quantity == "singular value":
            # What smoothing spills below zero is folded back.
            density = (density + self._measure.pdf(-eigenvalues)) * (points >= 0)
        return self._shaped(density * stretch, shape)

    def cdf(self, t: Any) -> Tensor:
        """The share of the spectrum at or below ``t``."""
        points, shape = self._points(t)
        flat, order = points.sort(-1)
        # The bounds that a count lies midway between may cross over by a trace.
        below = (1 - self._above(flat).mean(1) / self.size).clamp(0, 1).cummax(-1).values
        return self._shaped(torch.empty_like(below).scatter_(-1, order, below), shape)

    def count(self, low: Any = -torch.inf, high: Any = torch.inf) -> Tensor:
        """The estimated number of values in ``(low, high]``."""
        device = self._scale.unit.device
        ends = torch.broadcast_tensors(as_tensor(low).to(device), as_tensor(high).to(device))
        if (ends[0] > ends[1]).any():
            raise ValueError("count(low, high) needs low <= high; swap them.")
        from_low, from_high = (self._above(self._points(end)[0]).mean(1) for end in ends)
        return self._shaped((from_low - from_high).clamp_min(0), ends[0].shape)

    def trace(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """The sum of ``f`` over the values: ``torch.log`` gives the log-determinant.

        ``f`` maps a float64 tensor entry by entry. It is called only inside the spectrum's bounds.
        """
        measure, (nodes, counts) = self._measure, self._measure.points()
        # A semi-definite matrix's zeros come out on either side, and many an f ends at zero.
        is_zero = measure.lowest.abs() <= _ZERO * torch.finfo(self._dtype).eps * measure.top
        least = torch.where(is_zero, measure.lowest.clamp_min(1e-100), measure.lowest)
        inside = nodes.flatten(1).clamp(least, measure.top.maximum(least))
        terms = f(self._scale.to_singular(inside)).reshape(counts.shape) * counts
        return self._shaped(terms.where(counts != 0, 0).sum(-1).mean(-1), ())

    def probe_counts(self, t: Any) -> Tensor:
        """Each probe's own count of the values above the number ``t``, as ``(..., probes)``."""
        counts = self._above(self._points(t)[0])[..., 0]
        return self._shaped(counts, counts.shape[1:])

    def plot(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Draw the density of member ``index`` of the flattened batch."""
        from ..figures.spectra import plot_density

        return plot_density(self, ax, index=index)

    def __repr__(self) -> str:
        low, high = self.bounds
        batch = f" for each of {tuple(self._batch_shape)} matrices" if self._batch_shape else ""
        span = f"from {float(low.min()):.4g} to {float(high.max()):.4g}"
        return f"Density of {self.size} {self._quantity}s{batch}, {span}."


def spectral_density(
    A: MatrixLike,
    *,
    method: Literal["lanczos", "kpm"] = "lanczos",
    degree: int = DEGREE,
    probes: int = PROBES,
    damping: Damping = "jackson",
    seed: Seed = 0,
) -> SpectralDensity:
    """Estimate the density of the eigenvalues of a Hermitian matrix, definite or not.

    Args:
        A: ``(..., n, n)``, of any kind that :func:`estimate_rank` takes.
        method: Lanczos quadrature, or the kernel polynomial method.
        degree: Lanczos steps, or the degree of the Chebyshev expansion.
        probes: the number of random vectors.
        damping: ``"jackson"``, ``"sigma"`` or ``None``; for ``"kpm"``.
        seed: of the private random generator.

    Example:
        >>> hessian = torch.diag(torch.cat([-torch.ones(20), torch.linspace(1, 2, 280)]))
        >>> round(float(sr.spectral_density(hessian).count(high=0)))
        20
    """
    check_choice("method", method, ("lanczos", "kpm"))
    check_choice("damping", damping, DAMPINGS)
    degree = checked_count("degree", degree)
    probes = checked_count("probes", probes)
    matrix = as_matrix(A)
    context = SolverContext(seed, matrix.device)
    with full_precision(matrix.device):
        seen = survey(matrix, context)
        require_hermitian(matrix, seen, "pass (A + A.mH) / 2, or sr.gram(A)")
        never = torch.zeros_like(seen.negative)
        op = HermitianOperator(
            in_units(matrix, seen.unit), seen.unit, never, context, assumed_psd=False
        )
        measure: Measure = (
            kpm_measure(op, degree, probes, damping)
            if method == "kpm"
            else lanczos_measure(op, degree, probes)
        )
    dtype = matrix.result_dtype.to_real()
    return SpectralDensity(
        measure, op.scale, matrix.batch_shape, dtype, "eigenvalue", matrix.result_device
    )
