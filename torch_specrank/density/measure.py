"""What every estimate of a spectrum can answer."""

from abc import ABC, abstractmethod

from torch import Tensor


class Measure(ABC):
    """The eigenvalues of a batch of matrices, as seen by each of several probes.

    All tensors are float64, in the working operator's units. Thresholds are
    ``(batch, points)``, and counts ``(batch, probes, points)``.
    """

    size: int
    #: The polynomial degree to which the measure is known.
    degree: int

    @property
    def is_exact(self) -> bool:
        """Whether every value is known outright."""
        return False

    @property
    def resolving_degree(self) -> int:
        """That of a polynomial over the whole spectrum which would resolve as much."""
        return self.degree

    @abstractmethod
    def coarser(self) -> "Measure":
        """What the same probes would have shown at half the degree."""

    @property
    @abstractmethod
    def lowest(self) -> Tensor:
        """The smallest eigenvalue seen, ``(batch, 1)``."""

    @property
    @abstractmethod
    def top(self) -> Tensor:
        """The largest eigenvalue seen, ``(batch, 1)``."""

    @abstractmethod
    def bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The count above each threshold, and how low and high it might be at infinite degree."""

    def closest_bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, with more work for closer bounds. They may hold only for the probes' mean."""
        return self.bracket(thresholds)

    def above(self, thresholds: Tensor) -> Tensor:
        return self.bracket(thresholds)[0]

    def resolved(self) -> list[list[float]]:
        """Each member's leading eigenvalues, as far as they are known one by one."""
        return [[] for _ in self.top]

    @abstractmethod
    def points(self, smooth: bool = False) -> tuple[Tensor, Tensor]:
        """Nodes and counts ``(batch, probes, nodes)`` that integrate polynomials exactly.

        With ``smooth``, exactness gives way to counts that are never negative.
        """

    @abstractmethod
    def pdf(self, points: Tensor) -> Tensor:
        """The density ``(batch, points)``, which integrates to 1."""

    def power_sum(self, exponent: Tensor | float) -> Tensor:
        """The sum ``(batch, probes)`` of the eigenvalues to the power 1 or 2."""
        nodes, counts = self.points()
        power = exponent[..., None] if isinstance(exponent, Tensor) else exponent
        return (counts * nodes**power).sum(-1)
