"""The background that a subspace predicts for a frame, whatever stands in front of it."""

import torch
from torch import Tensor

from ..operators.deterministic import median_along
from ..operators.factorisations import solution

_OUTLIER = 4.0  # a squared residual this many times the typical one keeps a quarter of its weight
_STARK = 8.0  # median deviations from the median, at which a pixel does too
_LEAST_TEXTURE = 2.0  # grey levels; a plainer scene says little about its contrast


class BackgroundFit:
    """A robust regression of frames on the mean, a constant and the components.

    The mean's own coefficient is a gain, so an exposure jump needs no component.
    """

    def __init__(
        self,
        mean: Tensor,
        components: Tensor,
        trust: Tensor,
        sampled: Tensor,
        bounds: tuple[float, float],
    ) -> None:
        """``mean`` is ``(C, H, W)``, and the fit reads its ``sampled`` flat indices.

        ``trust`` ``(H, W)`` is each pixel's weight at the start. The sensor clips at ``bounds``.
        """
        self.mean, self.components = mean.flatten(), components
        self.sampled, self.bounds = sampled, bounds
        self.sampled_mean = self.mean[self.sampled]
        self.gain_divisor = self.sampled_mean[::5].abs() + 8
        self.middle = self.sampled_mean[::5].median()
        contrast = self.sampled_mean - self.middle
        fixed = torch.stack([contrast, torch.ones_like(contrast)])
        self.design = torch.cat([fixed, components[:, sampled]])
        # In a plain scene one stark object would set the contrast alone, and so hide its ghost.
        leverage = contrast.div(contrast[::5].abs().median().add_(1).mul_(_STARK)).square_()
        self.trust = trust.flatten()[sampled % trust.numel()].div_(leverage.add_(1).square_())
        ridge = 1e-6 * self.design.square() @ self.trust + 1e-9
        ridge[0].add_(self.trust.sum(), alpha=_LEAST_TEXTURE**2)
        self.ridge = ridge.diag()

    def __call__(self, frames: Tensor) -> Tensor:
        observed = frames.flatten(1).gather(1, self.sampled.expand(len(frames), -1))
        ratios = (observed[:, ::5] + 8) / self.gain_divisor
        gain = median_along(ratios, 1)
        residual = target = torch.addcmul(observed, gain, self.sampled_mean, value=-1)
        for is_first in (True, False):
            misfit = residual.square()
            # The first round is lenient, so that a lamp over part of the scene can be fitted.
            typical = misfit.mean(1, True) if is_first else median_along(misfit[:, ::5], 1)
            weights = self.trust / misfit.div_(typical.add_(1).mul_(_OUTLIER)).add_(1).square_()
            weighted = self.design * weights[:, None]
            normal = (weighted @ self.design.T).add_(self.ridge)
            coefficients = solution(normal, (weights * target) @ self.design.T)
            if is_first:
                residual = torch.addmm(target, coefficients, self.design, alpha=-1)
        contrast, offset = coefficients[:, :1], coefficients[:, 1:2]
        prediction = torch.addcmul(offset - contrast * self.middle, gain + contrast, self.mean)
        prediction.addmm_(coefficients[:, 2:], self.components)
        return prediction.clamp_(*self.bounds).view_as(frames)
