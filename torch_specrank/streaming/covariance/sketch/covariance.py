"""The covariance as a sketch, whose memory and time are linear in the features."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ....operators.precision import FLOOR_EPSILONS, double_dtype, is_double
from ...batches import Batch, Piece, shared_pieces
from ...buffers import Layout, write
from ...components import Eigenpairs
from ...options import Options, decay_rate
from ...pace import Costs, Solve
from ..base import Covariance
from ..summary import Summary
from .eigenpairs import Sketch, shard_increment
from .exact import exact_start, is_affordable
from .growth import Growth, Judged
from .increment import Increment, batch_increment

#: A piece has this many rows for each direction, so that its eigenproblem is cheap beside them.
PIECE_WIDTHS = 8
_HARMLESS_OFFSET = 9.0  # a row's squared length over the trace: too small to cost precision


class SketchedCovariance(Covariance):
    """Incremental PCA (Ross, Lim, Lin and Yang, 2008) that keeps the variance outside its basis.

    Adding rows gives the eigenpairs, so an estimate costs nothing more. Streams take turns.
    """

    READS_TO_ADD = True
    _summaries: list[Summary] | None = None

    @staticmethod
    def layout(streams: tuple[int, ...], features: int, dtype: torch.dtype) -> Layout:
        return {}

    @staticmethod
    def costs(options: Options, widths: list[int]) -> Costs:
        row = 0.1 * options.num_features * max(sum(widths), 1)
        return Costs(row, 1e6 * len(widths) + 8 * row * max(widths), 0.0)

    def add(self, batch: Batch) -> None:
        if self._starts_exactly(batch):
            rows = batch.rows.to_dense()
            whole = Piece(rows, range(len(rows)), len(rows), batch.sample_weight)
            (empty,), wide = self._sketches, double_dtype(self.buffers.basis.dtype)
            increment = self._increment(0, empty, batch, whole, wide)
            hindsight = self.hindsights()[0]._replace(is_cautious=False)
            start = exact_start(empty, increment, self.buffers.capacity, hindsight)
            return self._take([Judged(*start, 0)])
        ranks, dtype = self.status.ranks, self.buffers.basis.dtype
        least = max(PIECE_WIDTHS * self.buffers.capacity, 2 * self.buffers.queue.shape[-2])
        for piece in shared_pieces(batch, least):
            increments = (
                self._increment(stream, old, batch, piece, dtype)
                for stream, old in enumerate(self._sketches)
            )
            ranks = self._absorb(increments, ranks)

    def merge(self, other: Covariance) -> None:
        theirs = _sketches_of(other, other.leading(self.buffers.capacity))
        ranks = list(map(max, self.status.ranks, other.status.ranks))
        self._absorb(map(shard_increment, self._sketches, theirs), ranks)

    def summary(self, solve: Solve) -> list[Summary]:
        return self.spectra()

    def components(self, ranks: list[int] | None) -> Eigenpairs:
        sketches, streams = self._sketches, self.buffers.streams
        widths = [len(sketch.values) for sketch in sketches]

        def joined(name: str) -> Tensor:
            parts: list[Tensor] = [getattr(sketch, name) for sketch in sketches]
            return _stacked(parts) if streams else parts[0]

        # Whitening trusts a value further down than the rules do.
        floors = [each.spectrum.floor / FLOOR_EPSILONS for each in self.spectra()]
        rest = map(joined, ("variances", "trace", "lost"))
        return Eigenpairs(joined("basis"), joined("values"), widths, *rest, floors)  # type: ignore[arg-type, call-arg]

    def leading(self, width: int) -> Eigenpairs:
        return self.components(None)

    def spectra(self) -> list[Summary]:
        if self._summaries is None:
            pairs = zip(self._sketches, self.hindsights(), strict=True)
            self._summaries = [sketch.summary(hindsight)[0] for sketch, hindsight in pairs]
        return self._summaries

    def scatter(self) -> tuple[Tensor, Tensor]:
        scatter = torch.stack([sketch.scatter() for sketch in self._sketches])
        scatter = scatter.view(*self.buffers.streams, *scatter.shape[1:])
        is_rough = not is_double(self.buffers.basis.dtype)
        return scatter, scatter.diagonal(0, -2, -1).real.sum(-1) * is_rough

    @cached_property
    def _sketches(self) -> list[Sketch]:
        b, widths = self.buffers, self.status.widths
        rest = (b.running_var, b.trace, b.lost_variance)
        return _sketches_of(self, Eigenpairs(b.basis, b.eigenvalues, widths, *rest, floors=[]))

    def _starts_exactly(self, batch: Batch) -> bool:
        is_first = self.status.rows == self.status.waiting and self.options.method == "exact"
        is_plain = batch.group is None and not self.buffers.streams
        return is_first and is_plain and is_affordable(*batch.rows.shape)

    def _increment(
        self, stream: int, old: Sketch, batch: Batch, piece: Piece, dtype: torch.dtype
    ) -> Increment:
        rows, origin = batch.fill(piece.rows) if batch.fill else piece.rows, batch.origin
        if self.buffers.streams:
            rows, origin = rows[stream], None if origin is None else origin[stream]
        # Only an exact centring tells a constant column, which matters if each is looked at.
        exactly = old.scaled or self.buffers.capacity == len(old.mean)
        is_near_zero = batch.mean_square < _HARMLESS_OFFSET * self.status.traces[stream]
        past = (old.mean, old.weights, decay_rate(self.options))
        centring = (origin, is_near_zero and not exactly)
        return batch_increment(piece._replace(rows=rows), *past, *centring, dtype, batch.group)

    def _absorb(self, increments: Iterable[Increment], expected_ranks: list[int]) -> list[int]:
        ranks, hindsights = self.status.ranks, self.hindsights()
        growths = map(partial(Growth, self.options, self.buffers.capacity), ranks, hindsights)
        results = list(map(Growth.absorbed, growths, self._sketches, increments, expected_ranks))
        self._take(results)
        return [result.rank for result in results]

    def _take(self, results: list[Judged]) -> None:
        self._sketches = [result.sketch for result in results]
        self._summaries = [result.summary for result in results]
        mean = self.buffers.running_mean
        mean.copy_(torch.stack([sketch.mean for sketch in self._sketches]).view_as(mean))
        write(self.buffers.weight, [sketch.weights.total for sketch in self._sketches])
        write(self.buffers.squared_weight, [sketch.weights.squares for sketch in self._sketches])


def _sketches_of(covariance: Covariance, pairs: Eigenpairs) -> list[Sketch]:
    tensors: Sequence[Tensor] = (
        pairs.basis,
        pairs.values,
        pairs.trace,
        pairs.lost,
        covariance.buffers.running_mean,
        pairs.variances,
    )
    streams = zip(*tensors, strict=True) if covariance.buffers.streams else [tensors]
    return [
        Sketch(basis[:width], values[:width], trace, weights, *rest, covariance.options.scale)  # type: ignore[call-arg]
        for (basis, values, trace, *rest), width, weights in zip(
            streams, pairs.widths, covariance.status.weights, strict=True
        )
    ]


def _stacked(parts: list[Tensor]) -> Tensor:
    """Padded with zeros to the longest."""
    if not parts[0].ndim:
        return torch.stack(parts)
    longest, inner = max(map(len, parts)), (0, 0) * (parts[0].ndim - 1)
    return torch.stack([F.pad(part, (*inner, 0, longest - len(part))) for part in parts])
