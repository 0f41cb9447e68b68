"""The background that a subspace predicts for a frame, whatever stands in front of it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.factorisations import solution
from .noise import misfit

_OUTLIERS = (40.0, 4.0)  # in each round, the squared deviations at which a pixel weighs a quarter
_STARK = 8.0  # median deviations from the median, at which a pixel does too
_LEAST_TEXTURE = 2.0  # grey levels; a plainer scene says little about its contrast


class BackgroundFit:
    """A robust regression of frames on the mean, a constant and the components.

    The mean's own coefficient is a gain, so an exposure jump needs no component. Weights are
    Geman and McClure's, in two rounds that start from a recent background.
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
        self.design = self.basis[:, sampled]
        # In a plain scene one stark object would set the contrast alone, and so hide its ghost.
        leverage = self.design[0] / self.design[0, ::5].abs().median().add_(1).mul_(_STARK)
        trust = trust.flatten()[sampled % trust.numel()].div_(leverage.square_().add_(1).square_())
        self.trusted, self.design_t = self.design * trust, self.design.T
        ridge = (self.trusted * self.design).sum(1).mul_(1e-6).add_(1e-9)
        ridge[0].add_(trust.sum(), alpha=_LEAST_TEXTURE**2)
        self.ridge = ridge.diag()

    def __call__(self, frames: Tensor, out: Tensor) -> Tensor:
        """Writes the backgrounds to ``out``, and returns each frame's ``misfit``."""
        observed = frames.flatten(1).gather(1, self.sampled.expand(len(frames), -1))
        target, residual = observed - self.sampled_mean, observed.sub_(self.anchor)
        for round_, outlier in enumerate(_OUTLIERS, 1):
            variance = misfit(residual.square_()[:, ::5])
            weights = residual.div_(variance * outlier).add_(1).pow_(-2)
            normal = ((self.trusted * weights[:, None]) @ self.design_t).add_(self.ridge)
            coefficients = solution(normal, F.linear(weights.mul_(target), self.trusted))
            if round_ < len(_OUTLIERS):
                residual = torch.addmm(target, coefficients, self.design, alpha=-1)
        torch.addmm(self.mean, coefficients, self.basis, out=out.flatten(1)).clamp_(*self.bounds)
        return variance
