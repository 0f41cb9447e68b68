"""What a stream asks of its covariance, whichever form that has."""

from abc import ABC, abstractmethod
from itertools import starmap
from typing import ClassVar

import torch
from torch import Tensor

from ...rules.autocorrelation import Autocorrelation
from ..batches import Batch
from ..buffers import Buffers, Layout, Status
from ..components import Eigenpairs
from ..options import Options
from ..pace import Costs, Solve
from .summary import Hindsight, Summary


class Covariance(ABC):
    """``C = Σ w (x - mean)ᴴ (x - mean) / Σ w`` over the rows ``x`` of each stream.

    With ``scale`` its eigenpairs are those of the correlation matrix. An object serves one step:
    at most one ``add`` or ``merge``, then ``summary`` if an estimate is due, and last
    ``components``, whose result the caller stores.
    """

    #: Whether ``add`` needs the ``status``, and so makes the host wait for the device.
    READS_TO_ADD: ClassVar[bool]

    def __init__(self, buffers: Buffers, options: Options, status: Status) -> None:
        self.buffers, self.options, self.status = buffers, options, status

    @staticmethod
    @abstractmethod
    def layout(streams: tuple[int, ...], features: int, dtype: torch.dtype) -> Layout:
        """The buffers that only this form has."""

    @staticmethod
    @abstractmethod
    def costs(options: Options, widths: list[int]) -> Costs:
        """For the pace, given how many eigenpairs each stream holds."""

    @abstractmethod
    def add(self, batch: Batch) -> None:
        """Take in the rows that the status counts as waiting."""

    @abstractmethod
    def merge(self, other: "Covariance") -> None:
        """Take in the rows of another stream, whose number the status counts as waiting."""

    def fade(self, share: Tensor) -> None:
        """Multiply the weight of every row so far by each stream's ``share``."""
        self.buffers.weight.mul_(share)
        self.buffers.squared_weight.mul_(share * share)

    @abstractmethod
    def summary(self, solve: Solve) -> list[Summary] | None:
        """Each stream's spectrum. ``None`` says that the ranks stand, if ``solve`` allows that."""

    @abstractmethod
    def components(self, ranks: list[int] | None) -> Eigenpairs | None:
        """Enough eigenpairs for ``ranks``, which is ``None`` between estimates.

        ``None`` says that those in the buffers stand.
        """

    @abstractmethod
    def leading(self, width: int) -> Eigenpairs:
        """That many eigenpairs, or all that are known."""

    @abstractmethod
    def spectra(self) -> list[Summary]:
        """Each stream's, with as many values as can be known, whatever the method."""

    @abstractmethod
    def scatter(self) -> tuple[Tensor, Tensor]:
        """The buffers ``scatter`` and ``rough_trace`` of the full form."""

    def hindsights(self) -> list[Hindsight]:
        """One that never forgets is as bold as ``estimate_rank``, once it has a rank."""
        forgets, has_looked = self.options.half_life is not None, self.status.estimated > 0
        cautions = [forgets or (has_looked and not rank) for rank in self.status.ranks]
        if not self.options.autocorrelated:
            return [Hindsight(is_cautious, None) for is_cautious in cautions]
        found = self.buffers.autocorrelation.view(-1, 2).clamp_min(1).tolist()
        return list(map(Hindsight, cautions, starmap(Autocorrelation, found)))
