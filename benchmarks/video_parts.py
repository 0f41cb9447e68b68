"""What each part of the foreground detector earns: python -m benchmarks.video_parts

Each is taken out in turn, without training the network again. That has the weights to which the
held-out videos are new, since a part that guards against surprises gains nothing on known scenes.
"""

import math
from functools import cache
from unittest.mock import patch

import numpy as np
import torch

from benchmarks import video
from benchmarks.timing import row, run_sections, table
from torch_specrank.video import detection, first_look, noise, persistence, scene_model
from torch_specrank.video.cues import OF_FRAME
from torch_specrank.video.filters import box

NOTICEABLE = 0.005


def _threshold(weights, cues, scene):
    """Three deviations in brightness or in colour, by a vote of 3 x 3, and no ghosts."""
    energy = cues[:, [OF_FRAME.index("residual"), OF_FRAME.index("colour residual")]].amax(1)
    votes = box((energy > math.log1p(noise.ABNORMAL)).float(), 1)
    return torch.stack([20 * (votes - 0.5), torch.full_like(votes, -10)], 1)


MECHANISMS = {
    "The network, over a threshold and a vote": patch.object(detection, "logits", _threshold),
    "Each pixel's own noise": patch.object(noise, "_GAIN", 0),
    "Learning noise under foreground": patch.object(noise, "_UNDER_OBJECTS", 0),
    "Painting out ghosts": patch.object(scene_model, "_GHOSTLY", 1),
    "What creeps in is background": patch.object(persistence, "_VOUCHING", 0),
    "What comes with a jump of light is background": patch.object(scene_model, "_JUMP", 1),
    "Foreground ages slowly beside motion": patch.object(persistence, "_FIDGETING_AGE", 1),
    "New light is learnt at once": patch.object(scene_model, "_SPREAD", 1),
    "Keeping crowded frames from the PCA": patch.object(scene_model, "_CROWDED", 2),
    "Keeping people from the PCA": patch.object(scene_model, "unpeopled", lambda frame, *_: frame),
}
OF_FIT = {"In `fit`, calm moments weigh more": patch.object(first_look, "_CALM_FLOOR", 1e3)}


_loaded = cache(video.load)


def _scores(names, **options):
    with video.unseen_weights():
        return np.array([video.our_score(*_loaded(name), **options) for name in names])


def _report(parts, **options):
    names = video.VIDEOS
    whole = _scores(names, **options)
    for name, without in parts.items():
        with without:
            gains = whole - _scores(names, **options)
        counts = [int((sign * gains > NOTICEABLE).sum()) for sign in (1, -1)]
        row(name, f"{gains.mean():.3f}", *counts, f"{gains.max():.3f} ({names[gains.argmax()]})")


def mechanisms():
    columns = ("Mean gain in F", "Videos that gain", "Videos that lose", "Largest gain")
    table("Mechanisms, on all the videos", "Part", *columns)
    _report(MECHANISMS)
    _report(OF_FIT, fit=True)


if __name__ == "__main__":
    run_sections([mechanisms])
