"""The background that a subspace predicts for a frame, whatever stands in front of it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.factorisations import solution
from .noise import ABNORMAL, misfit

_STARK = 8.0  # median deviations from the median, at which a pixel weighs a quarter
_LEAST_TEXTURE = 2.0  # grey levels; a plainer scene says little about its contrast


class BackgroundFit:
    """A robust regression of frames on the mean, a constant and the components.

    The mean's own coefficient is a gain, so an exposure jump needs no component. Weights are
    Geman and McClure's, ``(1 + z² / 9)⁻²``, at ``z`` deviations from a recent background.
    """

    def __init__(
        self,
        mean: Tensor,
        components: Tensor,
        anchor: Tensor,
        trust: Tensor,
        sampled: Tensor,
        bounds: tuple[float, float],
    ) -> None:
        """``mean`` and ``anchor`` are ``(C, H, W)``, of which it reads the ``sampled`` indices.

        ``trust`` ``(H, W)`` is each pixel's weight at the start. The sensor clips at ``bounds``.
        """
        self.mean, self.sampled, self.bounds = mean.flatten(), sampled, bounds
        self.sampled_mean, self.anchor = self.mean[sampled], anchor.flatten()[sampled]
        contrast = self.mean - self.sampled_mean[::5].median()
        self.basis = torch.cat([contrast[None], torch.ones_like(contrast)[None], components])
        design = self.basis[:, sampled]
        # In a plain scene one stark object would set the contrast alone, and so hide its ghost.
        leverage = design[0] / design[0, ::5].abs().median().add_(1).mul_(_STARK)
        trust = trust.flatten()[sampled % trust.numel()].div_(leverage.square_().add_(1).square_())
        self.trusted, self.design_t = design * trust, design.T
        ridge = (self.trusted * design).sum(1).mul_(1e-6).add_(1e-9)
        ridge[0].add_(trust.sum(), alpha=_LEAST_TEXTURE**2)
        self.ridge = ridge.diag()

    def __call__(self, frames: Tensor, out: Tensor) -> Tensor:
        """Writes the backgrounds to ``out``, and returns each frame's ``misfit``."""
        observed = frames.flatten(1).gather(1, self.sampled.expand(len(frames), -1))
        target, squares = observed - self.sampled_mean, observed.sub_(self.anchor).square_()
        variance = misfit(squares[:, ::5])
        weights = squares.div_(variance * ABNORMAL).add_(1).pow_(-2)
        normal = ((self.trusted * weights[:, None]) @ self.design_t).add_(self.ridge)
        coefficients = solution(normal, F.linear(weights.mul_(target), self.trusted))
        torch.addmm(self.mean, coefficients, self.basis, out=out.flatten(1)).clamp_(*self.bounds)
        return variance
