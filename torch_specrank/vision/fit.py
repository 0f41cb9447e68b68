"""The background that a subspace predicts for a frame, whatever stands in front of it."""

from functools import lru_cache

import torch
from torch import Tensor

_SAMPLES = 2400
_OUTLIER = 4.0  # a squared residual this many times the typical one keeps a quarter of its weight


class BackgroundFit:
    """A robust regression of frames on the mean, a constant and the components.

    The mean's own coefficient is a gain, so an exposure jump needs no component.
    """

    def __init__(self, mean: Tensor, components: Tensor, trust: Tensor) -> None:
        """``mean`` is ``(C, H, W)``; ``trust`` ``(H, W)`` is each pixel's weight at the start."""
        self.mean, self.components = mean.flatten(), components
        self.sampled = _spots(mean.numel(), mean.device)
        self.sampled_mean = self.mean[self.sampled]
        fixed = torch.stack([self.sampled_mean, torch.ones_like(self.sampled_mean)])
        self.design = torch.cat([fixed, components[:, self.sampled]])
        self.trust = trust.flatten()[self.sampled % trust.numel()]
        self.ridge = (1e-6 * self.design.square() @ self.trust + 1e-9).diag()

    def __call__(self, frames: Tensor) -> Tensor:
        observed = frames.flatten(1).gather(1, self.sampled.expand(len(frames), -1))
        ratios = (observed[:, ::5] + 8) / (self.sampled_mean[::5] + 8)
        gain = ratios.median(1, keepdim=True).values
        residual = target = torch.addcmul(observed, gain, self.sampled_mean, value=-1)
        for is_first in (True, False):
            misfit = residual.square()
            # The first round is lenient, so that a lamp over part of the scene can be fitted.
            typical = misfit.mean(1, True) if is_first else misfit[:, ::5].median(1, True).values
            weights = self.trust / misfit.div_(typical.add_(1).mul_(_OUTLIER)).add_(1).square_()
            weighted = self.design * weights[:, None]
            normal = (weighted @ self.design.T).add_(self.ridge)
            coefficients = torch.linalg.solve_ex(normal, (weights * target) @ self.design.T)[0]
            if is_first:
                residual = torch.addmm(target, coefficients, self.design, alpha=-1)
        prediction = torch.addcmul(coefficients[:, 1:2], gain + coefficients[:, :1], self.mean)
        prediction.addmm_(coefficients[:, 2:], self.components)
        return prediction.clamp_(0, 255).view_as(frames)


@lru_cache(maxsize=16)
def _spots(size: int, device: torch.device) -> Tensor:
    """Indices that cover a picture evenly, whatever its width."""
    count = min(size, _SAMPLES)
    order = torch.arange(count, dtype=torch.float64, device=device)
    return ((order + order * 0.6180339887 % 1) * size / count).long()
