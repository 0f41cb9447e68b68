"""Which form of the covariance a stream gets."""

from typing import Literal

from ...rules.criterion import Criterion
from ..options import ITERATIVE
from .base import Covariance
from .full import MOST_DENSE, FullCovariance
from .sketch.covariance import SketchedCovariance
from .sketch.exact import is_affordable
from .width import reads_whole_spectrum

Form = Literal["auto", "sketch", "full"]
FORMS: dict[str, type[Covariance]] = {"full": FullCovariance, "sketch": SketchedCovariance}

_MOST_FEATURES = 4096  # whose covariance takes 128 MiB
_MOST_ENTRIES = 2**26  # of all streams' covariances: 512 MiB
# The full form is the quicker one up to this many features, or this many for each direction that
# a sketch may have to hold.
_FEW_FEATURES, _FEATURES_A_DIRECTION = 512, 6
# Multiplications for sparse rows, which a sketch would leave sparse; and if it would have to guess.
_MOST_DENSIFIED = (1e10, 1e12)


def cheaper_form(
    streams: int, features: int, capacity: int, criterion: Criterion, method: str
) -> Form:
    """The quicker form, unless a sketch would have to guess what the rule or the method reads."""
    if streams * features**2 > _MOST_ENTRIES and features > 2 * capacity:
        return "sketch"
    most = max(_FEW_FEATURES, min(_FEATURES_A_DIRECTION * capacity, _MOST_FEATURES))
    if reads_whole_spectrum(criterion):
        most = max(most, MOST_DENSE)
    return "full" if features <= (_MOST_FEATURES if method in ITERATIVE else most) else "sketch"


def exact_form(rows: int, features: int, is_sparse: bool, reads_all: bool) -> Form:
    """For rows that are all at hand: the form that solves the smaller Gram matrix, if any can."""
    if features > max(2 * rows, _FEW_FEATURES) and is_affordable(rows, features):
        return "sketch"
    if is_sparse and rows * features**2 > _MOST_DENSIFIED[reads_all]:
        return "sketch"
    if features <= (_MOST_FEATURES if reads_all else MOST_DENSE):
        return "full"
    return "sketch" if is_affordable(rows, features) else "auto"
