"""The exact sketch of a first batch that has fewer rows than columns."""

from dataclasses import replace

import torch
import torch.nn.functional as F

from ....operators.precision import double_dtype, rounding_level
from ....rules.noise import Variances
from ...buffers import inverse
from ..orthogonal import by_reflections, descending_eigenpairs
from ..summary import OFFSET_ERROR, Hindsight, Summary
from .eigenpairs import Sketch
from .increment import Increment

_MOST_ROWS, _MOST_ENTRIES = 2048, 2**26


def is_affordable(rows: int, features: int) -> bool:
    return rows <= min(_MOST_ROWS, features) and rows * features <= _MOST_ENTRIES


def exact_start(
    empty: Sketch, increment: Increment, width: int, hindsight: Hindsight
) -> tuple[Sketch, Summary]:
    """``X Xᴴ = U Λ Uᴴ`` has every eigenvalue of ``Xᴴ X``, and ``Uᴴ X`` spans its eigenvectors."""
    dtype, features = empty.basis.dtype, empty.basis.shape[1]
    new = replace(
        empty, weights=increment.weights, mean=increment.mean, variances=increment.variances
    )
    rows = increment.scaled(inverse(new.units)).rows
    formed = rows.unscaled().mul_(rows.scales).to(double_dtype(dtype))
    values, mixes = descending_eigenpairs(formed @ formed.mH)
    values, lacking = values.clamp_min(0), max(width - len(values), 0)
    new.basis = by_reflections(F.pad(mixes[:width] @ formed, (0, 0, 0, lacking))).to(dtype)
    new.values, new.trace = F.pad(values[:width], (0, lacking)), new.diagonal.sum()
    level = max(
        (3 * rounding_level(dtype, len(values))) ** 2, rounding_level(formed.dtype, len(values))
    )
    offset = 0.0 if new.scaled else float(torch.linalg.vector_norm(new.mean)) ** 2
    floor = max(level * float(values[0]), OFFSET_ERROR**2 * offset)
    every_value = F.pad(values, (0, features - len(values))).tolist()
    columns = Variances.of_batch(new.diagonal.cpu()[None])[0]
    return new, Summary.of(every_value, columns, new.weights, floor, hindsight)
