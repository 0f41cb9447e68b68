"""A state that was saved with another form of the covariance, or another pace."""

from torch import Tensor

from .buffers import Buffers
from .components import store
from .notes import Notes
from .notices import Notices
from .options import Options
from .stream import Stream

_OF_FULL = {"scatter", "rough_trace"}


def converted(
    saved: dict[str, Tensor], own: dict[str, Tensor], options: Options
) -> dict[str, Tensor]:
    """``saved`` in the layout of the buffers ``own``; or as it is, if it fits or never could."""
    form, wanted = ("full" if "scatter" in state else "sketch" for state in (saved, own))
    shared = own.keys() - {*_OF_FULL, "queue", "skipped_share"}
    is_alike = all(name in saved and saved[name].shape == own[name].shape for name in shared)
    if not is_alike or "queue" not in saved:
        return saved
    if form == wanted and saved["queue"].shape == own["queue"].shape:
        return saved
    state = {name: tensor.clone() for name, tensor in saved.items()}
    state["skipped_share"] = state["surprise"].new_zeros(())
    buffers = Buffers(state)
    covariance = Stream(buffers, options, form, Notes(), Notices()).flushed()
    status = covariance.status
    if (form, wanted) == ("sketch", "full"):
        state["scatter"], state["rough_trace"] = covariance.scatter()
    elif form != wanted and status.rows:
        store(buffers, covariance.leading(buffers.capacity), status.ranks, status.ranks)
    state["queue"] = state["queue"].new_zeros(own["queue"].shape)
    unused = {"skipped_share", *(_OF_FULL - own.keys())}
    return {name: tensor for name, tensor in state.items() if name not in unused}
