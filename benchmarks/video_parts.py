"""What each part of the foreground detector earns: python -m benchmarks.video_parts

Each is taken out in turn, without training the network again.
"""

from functools import cache
from unittest.mock import patch

import numpy as np

from benchmarks import video
from benchmarks.timing import row, run_sections, table
from torch_specrank.video import light, light_changes, noise, persistence, scene_model

NOTICEABLE = 0.005
#: Short ones, of each kind that some part is for.
PLAIN = ["illumination", "lobby", "humanbody", "thermal_5", "board", "birds", "zebrafish"]
LIT = ["caviar2", "highway_low"]
MECHANISMS = {
    "Each pixel's own noise": patch.object(noise, "_GAIN", 0),
    "Learning noise under foreground": patch.object(noise, "_UNDER_OBJECTS", 0),
    "Painting out ghosts": patch.object(scene_model, "_GHOSTLY", 1),
    "What creeps in is background": patch.object(persistence, "_VOUCHING", 0),
    "A sudden light is learnt at once": patch.object(scene_model, "relit_share", lambda *_: 0),
    "Stark changes are kept from the light": patch.object(light_changes, "_STARKEST", 0),
    "The light's doubt": patch.object(light, "_MOST_DOUBT", 0),
    "Clipped pixels are lower bounds": patch.object(scene_model, "_CLIPPED", -1),
}


@cache
def _clips():
    lit = {f"{name} under lamps": video.load_under_lamps(name) for name in LIT}
    return {name: video.load(name) for name in PLAIN} | lit


def _scores():
    return np.array([video.our_score(*clip) for clip in _clips().values()])


def mechanisms():
    columns = ("Mean gain in F", "Videos that gain", "Videos that lose", "Largest gain")
    table("Mechanisms", "Part", *columns)
    names, whole = list(_clips()), _scores()
    for name, without in MECHANISMS.items():
        with without:
            gains = whole - _scores()
        counts = [int((sign * gains > NOTICEABLE).sum()) for sign in (1, -1)]
        row(name, f"{gains.mean():.3f}", *counts, f"{gains.max():.3f} ({names[gains.argmax()]})")


if __name__ == "__main__":
    run_sections([mechanisms])
