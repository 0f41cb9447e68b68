"""``specrank pca``."""

import codecs
import csv
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor
from tqdm import tqdm

from ..figures.axes import offscreen_axes
from ..io.errors import FileError
from ..io.matrices import MatrixFile
from ..io.states import write_state
from ..io.writing import Writer, replace_together
from ..plot import plot_scree
from ..rank import wording
from ..streaming.batches import InvalidBatchError
from ..streaming.pca import StreamingPCA
from ..streaming.warnings import StreamWarnings
from .common import count_missing, open_matrix, print_findings
from .outputs import check_outputs

_OUTPUTS = ("components.csv", "scores.csv", "variance.csv", "scree.png", "model.pt")
_OPTIONS = ("rank", "variance", "rule", "scale", "max_rank", "whiten", "robust", "autocorrelated")
_WARNINGS: dict[str, str | None] = {
    "rounding": (
        "Some variances are lost in the rounding error of the largest, so the rank may be too low. "
        "Pass --scale for columns in mixed units, or remove any huge outlier."
    ),
    "guessed rank": (
        "With so many columns the noise level is a guess, so the rank may be well off; "
        "`specrank rank` reads the whole spectrum."
    ),
}


def run(arguments: Namespace) -> None:
    out = arguments.out
    check_outputs([out / name for name in _OUTPUTS], arguments.overwrite, [arguments.file])
    file = open_matrix(arguments)
    pca = _fit(file, arguments)
    _write_results(pca, file, out)
    shape, share = (
        f"{int(pca.samples_seen)} x {pca.num_features}",
        float(pca.explained_variance_ratio.sum()),
    )
    print(f"Rank {pca.rank} holds {share:.1%} of the variance of {shape}. Wrote {out}")
    estimate = pca.estimate()
    print(
        f"That counts {wording.counted(estimate)}.",
        *wording.remarks(estimate, flags=True),
        sep="\n",
    )
    if not pca.rank:
        print("No component stands out of the noise; --rank or --variance keeps some all the same.")


def _write_results(pca: StreamingPCA, file: MatrixFile, out: Path) -> None:
    labels = [f"PC{number + 1}" for number in range(pca.rank)]
    names = file.names or [f"column {number + 1}" for number in range(pca.num_features)]
    columns = {"mean": pca.mean} | ({"scale": pca.units} if pca.scale else {})
    loadings = torch.cat([torch.stack(list(columns.values())), pca.components]).T.tolist()
    named = zip(map(_as_text, names), loadings, strict=True)
    # Excel needs a byte-order mark to read UTF-8; without such names, nobody does.
    mark = "\ufeff" * (not "".join(names).isascii())
    variances = torch.stack([pca.explained_variance, pca.explained_variance_ratio], 1).tolist()
    shares = zip(labels, variances, strict=True)
    chunks = _with_progress(file, "Scoring", int(pca.samples_seen))
    scores = chain.from_iterable(
        pca.transform(chunk.to(pca.basis.dtype)).tolist() for chunk in chunks
    )
    figure, ax = offscreen_axes()
    plot_scree(pca.leading_variances[: 2 * pca.rank + 12], pca.rank, ax)
    writers: dict[str, Writer] = {
        "components.csv": partial(_write_csv, [f"{mark}column", *columns, *labels], named),
        "variance.csv": partial(_write_csv, ["component", "variance", "share"], shares),
        "scores.csv": partial(_write_csv, ["row", *labels], enumerate(scores, 1)),
        "model.pt": partial(write_state, pca.state_dict()),
        "scree.png": partial(figure.savefig, format="png"),
    }
    replace_together(out, writers)


def _fit(file: MatrixFile, arguments: Namespace) -> StreamingPCA:
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    options |= {"allow_nan": True, "every": sys.maxsize}  # one estimate, from all the rows
    pca, missing = None, 0
    for chunk in _with_progress(file, "Fitting", file.rows):
        if pca is None:
            pca = StreamingPCA(chunk.shape[1], dtype=chunk.dtype.to_real(), **options)
            pca.warnings = StreamWarnings(dict(_WARNINGS))
        try:
            pca.update(chunk)
        except InvalidBatchError as error:
            rows = f"rows {int(pca.samples_seen) + 1} to {int(pca.samples_seen) + len(chunk)}"
            fault = "are complex" if chunk.is_complex() else "hold infinity"
            raise FileError(file.path, f"{rows} {fault}; PCA needs finite real numbers.") from error
        missing += count_missing(chunk)
    assert pca is not None  # a file without rows doesn't open
    entries = int(pca.samples_seen) * pca.num_features
    if missing == entries:
        raise FileError(file.path, "every entry is missing; PCA needs some numbers.")
    print_findings(file, missing, entries)
    pca.refresh()
    return pca


def _with_progress(file: MatrixFile, task: str, rows: int | None) -> Iterator[Tensor]:
    with tqdm(desc=task, total=rows, unit="row", disable=None, leave=False) as bar:
        for chunk in file.chunks():
            yield chunk
            bar.update(len(chunk))


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula, and convert one like a number."""
    return f"'{name}" if name[:1] in set("=+-@\t\r0123456789") else name


def _write_csv(
    header: Sequence[str], rows: Iterable[tuple[object, list[float]]], file: BinaryIO
) -> None:
    writer = csv.writer(codecs.getwriter("utf-8")(file))
    writer.writerow(header)
    writer.writerows([label, *(f"{value:.9g}" for value in values)] for label, values in rows)
