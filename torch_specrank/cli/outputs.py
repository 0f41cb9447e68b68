"""What the subcommands write, and guarding earlier results. It must not import torch."""

from collections.abc import Iterable
from pathlib import Path

from ..io.errors import FileError

VIDEO_OUTPUTS = {
    "masks": ["masks"],
    "video": ["video.mp4"],
    "boxes": ["boxes.jsonl"],
    "events": ["events.csv", "moves.csv"],
    "rank": ["rank.csv", "rank.png"],
    "model": ["model.pt"],
    "clips": ["clips"],
}
MIN_SIZE = 16  # as in `find_boxes`, whose module is slow to load
USUAL_OUTPUTS = tuple(name for name in VIDEO_OUTPUTS if name != "clips")


def output_paths(folder: Path, chosen: Iterable[str] = USUAL_OUTPUTS) -> list[Path]:
    return [folder / file for name in chosen for file in VIDEO_OUTPUTS[name]]


def check_outputs(
    paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path | None] = ()
) -> None:
    """Refuse, before any work, to replace what is there."""
    sources = [source.resolve() for source in inputs if source is not None]
    for path in paths:
        if any(source.is_relative_to(path.resolve()) for source in sources):
            raise FileError(path, "writing here would destroy the input; choose another place.")
        if path.exists() and not overwrite:
            raise FileError(path, "exists already; pass --overwrite, or choose another place.")
