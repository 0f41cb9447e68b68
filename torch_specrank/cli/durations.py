"""A length of time on the command line. It must not import torch."""

import argparse
from typing import NamedTuple

_SECONDS = {"s": 1, "m": 60, "h": 3600}
_LEAST_FRAMES = 24  # the model learns from every eighth, and must see that a thing has stayed


class Duration(NamedTuple):
    amount: float
    is_timed: bool  # in seconds, and not in frames

    @classmethod
    def parse(cls, text: str) -> "Duration":
        unit = _SECONDS.get(text[-1:])
        try:
            amount = float(text[:-1]) * unit if unit else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(
                "give a time, such as 40s, 5m or 1h, or frames"
            ) from None
        return cls(amount, bool(unit))

    def frames(self, rate: float) -> float:
        is_scaled = self.is_timed and self.amount > 0
        return max(self.amount * rate, _LEAST_FRAMES) if is_scaled else self.amount
