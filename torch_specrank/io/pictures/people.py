"""A folder of pictures for each person."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from ..errors import FileError, require_file
from .files import list_images
from .images import read_image

_LONGEST_SIDE = 256  # a phone's pictures would take gigabytes, and tell no more about who it is


@dataclass
class People:
    images: Tensor  # uint8 (N, 1, H, W)
    labels: Tensor
    names: list[str]
    notices: list[str]


def _resized(image: Tensor, size: tuple[int, ...]) -> Tensor:
    resized: Tensor = F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]
    return resized


def read_people(folder: Path) -> People:
    """Grey pictures at their most common size, in the order of their sorted paths."""
    require_file(folder)
    subfolders = (
        sorted(p for p in folder.iterdir() if p.is_dir() and p.name[0] != ".")
        if folder.is_dir()
        else []
    )
    found = {path.name: files for path in subfolders if (files := sorted(list_images(path)))}
    if not found:
        raise FileError(
            folder, "expected a folder that holds a folder of pictures for each person."
        )
    labelled = [(label, path) for label, files in enumerate(found.values()) for path in files]
    images, sizes = [], []
    for _, path in tqdm(labelled, desc="Reading", unit="picture", disable=None, leave=False):
        image = read_image(path, grey=True)
        sizes.append(image.shape[1:])
        scale = min(1.0, _LONGEST_SIDE / max(sizes[-1]))
        images.append(_resized(image, tuple(max(1, round(side * scale)) for side in sizes[-1])))
    size = Counter(image.shape[1:] for image in images).most_common(1)[0][0]
    changed = sum(original != size for original in sizes)
    notices = (
        [f"resized {changed} of {len(images)} pictures to {size[1]} x {size[0]}."]
        if changed
        else []
    )
    stack = torch.stack([_resized(image, size) for image in images])
    return People(stack, torch.tensor([label for label, _ in labelled]), list(found), notices)
