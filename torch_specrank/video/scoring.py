"""Masks against ground truth, in the convention of the CDnet benchmark."""

from dataclasses import dataclass

from torch import Tensor

_FOREGROUND_ABOVE = 200
_BACKGROUND_UP_TO = 60  # 50 marks shadow; values in between are not scored


@dataclass
class Score:
    hits: int = 0
    false_alarms: int = 0
    misses: int = 0
    frames: int = 0

    def add(self, mask: Tensor, truth: Tensor) -> None:
        """Count one boolean mask against its uint8 truth."""
        foreground = truth > _FOREGROUND_ABOVE
        self.hits += int((mask & foreground).count_nonzero())
        self.misses += int((~mask & foreground).count_nonzero())
        self.false_alarms += int((mask & (truth <= _BACKGROUND_UP_TO)).count_nonzero())
        self.frames += 1

    @property
    def precision(self) -> float:
        return self.hits / max(self.hits + self.false_alarms, 1)

    @property
    def recall(self) -> float:
        return self.hits / max(self.hits + self.misses, 1)

    @property
    def f(self) -> float:
        return 2 * self.hits / max(2 * self.hits + self.false_alarms + self.misses, 1)
