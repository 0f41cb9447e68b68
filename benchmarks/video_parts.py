"""What each part of the foreground detector earns: python -m benchmarks.video_parts [SECTION ...]

Each is taken out in turn, without training the network again.
"""

from functools import cache
from unittest.mock import patch

import numpy as np

from benchmarks import video
from benchmarks.timing import row, run_sections, table
from torch_specrank.video import detection, first_look, fit, noise, persistence, scene_model
from torch_specrank.video.cues import OF_FRAME, OF_SCENE

NOTICEABLE = 0.005
MECHANISMS = {
    "Each pixel's own noise": patch.object(noise, "_GAIN", 0),
    "Learning noise under foreground": patch.object(noise, "_UNDER_OBJECTS", 0),
    "Painting out ghosts": patch.object(scene_model, "_GHOSTLY", 1),
    "What creeps in is background": patch.object(persistence, "_VOUCHING", 0),
    "What comes with a jump of light is background": patch.object(scene_model, "_JUMP", 1),
    "Foreground ages slowly beside motion": patch.object(persistence, "_FIDGETING_AGE", 1),
    "New light is learnt at once": patch.object(scene_model, "_SPREAD", 1),
    "The second round of the regression": patch.object(fit, "_OUTLIERS", fit._OUTLIERS[:1]),
    "Keeping people from the PCA": patch.object(scene_model, "unpeopled", lambda frame, *_: frame),
}
OF_FIT = {"In `fit`, calm moments weigh more": patch.object(first_look, "_CALM_FLOOR", 1e3)}


@cache
def _videos():
    return [video.load(name) for name in video.DEVELOPMENT]


def _scores(**options):
    return np.array([video.our_score(*each, **options) for each in _videos()])


def _report(parts, **options):
    whole = _scores(**options)
    for name, without in parts.items():
        with without:
            gains = whole - _scores(**options)
        counts = [int((sign * gains > NOTICEABLE).sum()) for sign in (1, -1)]
        best = f"{gains.max():.3f} ({video.DEVELOPMENT[gains.argmax()]})"
        row(name, f"{gains.mean():.3f}", *counts, best)


def _table(title):
    table(title, "Part", "Mean gain in F", "Videos that gain", "Videos that lose", "Largest gain")


def mechanisms():
    _table("Mechanisms, on the development videos")
    _report(MECHANISMS)
    _report(OF_FIT, fit=True)


def _flattened(function, index):
    """A patch under which one plane of the cues is its own median everywhere."""
    whole = getattr(detection, function)

    def without(*arguments):
        planes = whole(*arguments)
        planes[:, index] = planes[:, index, ::4, ::4].median()
        return planes

    return patch.object(detection, function, without)


def cues():
    _table("Cues, on the development videos")
    kinds = {"frame_cues": OF_FRAME, "scene_cues": OF_SCENE}
    _report({name: _flattened(kind, at) for kind in kinds for at, name in enumerate(kinds[kind])})


if __name__ == "__main__":
    run_sections([mechanisms, cues])
