"""Whether the camera has moved, by phase correlation of nine tiles (Kuglin and Hines, 1975).

An object hides the scene where it stands, and light leaves its edges in place. Only the camera
can show the same edges somewhere else, all across the frame.
"""

from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import hosted
from ..streaming.stateful import Stateful
from .levels import full_scale
from .noise import brightness

_TILE = (24, 32)
VIEW_SIZE = (3 * _TILE[0], 3 * _TILE[1])
_CLEAR = 0.25  # a peak's height; unrelated tiles reach about 0.17
_FEW, _MOST = 3, 7  # tiles: of a view that has proved still, and of one that may be an object
_HALF = 5  # tiles that were found, before none is
_FAR = 2.5  # pixels of the view; neither shake nor waves carry a tile so far
_MOST_ZOOM = 0.2  # beyond which tiles no longer match
_PLACES = [complex(across * _TILE[1], down * _TILE[0]) for down in range(3) for across in range(3)]
_PROOF = 2  # periods at whose end a view must have been in place
_FADED = 0.25  # of the view's contrast; less is darkness or a blank frame, and no other view
_SHAKE_MEMORY = 200  # matches
_FIRST_FRAMES = 8
_SUDDEN = 0.05  # of the frame
_LASTING_SAMPLES = 8


def views(frames: Tensor) -> Tensor:
    """Frames ``(T, C, H, W)`` in grey, at ``VIEW_SIZE``."""
    return F.interpolate(brightness(frames)[:, None], VIEW_SIZE, mode="bilinear")[:, 0]


class Match(NamedTuple):
    """How one frame lies against a view."""

    shifts: dict[complex, complex]  # of the tiles that were found, by their places, as x + iy
    contrast: float  # as a share of the view's

    @property
    def found(self) -> list[float]:
        return sorted(map(abs, self.shifts.values()))

    def unmoved(self, shake: float) -> int:
        return sum(distance <= shake for distance in self.found)

    def is_in_place(self, shake: float) -> bool:
        return 2 * self.unmoved(shake) > len(self.found)

    def is_swept(self, shake: float) -> bool:
        """Whether tiles in each row and column have gone far, whatever a caption holds in place."""
        far = self._beyond(max(shake, _FAR))
        is_spread = len({place.real for place in far}) == len({place.imag for place in far}) == 3
        return len(far) >= _HALF and is_spread and _agree(far)

    def is_displaced(self, shake: float, least: int = _FEW) -> bool:
        """Each tile that is in place takes two more against it."""
        displaced = self._beyond(shake)
        return len(displaced) >= max(least, _FEW + 2 * self.unmoved(shake)) and _agree(displaced)

    def _beyond(self, distance: float) -> dict[complex, complex]:
        return {place: shift for place, shift in self.shifts.items() if abs(shift) > distance}

    @property
    def is_elsewhere(self) -> bool:
        return not self.found and self.contrast > _FADED


def _agree(shifts: dict[complex, complex]) -> bool:
    """Whether one pan, with a little zoom and roll, explains two thirds of them.

    On plain ground tiles follow whatever is in them, such as fish, which each go their own way.
    """
    for (first, at_first), (second, at_second) in combinations(shifts.items(), 2):
        zoom = (at_second - at_first) / (second - first)
        errors = (
            abs(at_first + zoom * (place - first) - shift) - 0.2 * abs(shift)
            for place, shift in shifts.items()
        )
        if abs(zoom) < _MOST_ZOOM and sum(error <= 1 for error in errors) >= max(
            2 * len(shifts) / 3, _FEW
        ):
            return True
    return False


def phases(pictures: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened spectra of the tiles of ``(T, *VIEW_SIZE)``, and each picture's contrast."""
    tiles = pictures.view(-1, 3, _TILE[0], 3, _TILE[1]).transpose(2, 3).flatten(1, 2)
    tiles = hosted(tiles - tiles.mean((2, 3), keepdim=True))
    spectra = torch.fft.rfft2(tiles.mul_(_taper(tiles.device)))
    return spectra.sgn_(), tiles.abs_().mean((1, 2, 3))


def matches(seen: tuple[Tensor, Tensor], view: tuple[Tensor, Tensor]) -> list[Match]:
    """Each is as ``phases`` gives it."""
    heights, places = torch.fft.irfft2(seen[0] * view[0].conj()).flatten(2).max(2)
    peaks = places.masked_fill_(heights < _CLEAR, -1)
    rows = torch.cat([peaks, (seen[1] / (view[1] + 1e-6))[:, None]], 1).tolist()
    return [
        Match(
            {
                place: _shift(int(peak))
                for place, peak in zip(_PLACES, row, strict=False)
                if peak >= 0
            },
            row[-1],
        )
        for row in rows
    ]


class CameraState(NamedTuple):
    away: float = 0  # for how many frames the view has not been in place
    reach: float = 0  # how far it has gone in those
    shake: float = 0  # how far it has lately gone and come back, which is normal for this camera
    found: float = 0  # tiles, when it was last in place
    strange: float = 0  # the least share of abnormal pixels since then
    rests: float = 0  # periods that ended in place
    captioned: float = 0  # tiles that stayed as the view was swept away

    def after(self, match: Match, strange: float, at_end: bool) -> "CameraState":
        found, shake = len(match.found), self.shake * 0.5 ** (1 / _SHAKE_MEMORY)
        allowed = shake + 0.5
        unmoved, captioned = match.unmoved(allowed), None
        if match.is_swept(allowed):
            is_away, captioned = True, unmoved
        elif self.away:  # a view that is too plain to match is in place once little is strange
            is_plain = not (found or self.found or strange > _SUDDEN)
            is_back = match.is_in_place(allowed) and unmoved > 1.5 * self.captioned
            is_away = not (is_plain or is_back)
        elif self.rests < _PROOF:
            is_away = match.is_displaced(allowed, _MOST)
        else:  # an object takes several frames to cover everything
            is_away = match.is_displaced(allowed) or (match.is_elsewhere and self.found >= _HALF)
        reach = max(self.reach, match.found[found // 2] if match.is_displaced(allowed) else 0)
        if not is_away:
            rests = self.rests + (at_end and found >= _FEW and match.is_in_place(allowed))
            return CameraState(0, 0, max(shake, reach), found, strange, min(rests, _PROOF))
        away = self._replace(away=self.away + 1, reach=reach, shake=shake, strange=strange)
        return away if captioned is None else away._replace(found=found, captioned=captioned)


class CameraWatch(Stateful):
    view: Tensor  # what frames are compared with
    status: Tensor  # the fields of `state`

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.add_state("view", VIEW_SIZE, torch.float32)
        self.add_state("status", (len(CameraState._fields),), torch.float64)

    @property
    def is_proved(self) -> bool:
        return self.state.rests >= _PROOF

    @property
    def state(self) -> CameraState:
        return CameraState(*self.status.tolist())

    @state.setter
    def state(self, state: CameraState) -> None:
        self.status.copy_(self.status.new_tensor(state))

    def take_over(self, earlier: "CameraWatch") -> None:
        """After a new start, the camera is away until a frame shows that it has come to rest."""
        if (state := earlier.state).away:
            self.state = CameraState(away=1, rests=state.rests, captioned=state.captioned)

    def look_at(self, background: Tensor) -> None:
        self.view.copy_(views(background[None])[0])
        vars(self).pop("_phases", None)

    @cached_property
    def _phases(self) -> tuple[Tensor, Tensor]:
        return phases(self.view[None])

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        return {name: value for name, value in state.items() if name != "_phases"}

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        vars(self).pop("_phases", None)
        return super()._apply(fn, recurse)

    def match(self, frame: Tensor) -> Match:
        return matches(phases(views(frame[None])), self._phases)[0]

    def is_off(self, frame: Tensor) -> bool:
        state = self.state
        return bool(state.away) or self.match(frame).is_displaced(state.shake + 0.5)

    def follow(
        self, frames: Tensor, strange: list[float], number: int, is_due: bool, remember: bool
    ) -> tuple[bool, ...]:
        """For each frame, from ``number`` on, whether the camera is off its view.

        Matching is costly. It is done when the share of ``strange`` pixels has grown, while the
        camera is away, for the last frame if that ``is_due``, and for every frame if it may not
        ``remember`` what it found. A new view is tried at once, before a pan is out of reach.
        """
        before, flags = (state := self.state), []
        for at, share in enumerate(strange):
            after = state._replace(strange=share) if share < state.strange else state
            is_last = is_due and at == len(strange) - 1
            is_judged = is_last or state.away or not remember or share > state.strange + _SUDDEN
            if is_judged or 0 < number + at < _FIRST_FRAMES:
                match = self.match(frames[at])
                if is_judged or match.is_swept(state.shake):
                    after = state.after(match, share, is_last)
            flags.append(after.away > 0)
            state = after if remember else state
        if state != before:
            self.state = state
        return tuple(flags)


def glimpses(frames: Tensor) -> Tensor:
    """A few hundred pixels of each of ``(T, C, H, W)``."""
    _, _, height, width = frames.shape
    return full_scale(frames[:, :1, :: height // 16 + 1, :: width // 16 + 1]).flatten(1).cpu()


def are_cameras(earlier: Tensor, later: Tensor) -> bool:
    """Whether ``glimpses`` of a stack are like those of the last stack, and unlike each other."""
    if earlier.shape != later.shape:
        return False
    across, along = (
        change.abs().median(1).values for change in (later.diff(dim=0), later - earlier)
    )
    return bool(across.median() > 4 * (along.median() + 1))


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


def _shift(place: int) -> complex:
    """Of a flat index into a correlation, which wraps around."""
    down, across = (
        (at + n // 2) % n - n // 2 for at, n in zip(divmod(place, _TILE[1]), _TILE, strict=True)
    )
    return complex(across, down)
