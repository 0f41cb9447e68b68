"""One stream of a module, which can leave rows out and start again without the others."""

from dataclasses import replace

from torch import Tensor

from .autocorrelation import record
from .batches import Batch
from .buffers import Buffers, Status
from .covariance.base import Covariance
from .estimation import choose_ranks, keep_ranks
from .options import Options, decay_rate
from .pace import Solve
from .subspace_model import SubspaceModel

_LEARNT = (
    *("scatter", "rough_trace", "weight", "squared_weight", "width", "eigenvalues", "trace"),
    *("running_var", "lost_variance", "octaves", "block_sums", "rows_summed"),
)


class Member:
    """Its ``buffers`` are views of the module's. It has been offered ``seen`` rows."""

    def __init__(
        self, buffers: Buffers, options: Options, form: type[Covariance], seen: int
    ) -> None:
        self.buffers, self.options, self._form, self.seen = buffers, options, form, seen
        #: The rows in its covariance.
        self.held = seen - round(float(buffers.rows_left_out))

    @property
    def age(self) -> int:
        """The rows since it last started."""
        return self.seen - round(float(self.buffers.first_row))

    def model(self, most: int) -> SubspaceModel:
        return SubspaceModel.of(self.buffers, self.options.scale, most)

    def add(self, rows: Tensor, weights: Tensor | None, kept: Tensor | None = None) -> None:
        """Rows that count as ``seen`` already; only the ``kept`` ones, if that is given."""
        if kept is not None and not kept.all():
            rows, weights = rows[kept], None if weights is None else weights[kept]
        if len(rows):
            self.held += len(rows)
            if self.options.autocorrelated:
                model = self.model(rows.shape[1] // 2)
                record(self.buffers, rows, self.held, model, decay_rate(self.options))
            covariance = self._covariance(len(rows))
            covariance.add(Batch(rows, None, weights))
            keep_ranks(covariance)
        self.buffers.rows_left_out.fill_(self.seen - self.held)

    def estimate(self, solve: Solve = Solve.ALWAYS) -> None:
        choose_ranks(self._covariance(0), solve)

    def restart(self, first_row: int) -> None:
        """Forget every row. The basis stays, so that components which return keep their signs."""
        for name in _LEARNT:
            if (buffer := getattr(self.buffers, name, None)) is not None:
                buffer.zero_()
        self.held = 0
        self.buffers.first_row.fill_(first_row)

    def _covariance(self, waiting: int) -> Covariance:
        counts = {"rows": self.held, "waiting": waiting, "estimated": self.held - 1, "left_out": 0}
        status = replace(Status.of(self.buffers)[0], **counts)  # type: ignore[arg-type]
        return self._form(self.buffers, self.options, status)
