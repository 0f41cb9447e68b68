"""One layer's best factors at every rank, and the error that each rank costs the model.

With ``C`` the covariance of the layer's outputs and ``G = L L^T`` that of their gradients, a
projection ``P`` costs about ``trace(G (1 - P) C (1 - P)^T)``. The leading eigenvectors of
``L^T C L`` make that least. This is the Kronecker form of the Gauss-Newton matrix (K-FAC).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..layers.dense import Dense, weight_matrix
from ..layers.low_rank import LowRank, LowRankEmbedding, factored
from ..operators.deterministic import running_sum
from ..operators.factorisations import eigenvectors, orthonormal_columns
from ..operators.precision import (
    cast_as,
    compute_dtype,
    full_precision,
    gram_error,
    hosted,
    widened,
)
from .probing import GRADIENT_SCALE, LayerRows

_DAMPING = 0.01  # of the gradients' mean variance; few rows add to it
_PRIOR = 1e-3  # the weight's own spectrum, with as many rows as features, as a share of C
_HEAVIEST = 2.0  # the longest gradient, in times the mean length
_MODEL_SAMPLES = 4  # K-FAC's prediction counts as this many held-out samples
_GRADIENTS_A_FEATURE = 12  # with fewer, their covariance is mostly the noise of the random signs


class _Range:
    """Coordinates in the span of a weight's columns, if it has fewer of them than outputs."""

    def __init__(self, weight: Tensor) -> None:
        self._basis = None
        if len(weight) > weight.shape[1]:
            self._basis = orthonormal_columns(weight)

    def into(self, rows: Tensor) -> Tensor:
        return rows if self._basis is None else rows @ self._basis

    def out_of(self, rows: Tensor) -> Tensor:
        return rows if self._basis is None else rows @ self._basis.T


def statistics_bytes(layer: Dense) -> int:
    """What a layer's covariances and its range take, and later its directions."""
    outputs, fan_in = weight_matrix(layer).shape
    entries = 2 * min(outputs, fan_in) ** 2 + (outputs * fan_in if outputs > fan_in else 0)
    return entries * compute_dtype(layer.weight.dtype).itemsize


class LayerCovariances:
    """Sums over a layer's outputs and gradients, within the range of its weight."""

    def __init__(self, layer: Dense) -> None:
        self.layer = layer
        weight = weight_matrix(layer).to(compute_dtype(layer.weight.dtype))
        self.range = _Range(weight)
        size = min(weight.shape)
        self.has_bias = getattr(layer, "bias", None) is not None
        self.rows, self.mass = 0, weight.new_full((), 1e-30)
        #: How often the same rows have come, each time with other gradients.
        self.draws = 0
        self.origin, self.sum = weight.new_zeros(size), weight.new_zeros(size)
        self.outputs, self.gradients = weight.new_zeros(size, size), weight.new_zeros(size, size)

    def lacks_gradients(self) -> bool:
        return self.rows < _GRADIENTS_A_FEATURE * len(self.sum) and bool(self.gradients.any())

    def add(self, rows: LayerRows) -> None:
        outputs = self.range.into(rows.outputs)
        weights = outputs.new_ones(len(outputs), 1)
        if rows.gradients is not None:
            gradients = self.range.into(rows.gradients)
            # Tokens and pixels differ widely in how much they matter, but a few mustn't decide.
            sizes = gradients.norm(dim=1, keepdim=True).clamp_min(1e-30)
            weights = sizes.minimum(_HEAVIEST * sizes.mean())
            gradients = gradients * (weights / sizes)
            self.gradients.addmm_(gradients.T, gradients)
        elif self.gradients.any():
            return
        # Without a bias to take the mean, the factors must.
        if self.has_bias:
            if not self.rows and len(outputs):
                self.origin = outputs.mean(0)
            outputs = outputs - self.origin
            self.sum += (weights.square() * outputs).sum(0)
        outputs = weights * outputs
        self.outputs.addmm_(outputs.T, outputs)
        self.rows += len(outputs)
        self.mass += weights.square().sum()


def _directions(covariance: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """``L V`` and ``L⁻ᵀ V``, for the eigenvectors ``V`` of ``Lᵀ C L`` from the largest down.

    They are taken again in float64 if rounding has drowned half of the values.
    """
    for dtype in dict.fromkeys([covariance.dtype, torch.float64]):
        root = torch.linalg.cholesky(hosted(metric).to(dtype))
        values, turn = eigenvectors(root.T @ hosted(covariance).to(dtype) @ root)
        if values[(len(values) - 1) // 2] >= gram_error(dtype) * values[0]:
            break
    synthesis = torch.linalg.solve_triangular(root.T, turn, upper=True)
    return cast_as(root @ turn, covariance), cast_as(synthesis, covariance)


class NestedFactors(NamedTuple):
    """Factors whose first directions are those of each lower rank."""

    up: Tensor
    down: Tensor
    mean: Tensor  # of the layer's outputs; it is the bias at rank 0
    hidden_mean: Tensor  # of what `down` gives

    @classmethod
    def of(cls, layer: LowRank) -> "NestedFactors":
        """A layer's own, which hold only at its rank."""
        up, down = layer.up.detach(), layer.down.detach().flatten(1)
        up, down = (down.T, up.T) if isinstance(layer, LowRankEmbedding) else (up, down)
        bias = up.new_zeros(len(up)) if layer.bias is None else layer.bias.detach()
        return cls(up, down, bias, bias.new_zeros(layer.rank))

    def at(self, dense: Dense, rank: int) -> LowRank:
        """A layer like ``dense``, at ``rank``. Its bias takes up the mean of what is dropped."""
        up, down = self.up[:, :rank], self.down[:rank]
        layer = factored(
            dense, *((down.T, up.T) if isinstance(dense, nn.Embedding) else (up, down))
        )
        if layer.bias is not None:
            with full_precision(up.device):
                kept = up.to(self.mean.dtype) @ self.hidden_mean[:rank]
            layer.bias.detach().copy_(self.mean - kept)
        return layer


class Factoring:
    """A layer's directions, from the one that the model needs most to the least."""

    def __init__(self, moments: LayerCovariances) -> None:
        self.layer, self._range = moments.layer, moments.range
        self.rows = math.ceil(moments.rows / moments.draws)
        dtype, size = moments.sum.dtype, len(moments.sum)
        weight = self._range.into(weight_matrix(self.layer).to(dtype).T).T
        mean = moments.sum / moments.mass
        covariance = moments.outputs / moments.mass - mean.outer(mean)
        # Directions that the batches never show are ranked by the weight. Most of an
        # embedding's rows are such, so there it counts as much as they do.
        share = 1.0 if isinstance(self.layer, nn.Embedding) else _PRIOR * size / self.rows
        prior, tiny = weight @ weight.T, torch.finfo(dtype).tiny
        prior.div_(prior.diagonal().sum().clamp_min(tiny)).mul_(share * covariance.diagonal().sum())
        metric = moments.gradients / moments.gradients.diagonal().sum().clamp_min(1e-30) * size
        metric.diagonal().add_(_DAMPING + size / self.rows)
        #: Columns. The first takes an output to its coefficients, and the second takes them back.
        self._analysis, self._synthesis = _directions(covariance + prior, metric)
        analysis = self._analysis
        self._mean = mean + moments.origin
        self._unseen = (prior @ analysis * analysis).sum(0)
        self._variances = (covariance @ analysis * analysis).sum(0).clamp_min(0)
        self._gradients = (moments.gradients @ self._synthesis * self._synthesis).sum(0)
        self._gradients /= moments.draws
        self._has_gradients = bool(moments.gradients.any())
        self._tested_rows = self._tested_samples = 0
        self._tested_variances, self._tested_effects = weight.new_zeros(2, size)

    def test(self, rows: LayerRows) -> None:
        """Take held-out rows, which show what each direction is worth on new data."""
        coefficients = (self._range.into(rows.outputs) - self._mean) @ self._analysis
        self._tested_rows += len(coefficients)
        self._tested_variances += coefficients.square().sum(0)
        if rows.gradients is not None:
            effects = coefficients * (self._range.into(rows.gradients) @ self._synthesis)
            self._tested_samples += rows.samples
            # A sample's tokens or pixels may add up or cancel, which K-FAC can't see.
            by_sample = effects.new_zeros(rows.samples, effects.shape[1])
            self._tested_effects += by_sample.index_add_(0, rows.owners, effects).square().sum(0)

    def errors(self, seen_batches: int, tested_batches: int) -> list[float]:
        """The model's squared relative error, as predicted for each rank from 0 to the full one.

        Without ``tested_batches`` it is that on the rows which the factors were fitted to.
        """
        variances = self._variances
        if self._tested_rows and tested_batches:
            variances = self._tested_variances / self._tested_rows
        if self._has_gradients:
            gradients = self._gradients.clamp_min(0) / seen_batches
            losses = variances * gradients
            if tested_batches:
                trust = self._tested_samples / (self._tested_samples + _MODEL_SAMPLES)
                losses.lerp_(self._tested_effects / tested_batches, trust)
            losses = (losses + self._unseen * gradients) / GRADIENT_SCALE**2
        else:  # take it that the layer's own relative error reaches the output
            losses = variances + self._unseen
            losses = losses / losses.sum().clamp_min(1e-30)
        losses = losses.clamp_min(0)  # where outputs hardly vary, rounding decides the sign
        return [*running_sum(widened(losses).flip(0), 0).flip(0).tolist(), 0.0]

    def nested(self, rank: int) -> NestedFactors:
        """For every rank up to ``rank``, in the layer's own precision."""
        analysis, synthesis = self._analysis[:, :rank], self._synthesis[:, :rank]
        up = self._range.out_of(synthesis.T).T
        down = self._range.out_of(analysis.T) @ weight_matrix(self.layer).to(up.dtype)
        # Factors of like size train well, and keep clear of half precision's limits.
        balance = (down.norm(dim=1) / up.norm(dim=0)).sqrt()
        balance = balance.where(balance > 0, 1)
        dtype, bias = self.layer.weight.dtype, getattr(self.layer, "bias", None)
        bias = up.new_zeros(len(up)) if bias is None else bias.detach().to(up.dtype)
        mean = self._mean - self._range.into(bias[None])
        factors = (up * balance).to(dtype), down.div_(balance[:, None]).to(dtype)
        means = bias + self._range.out_of(mean)[0], (mean @ analysis)[0] / balance
        return NestedFactors(*factors, *means)
