"""Whether the camera has moved, by phase correlation of nine tiles (Kuglin and Hines, 1975).

An object hides the scene where it stands, and light leaves its edges in place. Only the camera
can show the same edges somewhere else, all across the frame.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import hosted
from ..streaming.stateful import Stateful
from .filters import step
from .noise import brightness

_TILE = (24, 32)
VIEW_SIZE = (3 * _TILE[0], 3 * _TILE[1])
_CLEAR = 0.25  # a peak's height; unrelated tiles reach about 0.17
_FEW, _MOST = 3, 7  # tiles: of a view that has proved still, and of one that may be an object
_HALF = 5  # tiles that were found, before none is
_PROOF = 2  # periods at whose end a view must have been in place
_FADED = 0.25  # of the view's contrast; less is darkness or a blank frame, and no other view
_SHAKE_MEMORY = 200  # matches
_SUDDEN = 0.02  # of the frame
_LASTING_SAMPLES = 8


def views(frames: Tensor) -> Tensor:
    """Frames ``(T, C, H, W)`` in grey, at ``VIEW_SIZE``."""
    return F.interpolate(brightness(frames)[:, None], VIEW_SIZE, mode="bilinear")[:, 0]


class Match(NamedTuple):
    """How one frame lies against a view."""

    distances: list[float]  # of each tile, row by row, in the view's pixels; NaN if not found
    contrast: float  # as a share of the view's

    @property
    def found(self) -> list[float]:
        return sorted(distance for distance in self.distances if distance >= 0)

    def is_in_place(self, shake: float) -> bool:
        return 2 * sum(distance <= shake for distance in self.found) > len(self.found)

    def is_displaced(self, shake: float, least: int = _FEW) -> bool:
        """Each tile that is in place takes two more against it."""
        displaced = sum(distance > shake for distance in self.found)
        return displaced >= max(least, _FEW + 2 * (len(self.found) - displaced))

    @property
    def is_elsewhere(self) -> bool:
        return not self.found and self.contrast > _FADED


def phases(pictures: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened spectra of the tiles of ``(T, *VIEW_SIZE)``, and each picture's contrast."""
    tiles = pictures.view(-1, 3, _TILE[0], 3, _TILE[1]).transpose(2, 3).flatten(1, 2)
    tiles = hosted(tiles - tiles.mean((2, 3), keepdim=True))
    spectra = torch.fft.rfft2(tiles.mul_(_taper(tiles.device)))
    return spectra.sgn_(), tiles.abs_().mean((1, 2, 3))


def matches(seen: tuple[Tensor, Tensor], view: tuple[Tensor, Tensor]) -> list[Match]:
    """Each is as ``phases`` gives it."""
    heights, places = torch.fft.irfft2(seen[0] * view[0].conj()).flatten(2).max(2)
    distances = _distances(places.device)[places].masked_fill_(heights < _CLEAR, torch.nan)
    rows = torch.cat([distances, (seen[1] / (view[1] + 1e-6))[:, None]], 1).tolist()
    return [Match(row[:-1], row[-1]) for row in rows]


class CameraState(NamedTuple):
    away: float = 0  # for how many frames the view has not been in place
    reach: float = 0  # how far it has gone in those
    shake: float = 0  # how far it has lately gone and come back, which is normal for this camera
    found: float = 0  # tiles, when it was last in place
    flagged: float = 0  # the least share of foreground since then
    rests: float = 0  # periods that ended in place

    def after(self, match: Match, flagged: float, at_end: bool) -> "CameraState":
        found, shake = len(match.found), self.shake * 0.5 ** (1 / _SHAKE_MEMORY)
        allowed = shake + 0.5
        if self.away:  # a view that is too plain to match is in place once little is flagged
            is_plain = not (found or self.found or flagged > _SUDDEN)
            is_away = not (is_plain or match.is_in_place(allowed))
        elif self.rests < _PROOF:
            is_away = match.is_displaced(allowed, _MOST)
        else:  # an object takes several frames to cover everything
            is_away = match.is_displaced(allowed) or (match.is_elsewhere and self.found >= _HALF)
        if not is_away:
            rests = self.rests + (at_end and found >= _FEW and match.is_in_place(allowed))
            return CameraState(0, 0, max(shake, self.reach), found, flagged, min(rests, _PROOF))
        reach = max(self.reach, match.found[found // 2] if match.is_displaced(allowed) else 0)
        return self._replace(away=self.away + 1, reach=reach, shake=shake, flagged=flagged)


class CameraWatch(Stateful):
    view: Tensor  # what frames are compared with
    status: Tensor  # the fields of `state`

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.add_state("view", VIEW_SIZE, torch.float32)
        self.add_state("status", (len(CameraState._fields),), torch.float64)

    @property
    def state(self) -> CameraState:
        return CameraState(*self.status.tolist())

    @state.setter
    def state(self, state: CameraState) -> None:
        self.status.copy_(self.status.new_tensor(state))

    def take_over(self, earlier: "CameraWatch") -> None:
        """After a new start, the camera is away until a frame shows that it has come to rest."""
        if (state := earlier.state).away:
            self.state = CameraState(away=1, rests=state.rests)

    def look_at(self, background: Tensor) -> None:
        self.view.copy_(views(background[None])[0])

    def follow(self, frames: Tensor, logits: Tensor, at_end: bool, remember: bool) -> list[bool]:
        """For each frame, whether the camera is off its view.

        Matching is costly. It is done when the share of positive ``logits`` has grown, while the
        camera is away, for the last frame if that is ``at_end`` of a period, and for every frame if
        it may not ``remember`` what it found.
        """
        before, flags = (state := self.state), []
        for at, share in enumerate(step(logits).mean((1, 2)).tolist()):
            after = state._replace(flagged=min(state.flagged, share))
            is_due = at_end and at == len(frames) - 1
            if is_due or state.away or not remember or share > state.flagged + _SUDDEN:
                spectra, contrasts = phases(torch.cat([self.view[None], views(frames[at, None])]))
                (match,) = matches((spectra[1:], contrasts[1:]), (spectra[:1], contrasts[:1]))
                after = state.after(match, share, is_due)
            flags.append(after.away > 0)
            state = after if remember else state
        if state != before:
            self.state = state
        return flags


def before_any_move(samples: Tensor) -> Tensor:
    """The first of some frames ``(T, C, H, W)`` that are spread over a recording, up to a move."""
    spectra, contrasts = phases(views(samples))
    to_first = matches((spectra, contrasts), (spectra[:1], contrasts[:1]))
    to_last = matches((spectra, contrasts), (spectra.roll(1, 0), contrasts))
    gone = [
        first.is_displaced(1, _HALF) or (first.is_elsewhere and len(last.found) >= _HALF)
        for first, last in zip(to_first, to_last, strict=True)
    ]
    # A camera that shakes is in place as often as not.
    lasting = (at for at in range(1, len(gone) - 3) if all(gone[at : at + _LASTING_SAMPLES]))
    return samples[: next(lasting, len(gone))]


@lru_cache(maxsize=8)
def _taper(device: torch.device) -> Tensor:
    down, across = (torch.hann_window(n, dtype=torch.float32, device="cpu") for n in _TILE)
    return torch.outer(down, across).sqrt_().to(device)


@lru_cache(maxsize=8)
def _distances(device: torch.device) -> Tensor:
    down, across = (torch.fft.fftfreq(n, 1 / n, dtype=torch.float32, device="cpu") for n in _TILE)
    return torch.hypot(down[:, None], across).flatten().to(device)
