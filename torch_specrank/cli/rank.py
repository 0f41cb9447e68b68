"""``specrank rank``."""

import io
import json
import os
import sys
from argparse import Namespace
from contextlib import redirect_stderr

import torch
from tqdm import tqdm

from ..io.errors import FileError
from ..io.writing import replacing
from ..rank import wording
from ..rank.estimate import estimate_rank
from ..rank.result import RankEstimate
from ..rules.criterion import NAMED_RULES
from .common import count_missing, open_matrix, print_findings
from .outputs import check_outputs

_SMALL_WORK = 10**10
_OPTIONS = (
    *("atol", "rtol", "energy", "variance", "rule"),
    *("center", "scale", "autocorrelated", "method", "degree", "n_samples", "seed"),
)


def run(arguments: Namespace) -> None:
    if not (arguments.json and _shares_its_output()):
        estimate, shape = _estimated(arguments)
        print(
            json.dumps(_facts(estimate, shape)) if arguments.json else _in_words(estimate, *shape)
        )
        return
    with redirect_stderr(io.StringIO()) as notices:
        estimate, shape = _estimated(arguments)
    told = notices.getvalue().splitlines()
    print(json.dumps(_facts(estimate, shape) | ({"notices": told} if told else {})))


def _shares_its_output() -> bool:
    """Whether notices would land in the same file or pipe as the JSON, as after ``2>&1``."""
    try:
        is_same = os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except OSError:
        is_same = sys.stdout is sys.stderr
    return is_same and not sys.stdout.isatty()


def _estimated(arguments: Namespace) -> tuple[RankEstimate, tuple[int, int]]:
    if arguments.degree is not None and arguments.method in ("auto", "exact"):
        raise ValueError(
            "--degree fixes the steps of a method; add --method kpm, lanczos or block."
        )
    if arguments.plot:
        from ..figures.axes import offscreen_axes

        check_outputs([arguments.plot], arguments.overwrite, [arguments.file])
        if not arguments.plot.suffix:
            raise FileError(arguments.plot, "give the plot an ending such as .png.")
    file, options = open_matrix(arguments), {name: getattr(arguments, name) for name in _OPTIONS}
    matrix = file.whole()
    (rows, columns), missing = matrix.shape, count_missing(matrix)
    try:
        with tqdm(
            bar_format=f"Estimating the rank of {rows} x {columns}", disable=None, leave=False
        ):
            estimate = estimate_rank(matrix, allow_nan=bool(missing), **options)
            if _lacks_other_ranks(estimate, matrix) and arguments.method == "auto":
                options["method"] = "exact"
                estimate = estimate_rank(matrix, allow_nan=bool(missing), **options)
    except ValueError as error:
        raise FileError(file.path, error) from error
    print_findings(file, missing, rows * columns)
    if arguments.plot:
        figure, ax = offscreen_axes()
        estimate.plot(ax)
        with replacing(arguments.plot) as picture:
            figure.savefig(picture, format=arguments.plot.suffix[1:].lower())
    return estimate, (rows, columns)


def _lacks_other_ranks(estimate: RankEstimate, matrix: torch.Tensor) -> bool:
    """Whether a dense solver would add them, in less time than the command takes to start."""
    is_small = matrix.layout == torch.strided and matrix.numel() * estimate.size <= _SMALL_WORK
    return (
        is_small
        and estimate.matvecs > 0
        and estimate.question in NAMED_RULES
        and not estimate.ranks
    )


def _facts(estimate: RankEstimate, shape: tuple[int, int]) -> dict[str, object]:
    scalars = ("rank", "count", "threshold", "has_gap", "converged")
    result = {name: getattr(estimate, name).item() for name in scalars}
    result["shape"] = shape
    result["interval"] = [int(end) for end in estimate.interval]
    result["gaps"] = [gap._asdict() for gap in estimate.gaps]
    result["ranks"] = {name: int(rank) for name, rank in estimate.ranks.items()}
    plain = ("matvecs", "question", "reason", "advice")
    return result | {name: getattr(estimate, name) for name in plain}


def _in_words(estimate: RankEstimate, rows: int, columns: int) -> str:
    (low, high), sure = map(int, estimate.interval), wording.sureness(estimate)
    gap = (
        "yes, the threshold lies in a gap" if estimate.has_gap else f"no; {wording.place(estimate)}"
    )
    lines = [
        f"Rank:      {int(estimate)} (the matrix is {rows} x {columns})",
        f"Counts:    {wording.counted(estimate)}",
        f"Threshold: singular values above {float(estimate.threshold):.6g}",
        *([f"Interval:  {low} to {high} ({'95%' if low < high else sure})"] if sure else []),
        f"Gap:       {gap}",
    ]
    return "\n".join(lines + wording.remarks(estimate, flags=True))
