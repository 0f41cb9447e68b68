"""What the subcommands share: notices, and opening a matrix."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import torch

from ..io.matrices import MatrixFile
from ..io.tables import TableOptions


def print_notices(path: Path, notices: Iterable[str]) -> None:
    for notice in notices:
        print(f"{path}: {notice}", file=sys.stderr)


def count_missing(matrix: torch.Tensor) -> int:
    values = matrix if matrix.layout == torch.strided else matrix.values()
    return sum(
        int(part.isnan().sum()) for part in values.split(2**22 // max(values[:1].numel(), 1) + 1)
    )


def print_findings(file: MatrixFile, missing: int, entries: int) -> None:
    """What a whole reading has shown."""
    gaps = f"{missing:,} of {entries:,} entries are missing, and were estimated."
    print_notices(file.path, file.findings + [gaps] * bool(missing))


def table_options(arguments: Namespace) -> TableOptions:
    stated = (arguments.delimiter, arguments.decimal, arguments.encoding, arguments.header)
    return TableOptions(*stated, tuple(arguments.drop), tuple(arguments.keep), arguments.all_rows)


def open_matrix(arguments: Namespace) -> MatrixFile:
    file = MatrixFile(arguments.file, arguments.key, table_options(arguments))
    print_notices(file.path, file.notices)
    return file
