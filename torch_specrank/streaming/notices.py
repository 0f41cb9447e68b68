"""The warnings of a stream, each of which it gives once."""

import warnings
from dataclasses import dataclass, field

from ..arguments import caller_level

TEXTS = {
    "cap": "The rank has reached max_rank={max_rank}; raise max_rank to follow it on.",
    "skipping": (
        "The module keeps skipping invalid batches; pass allow_nan=True if NaN means missing, or "
        "skip_invalid=False to see why."
    ),
    "rounding": (
        "Some variances are lost in the rounding error of the largest, so the rank may be too low. "
        "Pass scale=True for columns in mixed units, remove any huge outlier, or use float64."
    ),
    "guessed rank": (
        "This rule reads the whole spectrum, and a sketch has to guess most of it, so the rank may "
        "be well off; pass covariance='full'."
    ),
    "guessed effective rank": (
        "effective_rank rests mostly on variances that a sketch has to guess; "
        "pass covariance='full'."
    ),
    "no estimate": "There has been no estimate yet; call refresh(), or pass a smaller `every`.",
}


class MaxRankWarning(UserWarning):
    """The rank of a stream has reached the module's ``max_rank``."""


@dataclass
class Notices:
    #: Other words for some of ``TEXTS``, from a class that hides the module; ``None`` is silence.
    texts: dict[str, str | None] = field(default_factory=dict)
    given: set[str] = field(default_factory=set)

    def give(self, topic: str, **facts: object) -> None:
        if topic not in self.given and (text := self.texts.get(topic, TEXTS[topic])):
            self.given.add(topic)
            category = MaxRankWarning if topic == "cap" else UserWarning
            warnings.warn(text.format(**facts), category, stacklevel=caller_level())


def silent_on_precision() -> Notices:
    """For pixels, whose users choose neither the form nor the dtype."""
    return Notices(dict.fromkeys(("rounding", "guessed rank")))
