"""Which model fills in the missing entries of a batch that is about to be added."""

import math
from dataclasses import replace
from functools import partial

from ..operators.precision import widened
from .batches import Batch, thinned
from .buffers import Buffers
from .covariance.base import Covariance
from .covariance.sketch.covariance import PIECE_WIDTHS, SketchedCovariance
from .estimation import choose_ranks
from .missing import Imputer, gains
from .pace import Solve

# Rows that weigh this much beside the past would spoil it if they were badly filled in, so they
# are filled in again from what this many of their entries show.
_HEAVY_SHARE, _LEAST_REFILLED, _REFILLS, _REFILLED_ENTRIES = 0.3, 8, 5, 2**20


def with_filling(batch: Batch, covariance: Covariance, may_wait: bool) -> Batch:
    """The present components fill it in; for a heavy batch, those of a few steps of EM."""
    buffers, status, scaled = covariance.buffers, covariance.status, covariance.options.scale
    if batch.origin is not None:
        batch = Batch(widened(batch.rows) + batch.origin[..., None, :])
    imputer, column_gains = Imputer(buffers, scaled), gains(buffers)
    past = max(each.total for each in status.weights)
    if may_wait and status.waiting >= max(_HEAVY_SHARE * past, _LEAST_REFILLED):
        rows = batch.rows.shape[-2] if batch.group is None else status.waiting
        most = max(_REFILLED_ENTRIES // column_gains.numel(), PIECE_WIDTHS * buffers.capacity)
        step = math.ceil(rows / most)
        some = thinned(batch.rows, step)
        for _ in range(_REFILLS):
            filled = Batch(imputer.filled(some, column_gains), group=batch.group)
            imputer = Imputer(_after(covariance, filled, math.ceil(rows / step)), scaled)
    return replace(batch, fill=partial(imputer.filled, gains=column_gains))


def _after(covariance: Covariance, batch: Batch, rows: int) -> Buffers:
    """What the buffers would be with ``batch``. For one stream, a sketch is the quicker guess."""
    buffers, status = covariance.buffers, covariance.status
    form = type(covariance) if buffers.streams else SketchedCovariance
    unused = ("rotation", *(() if buffers.streams else ("scatter",)))
    tensors = vars(buffers) | {"queue": buffers.queue[..., :0, :]}
    scratch = Buffers({name: t.clone() for name, t in tensors.items() if name not in unused})
    status = replace(status, rows=status.rows - status.waiting + rows, waiting=rows)
    trial = form(scratch, covariance.options, status)
    trial.add(batch)
    choose_ranks(trial, Solve.ALWAYS)
    return scratch
