"""``model.pt``: the detector's ``state_dict``, and where its run stood.

That is an attribute of the dictionary and no key, so a detector loads the file as it is, and one
write replaces both.
"""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...anomalies.detector import AnomalyDetector
from ...io.errors import FileError, require_file
from ...io.states import write_state
from ...io.writing import replacing
from .sensors import Sensors


@dataclass
class Progress:
    #: The detector's arguments.
    options: dict[str, Any] = field(default_factory=dict)
    sensors: Sensors | None = None
    #: Of the feed: its `Feed.first_rows`, how many were read, and the last one's time.
    first_rows: list[int] = field(default_factory=list)
    rows_read: int = 0
    last_time: str = ""
    #: The `AlarmLog`'s own.
    log: dict[str, Any] = field(default_factory=dict)


def save(path: Path, detector: AnomalyDetector, progress: Progress) -> None:
    state = detector.state_dict()
    vars(state)["watch"] = json.dumps(asdict(progress))
    with replacing(path) as file:
        write_state(state, file)


def load(path: Path) -> tuple[dict[str, Tensor], Progress]:
    """A bare ``state_dict`` has made no progress."""
    require_file(path)
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        if "origin" not in state:
            raise KeyError("origin")
        progress = json.loads(getattr(state, "watch", "{}"))
        sensors = Sensors(**progress.pop("sensors")) if progress else None
        return state, Progress(sensors=sensors, **progress)
    except Exception as error:  # torch has no one kind for a file that it can't read
        raise FileError(path, "it is no model.pt of specrank watch, or it is damaged.") from error
