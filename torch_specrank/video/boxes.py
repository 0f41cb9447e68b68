"""From a mask to boxes. It must not import torch, which the command's writer does without."""

from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

#: ``[left, top, right, bottom]``; right and bottom lie outside it.
Box = list[int]

MIN_AREA = 16
_NEIGHBOURS = np.ones((3, 3), bool)


def find_boxes(mask: Any, *, min_area: float = MIN_AREA) -> Any:
    """The box around each connected region of a mask, from the top down.

    Args:
        mask: a tensor or an array ``(H, W)``, in which all but 0 is foreground.
        min_area: boxes of fewer pixels, width times height, are left out.

    Returns:
        int64 rows ``(left, top, right, bottom)``, with right and bottom exclusive, of the mask's
        own kind and on its device.

    Raises:
        ValueError: if the mask isn't ``(H, W)``, or ``min_area`` is negative.

    Example:
        >>> mask = torch.zeros(60, 80, dtype=torch.bool)
        >>> mask[20:40, 30:50] = True
        >>> sr.find_boxes(mask).tolist()
        [[30, 20, 50, 40]]
    """
    is_tensor = hasattr(mask, "new_tensor")
    pixels = (mask != 0).cpu().numpy() if is_tensor else np.asarray(mask)
    if pixels.ndim != 2:
        raise ValueError(f"A mask must be (H, W), but is {pixels.shape}; pass one at a time.")
    if not min_area >= 0:
        raise ValueError(f"min_area must be a number of pixels, but is {min_area}.")
    boxes = [box for box in _regions(pixels.astype(bool, copy=False)) if area(box) >= min_area]
    rows = np.array(boxes, np.int64).reshape(-1, 4)
    return mask.new_zeros(0).long().new_tensor(rows) if is_tensor else rows


def area(box: Box) -> int:
    return (box[2] - box[0]) * (box[3] - box[1])


def _regions(mask: NDArray[np.bool_]) -> list[Box]:
    boxes = []
    # Labelling is slow, and most of a mask is empty, so it goes by bands of rows.
    bands = np.flatnonzero(np.diff(mask.any(1), prepend=False, append=False))
    for top, bottom in bands.reshape(-1, 2).tolist():
        left, right = np.flatnonzero(mask[top:bottom].any(0))[[0, -1]].tolist()
        labels, count = scipy.ndimage.label(mask[top:bottom, left : right + 1], _NEIGHBOURS)
        for y, x in scipy.ndimage.find_objects(labels, count):
            boxes.append([left + x.start, top + y.start, left + x.stop, top + y.stop])
    return boxes
