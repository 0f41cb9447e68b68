"""specrank rank"""

import json
from argparse import Namespace

from tqdm import tqdm

from ..io.errors import FileError
from ..operators.convert import as_matrix
from ..operators.gram import centered
from ..spectral.estimate import estimate_rank
from ..spectral.result import RankEstimate
from .common import check_outputs, open_matrix

_OPTIONS = ("atol", "rtol", "energy", "variance", "rule", "method", "n_samples", "seed")


def run(arguments: Namespace) -> None:
    if arguments.plot:
        from ..plot import offscreen_axes

        check_outputs([arguments.plot], arguments.overwrite, [arguments.file])
        if not arguments.plot.suffix:
            raise FileError(arguments.plot, "give the plot an ending such as .png.")
    file, options = open_matrix(arguments), {name: getattr(arguments, name) for name in _OPTIONS}
    matrix = as_matrix(file.whole())
    rows, columns = matrix.shape
    if arguments.center:
        matrix = centered(matrix)
    try:
        with tqdm(
            bar_format=f"Estimating the rank of {rows} x {columns}", disable=None, leave=False
        ):
            estimate = estimate_rank(matrix, **options)
    except ValueError as error:
        raise FileError(file.path, error) from error
    if arguments.plot:
        figure, ax = offscreen_axes()
        estimate.plot(ax)
        arguments.plot.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(arguments.plot)
    print(_as_json(estimate) if arguments.json else _in_words(estimate, rows, columns))


def _as_json(estimate: RankEstimate) -> str:
    scalars = ("rank", "count", "threshold", "has_gap", "converged")
    result = {name: getattr(estimate, name).item() for name in scalars}
    result["interval"] = [int(end) for end in estimate.interval]
    result["gaps"] = [gap._asdict() for gap in estimate.gaps]
    return json.dumps(result | {"matvecs": estimate.matvecs})


def _in_words(estimate: RankEstimate, rows: int, columns: int) -> str:
    low, high = map(int, estimate.interval)
    lines = [
        f"Rank:      {int(estimate)} (the matrix is {rows} x {columns})",
        f"Threshold: singular values above {float(estimate.threshold):.6g}",
        f"Interval:  {low} to {high} " + ("(exact)" if low == high else "(95%)"),
        "Gap:       yes, the threshold lies in a gap"
        if estimate.has_gap
        else "Gap:       no; the rank depends on the threshold (--atol, --rtol or --energy)",
    ]
    if not estimate.converged:
        lines.append("The budget or the precision ran out first.")
    return "\n".join(lines)
