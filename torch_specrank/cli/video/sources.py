"""The sources that INPUT names, and a folder's name for each."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ...io.order import natural_order
from ...io.pictures.files import list_images
from ...io.video.addresses import without_secrets

_CLIP_SUFFIXES = (
    ".3gp .asf .avi .dav .flv .h264 .m2ts .m4v .mjpg .mkv .mov .mp4 .mpeg .mpg .mts .ts .webm .wmv"
)


def clips_in(folder: Path, out: Path) -> Iterator[Path]:
    """The video files in ``folder`` and below it, in natural order, but for the results."""
    for path in sorted(folder.iterdir(), key=natural_order):
        if path.name[0] == "." or path.resolve() == out.resolve():
            continue
        if path.is_dir() and not path.is_symlink():
            yield from clips_in(path, out)
        elif path.is_file() and path.suffix.lower() in _CLIP_SUFFIXES.split():
            yield path


def named_sources(inputs: Sequence[str], out: Path) -> dict[str, str] | None:
    """Each source by the name of its results' folder; ``None`` if there is just the one given.

    A folder with pictures is one recording, and another stands for its clips.
    """
    named, is_one = dict[str, str](), len(inputs) == 1
    for text in inputs:
        is_card = (folder := Path(text)).is_dir() and not list_images(folder)
        clips = list(clips_in(folder, out)) if is_card else []
        is_one &= not clips
        found = [(str(clip.relative_to(folder).with_suffix("")), str(clip)) for clip in clips]
        for wanted, source in found or [(_name_of(text), text)]:
            named[free_name(re.sub(r"[^\w-]+", "_", wanted).strip("_") or "source", named)] = source
    return None if is_one else named


def free_name(stem: str, names: Collection[str]) -> str:
    taken = {name.casefold() for name in names}
    choices = (stem, *(f"{stem}_{number}" for number in range(2, len(names) + 2)))
    return next(name for name in choices if name.casefold() not in taken)


def _name_of(text: str) -> str:
    if text == "-":
        return "pipe"
    if (path := Path(text)).exists():
        return path.resolve().stem
    if text.isdecimal():
        return f"camera_{text}"
    shown = without_secrets(text)
    return shown.partition("://")[2] or Path(shown).stem
