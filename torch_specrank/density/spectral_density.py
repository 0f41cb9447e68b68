"""The spectral density of a Hermitian matrix."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..arguments import Seed, caller_level, check_choice, checked_count
from ..operators.convert import MatrixLike, as_matrix, as_tensor
from ..operators.hermitian import (
    HermitianOperator,
    Scale,
    SolverContext,
    in_units,
    require_hermitian,
    survey,
)
from ..operators.precision import full_precision, rounding_level
from .chebyshev import DAMPINGS, Damping
from .intervals import Reading, count_between, trace_of
from .measure import Measure
from .sampler import PROBES, Sampler
from .settling import FEWEST_PROBES, PRODUCTS_A_PROBE, settled_measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ZERO = 100  # rounding errors of the top value
# A warning comes if the interval reaches further than this share of a count, and one more ...
_COUNT_TOLERANCE = 0.2
# ... or than this share of a trace. If its terms cancel, the second share of their sizes will do.
_TRACE_TOLERANCE, _CANCELLED = 0.05, 1e-3
_REMEDIES = {
    "fixed": "Leave degree out, to deflate the strong components and find it; or raise it.",
    "budget": "The budget ended before the degree was high enough; raise max_matvecs.",
    "settled": "The density as a whole had settled; for this question, give a higher degree.",
    "estimate": "A rank needs only a low degree; call spectral_density, which finds its own.",
    "probes": "That is the error of the random probes, whatever the degree; raise probes.",
    "rounding": (
        "Many values lie within rounding error of where it matters, whatever the degree; "
        "use float64, or move the threshold or the function's pole away from them."
    ),
}


class SpectralDensity:
    """How the spectrum of each matrix of a batch is distributed.

    It speaks in eigenvalues when it comes from :func:`spectral_density`, and in singular values
    when it comes from :func:`estimate_rank`. Points ``t`` are a number or a tensor of any shape;
    results have the batch shape followed by that shape.

    Attributes:
        size: the number of values in one matrix's spectrum.
        matvecs: the products with one vector that :func:`spectral_density` spent on it.

    Example:
        >>> density = sr.spectral_density(torch.diag(torch.linspace(-1, 1, 400)))
        >>> round(float(density.cdf(0.0)), 2), density.pdf(torch.zeros(7)).shape
        (0.5, torch.Size([7]))
    """

    _place: Tensor | None = None
    matvecs = 0
    _ended_by = "estimate"

    def __init__(
        self,
        measure: Measure,
        scale: Scale,
        batch_shape: torch.Size,
        dtype: torch.dtype,
        of: str,
        device: torch.device | None = None,
        matvecs: int = 0,
        ended_by: str = "estimate",
    ) -> None:
        self._measure, self._scale = measure, scale
        self._batch_shape, self._dtype, self._quantity = batch_shape, dtype, of
        self.size, self.matvecs, self._ended_by = measure.size, matvecs, ended_by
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
        """The smoothed density, which integrates to 1.

        Args:
            t: a number, or a tensor of any shape.

        Returns:
            Its values at ``t``, with the batch shape, and then that of ``t``.
        """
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
        """The share of the spectrum at or below a point.

        Args:
            t: a number, or a tensor of any shape.

        Returns:
            The shares, with the batch shape, and then that of ``t``.
        """
        points, shape = self._points(t)
        flat, order = points.sort(-1)
        # The bounds that a count lies midway between may cross over by a trace.
        below = (1 - self._above(flat).mean(1) / self.size).clamp(0, 1).cummax(-1).values
        return self._shaped(torch.empty_like(below).scatter_(-1, order, below), shape)

    def count(self, low: Any = -torch.inf, high: Any = torch.inf) -> Tensor:
        """The estimated number of values in ``(low, high]``.

        It warns if :meth:`count_interval` allows an error of a fifth.

        Args:
            low: a number, or a tensor of any shape.
            high: the same, which broadcasts with ``low``.

        Returns:
            The counts, not rounded.

        Raises:
            ValueError: if ``low`` exceeds ``high``.
        """
        reading, shape = self._count(low, high)
        self._warn_if_wide(
            "count", reading, 1 + _COUNT_TOLERANCE * reading.value / (1 + _COUNT_TOLERANCE)
        )
        return self._shaped(reading.value, shape)

    def count_interval(self, low: Any = -torch.inf, high: Any = torch.inf) -> tuple[Tensor, Tensor]:
        """The least and the greatest number of values in ``(low, high]``, at 95%.

        Args:
            low: a number, or a tensor of any shape.
            high: the same, which broadcasts with ``low``.

        Returns:
            The two ends, each shaped as the result of :meth:`count`.

        Raises:
            ValueError: if ``low`` exceeds ``high``.

        Example:
            >>> density = sr.spectral_density(torch.diag(torch.arange(1.0, 2001) ** -2))
            >>> [int(end) for end in density.count_interval(0.0015)]
            [25, 25]
        """
        reading, shape = self._count(low, high)
        least, most = (end.clamp(0, self.size).round() for end in reading.interval)
        return self._shaped(least, shape), self._shaped(most, shape)

    def _count(self, low: Any, high: Any) -> tuple[Reading, torch.Size]:
        device = self._scale.unit.device
        ends = torch.broadcast_tensors(as_tensor(low).to(device), as_tensor(high).to(device))
        if (ends[0] > ends[1]).any():
            raise ValueError("count(low, high) needs low <= high; swap them.")
        shifts = (-self._rounding, 0, self._rounding)
        lows, highs = (
            torch.stack([self._scale.to_eigenvalue(points + shift) for shift in shifts], 1)
            for points, _ in map(self._points, ends)
        )
        return count_between(self._measure, lows, highs), ends[0].shape

    def trace(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """The sum of ``f`` over the values: ``torch.log`` gives the log-determinant.

        It warns if :meth:`trace_interval` allows an error of 5%.

        Args:
            f: maps a float64 tensor entry by entry. It is called only inside the spectrum's bounds.

        Returns:
            A sum for each matrix of the batch.
        """
        reading, sizes = trace_of(self._measure, partial(self._terms, f))
        self._warn_if_wide(
            "trace", reading, _TRACE_TOLERANCE * reading.value.abs() + _CANCELLED * sizes
        )
        return self._shaped(reading.value, ())

    def trace_interval(self, f: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The least and the greatest sum of ``f`` over the values, at 95%.

        Args:
            f: as in :meth:`trace`.

        Returns:
            The two ends, each with the batch shape.
        """
        least, most = trace_of(self._measure, partial(self._terms, f))[0].interval
        return self._shaped(least, ()), self._shaped(most, ())

    def _terms(self, f: Callable[[Tensor], Tensor], measure: Measure, is_moved: bool) -> Tensor:
        """``f`` at the points of ``measure``, or a rounding error above them."""
        nodes, lowest, top = measure.points()[0], measure.lowest, measure.top
        # A semi-definite matrix's zeros come out on either side, and many an f ends at zero.
        is_zero = lowest.abs() <= _ZERO * torch.finfo(self._dtype).eps * top
        least = torch.where(is_zero, lowest.clamp_min(1e-100), lowest)
        least, most = map(self._scale.to_singular, (least, top.maximum(least)))
        values = self._scale.to_singular(nodes.flatten(1)).clamp(least, most)
        return f((values + is_moved * self._rounding).minimum(most)).reshape(nodes.shape)

    @property
    def _rounding(self) -> Tensor:
        """How far the entries' precision lets any value be off, ``(batch, 1)``."""
        reach = self._scale.to_singular(self._measure.top.maximum(-self._measure.lowest))
        return rounding_level(self._dtype, self.size) * reach

    def _warn_if_wide(self, name: str, reading: Reading, tolerance: Tensor) -> None:
        reach = reading.down.maximum(reading.up)
        excess = (reach + reading.noise - tolerance).nan_to_num(torch.inf).flatten()
        if not (excess > 0).any():
            return
        facts = (reading.value, *reading.interval, reach, reading.noise, reading.rounding)
        worst = torch.stack(facts).flatten(1)[:, excess.argmax()]
        value, least, most, blur, noise, rounding = worst.tolist()
        cause = "probes" if noise > blur else "rounding" if 2 * rounding > blur else self._ended_by
        least = max(least, 0) if name == "count" else least
        warnings.warn(
            f"This {name} of {value:.6g} is not resolved at a polynomial degree of "
            f"{self._measure.degree}: it may lie anywhere from {least:.6g} to {most:.6g}. "
            + _REMEDIES[cause],
            stacklevel=caller_level(),
        )

    def probe_counts(self, t: Any) -> Tensor:
        """Each probe's own count of the values above a point.

        Args:
            t: a number.

        Returns:
            ``(..., probes)``.
        """
        counts = self._above(self._points(t)[0])[..., 0]
        return self._shaped(counts, counts.shape[1:])

    def plot(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Draw the density.

        Args:
            ax: the Matplotlib axes to draw into; by default those of a new figure.
            index: which member of the flattened batch.

        Returns:
            The axes.
        """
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
    degree: int | None = None,
    probes: int | None = None,
    damping: Damping = "jackson",
    seed: Seed = 0,
    max_matvecs: int | None = None,
) -> SpectralDensity:
    """Estimate the density of the eigenvalues of a Hermitian matrix, definite or not.

    Args:
        A: ``(..., n, n)``, of any kind that :func:`estimate_rank` takes.
        method: Lanczos quadrature, or the kernel polynomial method.
        degree: Lanczos steps, or the degree of the Chebyshev expansion. Given one, the methods are
            the paper's, at a fixed cost. Without one, they deflate the strong components at both
            ends, and raise the degree until the density settles or the budget ends.
        probes: the number of random vectors. The default is 30, or as few as 8 if the budget is
            better spent on the degree.
        damping: ``"jackson"``, ``"sigma"`` or ``None``; for ``"kpm"``.
        seed: of the private random generator.
        max_matvecs: the budget of products, unless ``degree`` fixes them. The default is 6,000, or
            200 for each probe if that is more.

    Returns:
        A :class:`SpectralDensity`, which gives counts and traces without more products.

    Raises:
        ValueError: if ``A`` is not Hermitian, is empty or not finite, or an argument is out of
            range.

    References:
        Ubaru, Saad and Seghouane (2017) for both methods. The intervals rest on Hutchinson (1990),
        and on Golub and Welsch (1969).

    Example:
        >>> hessian = torch.diag(torch.cat([-torch.ones(20), torch.linspace(1, 2, 280)]))
        >>> round(float(sr.spectral_density(hessian).count(high=0)))
        20
    """
    check_choice("method", method, ("lanczos", "kpm"))
    check_choice("damping", damping, DAMPINGS)
    degree = checked_count("degree", degree)
    probes, max_matvecs = checked_count("probes", probes), checked_count("max_matvecs", max_matvecs)
    sampler = Sampler(method, probes or PROBES, damping)
    matrix = as_matrix(A)
    context = SolverContext(seed, matrix.device)
    with full_precision(matrix.device):
        seen = survey(matrix, context)
        require_hermitian(matrix, seen, "pass (A + A.mH) / 2, or sr.gram(A)")
        never = torch.zeros_like(seen.negative)
        op = HermitianOperator(
            in_units(matrix, seen.unit), seen.unit, never, context, assumed_psd=False
        )
        if degree is not None:
            measure, ended_by = sampler.measure(op, degree), "fixed"
        else:
            budget = max_matvecs or PRODUCTS_A_PROBE * max(sampler.probes, PROBES)
            measure, has_settled = settled_measure(op, sampler, probes or FEWEST_PROBES, budget)
            ended_by = "settled" if has_settled else "budget"
    dtype, shape, device = matrix.result_dtype.to_real(), matrix.batch_shape, matrix.result_device
    return SpectralDensity(
        measure, op.scale, shape, dtype, "eigenvalue", device, context.matvecs, ended_by
    )
