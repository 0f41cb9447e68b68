"""Everything that serves what earlier releases saved, and the module paths that they had.

The rest of the package calls :func:`upgraded`, and knows nothing else of old formats.
"""

from importlib import import_module
from typing import Any

# Each file loads on use: it imports the classes that it serves, and those import this hook.
_FILES = {
    "AdaptiveRank": "streams",
    "AdaptivePCA": "attributes",
    "AnomalyDetector": "detectors",
    "BackgroundSubtractor": "attributes",
    "CompressionReport": "attributes",
    "Eigenfaces": "attributes",
    "Gallery": "attributes",
    "History": "attributes",
    "RankMonitor": "attributes",
    "RankEstimate": "estimates",
    "SceneModel": "scenes",
}


def upgraded(owner: object, saved: dict[str, Any]) -> dict[str, Any]:
    """``owner``'s state dict or pickled attributes, from any release, as this one keeps them."""
    for kind in type(owner).__mro__:
        if kind.__name__ in _FILES and kind.__module__.startswith("torch_specrank."):
            file = import_module(f".{_FILES[kind.__name__]}", __name__)
            return dict(file.UPGRADES[kind.__name__](owner, saved))
    return saved
