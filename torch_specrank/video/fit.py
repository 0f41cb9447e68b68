"""The background that a subspace predicts for a frame, whatever stands in front of it."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels
from ..operators.factorisations import solution
from .filters import step
from .noise import ABNORMAL, misfit

_ROUNDS = 2
_STARK = 8.0  # median deviations from the median, at which a pixel weighs a quarter
_LEAST_TEXTURE = 2.0  # grey levels; a plainer scene says little about its contrast
_UNLIT = 0.5  # of the usual slope
_UNDER_OBJECTS = 0.02  # the weight of a pixel that was foreground


class BackgroundFit:
    """A robust regression of frames on the mean, a constant and the components.

    The mean's own coefficient is a gain, so an exposure jump needs no component. Weights are
    Geman and McClure's, ``(1 + z² / 9)⁻²``, at ``z`` deviations from a recent background, and then
    from the first fit.
    """

    def __init__(
        self,
        lit: Tensor,
        anchor: Tensor,
        noise: Tensor,
        age: Tensor,
        sampled: Tensor,
        bounds: tuple[float, float],
    ) -> None:
        """``lit`` is the mean and the components, each ``(C, H, W)`` like the recent ``anchor``.

        It reads their ``sampled`` indices. The sensor clips at ``bounds``.
        """
        self.basis, self.sampled, self.bounds = lit.flatten(1).contiguous(), sampled, bounds
        pictures, pixels = self.basis.index_select(1, sampled), sampled % noise.numel()
        self.centre = float(pictures[0, ::5].median())
        contrast = pictures[0] - self.centre
        self.design = torch.cat([torch.ones_like(contrast)[None], contrast[None], pictures[1:]])
        usual, was_covered = noise.flatten()[pixels], age.flatten()[pixels].sign_()
        trust = (1 - (1 - _UNDER_OBJECTS) * was_covered) * usual.add(usual.mean()).rsqrt_()
        # In a plain scene one stark object would set the contrast alone, and so hide its ghost.
        leverage = contrast / contrast[::5].abs().median().add_(1).mul_(_STARK)
        trust.div_(leverage.square_().add_(1).square_())
        limits = usual.mul_(ABNORMAL).add_(was_covered, alpha=1e9)
        self.known = torch.stack([pictures[0], anchor.flatten()[sampled], trust, limits])
        self.ridge = (self.design.square() @ trust).mul_(1e-6).add_(1e-9)
        self.ridge[1].add_(trust.sum(), alpha=_LEAST_TEXTURE**2)

    def __call__(self, frames: Tensor, clips: bool = True) -> tuple[Tensor, Tensor, list[float]]:
        """The backgrounds, each frame's ``misfit``, and its share of newly abnormal pixels."""
        coefficients, (misfits, strange) = self._regressed(frames.flatten(1).contiguous())
        backgrounds = self._combined(coefficients, self.bounds if clips else (-math.inf, math.inf))
        return backgrounds.view(frames.shape), misfits, strange.tolist()

    def shown(self, frame: Tensor, gains: Tensor) -> Tensor:
        """How far the mean shows in a frame's background, if ``gains`` are those of ``lit``.

        That is 1, but where the background's slope on the mean is far under the usual one. No
        correction of the mean would change the residual there, so it would grow without end.
        """
        shares = self._regressed(frame.reshape(1, -1))[0][0, 1:]
        slopes = torch.addmv(gains[0].flatten(), gains.flatten(1).T, shares).view_as(frame)
        return slopes.div_(_UNLIT * slopes.mean()).nan_to_num_(1).clamp_(0, 1)

    def _regressed(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        if kernels.take(frames):
            count, (terms, samples) = len(frames), self.design.shape
            found = frames.new_empty(count, terms), frames.new_empty(2, count)
            given = frames, self.sampled, self.known, self.design, self.ridge
            sizes = *frames.shape, samples, terms
            kernels.run("robust_regression", *given, *found, *sizes, *self.bounds)
            return found
        (mean, anchor, trust, limits), observed = self.known, frames.index_select(1, self.sampled)
        target, squares = observed - mean, (observed - anchor).square_()
        for _ in range(_ROUNDS):
            weights = trust / squares.div_(misfit(squares[:, ::5]) * ABNORMAL).add_(1).square_()
            normal = (self.design * weights[:, None]) @ self.design.T + self.ridge.diag()
            coefficients = solution(normal, F.linear(weights.mul_(target), self.design))
            fitted = torch.addmm(mean, coefficients, self.design)
            squares = fitted.clamp_(*self.bounds).sub_(observed).square_()
        strange = step(squares, limits).mean(1)
        return coefficients, torch.stack([misfit(squares[:, ::5])[:, 0], strange])

    def _combined(self, coefficients: Tensor, bounds: tuple[float, float]) -> Tensor:
        """An offset, a change of the mean's contrast, and the components."""
        if kernels.take(coefficients):
            found = coefficients.new_empty(len(coefficients), self.basis.shape[1])
            kernels.run(
                "combine",
                coefficients,
                self.basis,
                found,
                len(found),
                *self.basis.shape,
                self.centre,
                *bounds,
            )
            return found
        found = torch.addmm(self.basis[0], coefficients[:, 1:], self.basis)
        return found.add_(coefficients[:, :1] - self.centre * coefficients[:, 1:2]).clamp_(*bounds)
