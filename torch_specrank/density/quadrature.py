"""Gauss quadrature from Lanczos coefficients, with eigenvalues that are known outright."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.deterministic import running_sum
from ..operators.factorisations import eigenvectors
from .measure import Measure

_EIGH_ELEMENTS = 2**24
_PDF_ELEMENTS = 2**22


@dataclass
class Jacobi:
    """Tridiagonal matrices ``(batch, probes, steps)``; ``beta`` follows each step's ``alpha``."""

    alpha: Tensor
    beta: Tensor
    mass: Tensor  # (batch, probes): the squared norm of each probe

    @staticmethod
    def join(parts: list["Jacobi"]) -> "Jacobi":
        fields = zip(*((part.alpha, part.beta, part.mass) for part in parts), strict=True)
        return Jacobi(*(torch.cat(field, 1) for field in fields))

    @staticmethod
    def of_points(nodes: Tensor, counts: Tensor, steps: int) -> "Jacobi":
        """Lanczos on a diagonal matrix: the recurrence of a discrete measure."""
        mass = counts.sum(-1, keepdim=True)
        current = (counts / mass.clamp_min(1e-300)).sqrt()
        previous, beta = torch.zeros_like(current), torch.zeros_like(mass)
        alphas, betas = [], []
        for _ in range(steps):
            following = nodes * current - beta * previous
            alpha = (following * current).sum(-1, keepdim=True)
            following -= alpha * current
            norm = following.norm(dim=-1, keepdim=True)
            beta = norm.masked_fill(norm <= 1e-14 * (alpha.abs() + beta), 0)
            previous, current = current, torch.where(beta > 0, following / beta, 0.0)
            alphas.append(alpha)
            betas.append(beta)
        return Jacobi(torch.cat(alphas, -1), torch.cat(betas, -1), mass[..., 0])

    @cached_property
    def rule(self) -> tuple[Tensor, Tensor]:
        """Ascending nodes and their counts (Golub and Welsch)."""
        steps = self.alpha.shape[-1]
        # After a breakdown the steps carry no weight; keep their nodes inside the spectrum.
        exhausted = F.pad(self.beta[..., :-1] == 0, (1, 0))
        alpha = torch.where(exhausted, self.alpha[..., :1], self.alpha)
        nodes, weights = [], []
        chunk = max(1, _EIGH_ELEMENTS // (len(alpha) * steps**2))
        for diagonal, beta in zip(alpha.split(chunk, 1), self.beta.split(chunk, 1), strict=True):
            matrix = diagonal.diag_embed() + beta[..., :-1].diag_embed(-1)
            values, vectors = eigenvectors(matrix)
            nodes.append(values.flip(-1))
            weights.append(vectors[..., 0, :].flip(-1).square())
        return torch.cat(nodes, 1), torch.cat(weights, 1) * self.mass[..., None]

    def largest_mass_at(self, points: Tensor) -> Tensor:
        """The Christoffel function: the most mass that the known moments allow at each point."""
        current = torch.ones_like(points)
        previous, total = torch.zeros_like(points), current.clone()
        coupling = torch.zeros_like(self.beta[..., :1])
        for alpha, beta in zip(self.alpha.split(1, -1), self.beta.split(1, -1), strict=True):
            following = (points - alpha).mul_(current).addcmul_(previous, coupling, value=-1)
            previous, current, coupling = current, following.div_(beta), beta
            total.addcmul_(current, current)
        # Overflow and breakdown both mean that no mass can hide there.
        return self.mass[..., None] * total.reciprocal_().nan_to_num_(0.0)


class GaussMeasure(Measure):
    """Eigenvalues ``known`` ``(batch, k)``, where ``is_known``, and a quadrature of the others."""

    def __init__(
        self,
        size: int,
        jacobi: Jacobi | None,
        known: Tensor | None = None,
        is_known: Tensor | None = None,
    ) -> None:
        self.size, self.jacobi = size, jacobi
        if known is None:
            assert jacobi is not None
            known = jacobi.mass[:, :0]
        self.known = known
        self.known_counts = torch.ones_like(known) if is_known is None else is_known.double()
        self.degree = 2 * jacobi.alpha.shape[-1] - 1 if jacobi else 99

    @property
    def is_exact(self) -> bool:
        return self.jacobi is None

    @property
    def resolving_degree(self) -> int:
        """Resolution near the low end goes with the root of the span, which known values widen."""
        if self.jacobi is None or not self.known.shape[-1]:
            return self.degree
        span = self.jacobi.rule[0].amax((1, 2))[:, None] - self.lowest
        widening = ((self.top - self.lowest) / span).nan_to_num(1.0).clamp(1, 1e6).sqrt()
        return int(self.degree * float(widening.min()))

    def coarser(self) -> "GaussMeasure":
        if (jacobi := self.jacobi) is None:
            return self
        steps = (jacobi.alpha.shape[-1] + 1) // 2
        first = Jacobi(jacobi.alpha[..., :steps], jacobi.beta[..., :steps], jacobi.mass)
        return GaussMeasure(self.size, first, self.known, self.known_counts)

    @cached_property
    def lowest(self) -> Tensor:
        nodes, counts = self.points()
        return nodes.masked_fill(counts == 0, math.inf).amin((1, 2))[:, None]

    @cached_property
    def top(self) -> Tensor:
        nodes, counts = self.points()
        return nodes.masked_fill(counts == 0, -math.inf).amax((1, 2))[:, None]

    def resolved(self) -> list[list[float]]:
        counts = self.known_counts.sum(-1).long().tolist()
        return [values[:count] for values, count in zip(self.known.tolist(), counts, strict=True)]

    def points(self, smooth: bool = False) -> tuple[Tensor, Tensor]:
        known, known_counts = self.known[:, None], self.known_counts[:, None]
        if self.jacobi is None:
            return known, known_counts
        nodes, counts = self.jacobi.rule
        shape = (-1, nodes.shape[1], -1)
        return (
            torch.cat([nodes, known.expand(shape)], -1),
            torch.cat([counts, known_counts.expand(shape)], -1),
        )

    def bracket(self, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Chebyshev-Markov-Stieltjes bounds, which close inside a gap."""
        ordered, order = self.known.sort(-1)
        known = _sum_above(ordered, self.known_counts.gather(-1, order), thresholds)[0][:, None]
        if self.jacobi is None:
            return known, known, known
        nodes, counts = self.jacobi.rule
        points = thresholds[:, None].expand(-1, nodes.shape[1], -1).contiguous()
        stepped, index = _sum_above(nodes, counts, points)
        below = nodes.gather(-1, (index - 1).clamp_min(0))
        beyond = nodes.gather(-1, index.clamp_max(nodes.shape[-1] - 1))
        # The uncertain mass belongs to the nearer of the two nodes around the threshold.
        to_beyond = torch.where(beyond > below, (points - below) / (beyond - below), index == 0)
        # Past the outer nodes, eigenvalues thin out faster than the bound does.
        inside = (points > self.lowest[:, None] - self._margin) & (
            points < self.top[:, None] + self._margin
        )
        uncertain = self.jacobi.largest_mass_at(points) * inside
        low = (stepped - to_beyond * uncertain).clamp_min(0)
        high = (stepped + (1 - to_beyond) * uncertain).minimum(self.jacobi.mass[..., None])
        return known + (low + high) / 2, known + low, known + high

    @cached_property
    def _margin(self) -> Tensor:
        return (self.top - self.lowest)[:, None] * min(1, 30 / self.degree**2)

    def pdf(self, points: Tensor) -> Tensor:
        """Each node blurred by a Gaussian about as wide as the nodes lie apart."""
        nodes, counts = self.points()
        reach = self.top.abs().maximum(self.lowest.abs())
        extent = (self.top - self.lowest).maximum(torch.where(reach > 0, 0.05 * reach, 1.0))
        width = (2 * extent / (self.degree + 1))[..., None]
        weights = counts.flatten(1)[..., None] / (counts.shape[1] * self.size)
        nodes = nodes.flatten(1)[:, None]
        parts = [
            torch.exp(-0.5 * ((part[..., None] - nodes) / width) ** 2) @ weights / width
            for part in points.split(max(1, _PDF_ELEMENTS // nodes.numel()), -1)
        ]
        return torch.cat(parts, 1)[..., 0] / math.sqrt(2 * math.pi)


def _sum_above(nodes: Tensor, counts: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    index = torch.searchsorted(nodes.contiguous(), points.contiguous(), right=True)
    tails = F.pad(running_sum(counts.flip(-1)).flip(-1), (0, 1))
    return tails.gather(-1, index), index
