"""From pixels of any depth to the model's grey levels, in which a scene spans about 0 to 255."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.precision import hosted
from .filters import shrink

_WHITE = {torch.uint8: 255, torch.uint16: 65535}
_FAINT_SPAN = 100  # grey levels; a scene that spans more is as well off in 8 bits
_FINE_NOISE = 1.0  # and so is one whose noise is larger than their rounding
_SPAN, _NOISE = 210, 12  # a stretch stops at either
_DARKEST = 16  # where the scene's dark end goes, if it stands on a pedestal
_BRIGHTEST = 240
_DRIFT = 48  # how far that end may rise before the pedestal follows
_BLANK = 1e-3
_FADE = 4  # times the contrast of the first frame
_OUTLIERS = 0.01  # such as dead and hot pixels
_QUARTILE = 0.64  # of the size of a second difference of unit noise: 0.32 deviations of 2


class Levels(NamedTuple):
    """A model's level is ``gain * (x - pedestal)``, with ``x`` on a scale from 0 to 255."""

    gain: float = 1.0
    pedestal: float = 0.0

    @classmethod
    def of(cls, frame: Tensor) -> "Levels":
        """Stretch a frame ``(C, H, W)`` if rounding it to 8 bits would lose its signal."""
        if frame.dtype == torch.uint8:
            return cls()
        pixels = full_scale(frame)
        low, high = _quantiles(pixels, _OUTLIERS, 1 - _OUTLIERS)
        if high == low:  # nothing tells the scale, but for a count being the least step
            is_counted = frame.dtype == torch.uint16
            return cls(257.0, max(low - _BRIGHTEST / 2 / 257, 0)) if is_counted else cls()
        was_bytes = high - low > 0.5 and (pixels - pixels.round()).abs_().max() < 1e-3
        noise = _quantiles(pixels.diff(dim=1).diff(dim=2).abs_(), 0.25)[0] / _QUARTILE
        if was_bytes or high - low > _FAINT_SPAN or noise > _FINE_NOISE:
            return cls()
        gain = min(_SPAN / (high - low), _NOISE / max(noise, 1e-12))
        return cls(gain, low - _DARKEST / gain if high * gain > _BRIGHTEST or low < 0 else 0.0)

    @property
    def bounds(self) -> tuple[float, float]:
        """The levels of black and white."""
        return -self.gain * self.pedestal, self.gain * (255 - self.pedestal)

    def reduced(self, frames: Tensor, size: tuple[int, ...]) -> Tensor:
        """Frames ``(T, C, H, W)`` as float levels of ``size``."""
        if self == Levels():
            return shrink(self.as_bytes(frames), size)
        return self.applied(shrink(full_scale(frames), size))

    def applied(self, pixels: Tensor) -> Tensor:
        return (pixels - self.pedestal).mul_(self.gain)

    def as_bytes(self, frames: Tensor) -> Tensor:
        if frames.dtype == torch.uint8 and self == Levels():
            return frames
        return self.applied(full_scale(frames)).round_().clamp_(0, 255).to(torch.uint8)

    def following(self, small: Tensor) -> "Levels":
        """With a pedestal that has followed a frame in these levels, as thermal cameras drift."""
        if not self.pedestal:
            return self
        (dark,) = _quantiles(small, _OUTLIERS)
        if 0 <= dark <= _DARKEST + _DRIFT:
            return self
        return Levels(self.gain, self.pedestal + (dark - _DARKEST) / self.gain)

    def is_outgrown(self, mean: Tensor, frame: Tensor, is_young: bool) -> bool:
        """Whether a scene began blank, or far fainter than most of a new frame, as in a fade-in.

        Later on that would be a light, unless these levels can't hold the frame.
        """
        darkest, brightest = (known := _sample(mean)).aminmax()
        is_blank = bool(brightest - darkest < _BLANK)
        if self.gain <= 1 and not (is_blank or is_young):
            return False
        sample = full_scale(frame[:, :: frame.shape[1] // 32 | 1, :: frame.shape[2] // 32 | 1])
        usual = 0 if is_blank else _FADE * (_spread(known) + 1) if is_young else 255
        return self.gain * _spread(sample) > min(usual, 255)


def _spread(values: Tensor) -> float:
    return float((values - values.median()).abs_().median())


def full_scale(frames: Tensor) -> Tensor:
    """float32, with white at 255."""
    return frames.float() * (255 / _WHITE.get(frames.dtype, 1))


def _sample(values: Tensor) -> Tensor:
    return values.flatten()[:: values.numel() // 2000 | 1]


def _quantiles(values: Tensor, *shares: float) -> list[float]:
    if not values.numel():
        return [0.0] * len(shares)
    sample = hosted(_sample(values))
    return sample.quantile(sample.new_tensor(shares)).tolist()
