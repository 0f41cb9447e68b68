"""Counting the batches that are taken, and the share that ``skip_invalid`` passes over."""

from torch import Tensor

from .buffers import Buffers, Status
from .notices import Notices

# The newest batch's weight in that share, which five skips take over the limit.
_NEWEST_BATCH, _MOST_SKIPPED, _FORGOTTEN = 0.1, 0.4, 0.01


def count_taken(buffers: Buffers, status: Status) -> None:
    status.updates += 1
    buffers.updates_seen.fill_(status.updates)
    if share := status.skipped_share:
        buffers.skipped_share.fill_((1 - _NEWEST_BATCH) * share * (share > _FORGOTTEN))


def count_skip(buffers: Buffers, status: Status, notices: Notices) -> None:
    status.skipped_share += _NEWEST_BATCH * (1 - status.skipped_share)
    buffers.skipped_share.fill_(status.skipped_share)
    warn_of_skips(status, notices)


def count_unseen(buffers: Buffers, valid: Tensor, rows: Tensor | int) -> Tensor:
    """A batch that only the device knows about, and its rows. Returns whether it adds anything."""
    buffers.skipped_share.lerp_((~valid).double(), _NEWEST_BATCH)
    valid = valid & (rows > 0)
    buffers.samples_seen.add_((valid * rows).long())
    buffers.updates_seen.add_(valid)
    return valid


def warn_of_skips(status: Status, notices: Notices) -> None:
    if status.skipped_share > _MOST_SKIPPED:
        notices.give("skipping")
