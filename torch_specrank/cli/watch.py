"""specrank watch"""

import io
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor

from ..anomalies.detector import AnomalyDetector
from ..anomalies.fitting import LEAST_ROWS
from ..io.errors import FileError, naming, require_file
from ..io.matrices import is_table
from ..io.tables import source_of
from ..io.tables.live import LiveTable
from .alarms import OUTPUTS, AlarmLog
from .common import open_matrix, print_notices, table_options
from .outputs import check_outputs

Chunk = tuple[Tensor, list[str]]  # rows, and their times if there are any


def run(arguments: Namespace) -> None:
    out, is_piped = arguments.out, str(arguments.file) == "-"
    path = Path("standard input") if is_piped else arguments.file
    check_outputs([out / name for name in OUTPUTS], arguments.overwrite, [arguments.file])
    options = {name: getattr(arguments, name) for name in ("false_alarms", "lags", "half_life")}
    AnomalyDetector(1, **options)  # so that a wrong one fails before any wait
    if arguments.train < (least := LEAST_ROWS + arguments.lags):
        raise ValueError(f"--train needs {least} rows, and better hundreds.")
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier)
        names, chunks = _opened(arguments, path, is_piped, stack)
        normal, rest = _first_rows(chunks, arguments.train, path)
        known = ~normal.isnan().all(0)
        names = names or [f"column {number + 1}" for number in range(len(known))]
        empty = [name for name, has_any in zip(names, known, strict=True) if not has_any]
        print_notices(
            path, (f"left out {name!r}: it has no value to learn from." for name in empty)
        )
        if not known.any():
            raise FileError(path, "every entry of the normal rows is missing.")
        names = [name for name, has_any in zip(names, known, strict=True) if has_any]
        detector = AnomalyDetector(len(names), **options).fit(normal[:, known])
        detector.train(arguments.half_life is not None)
        print(f"Learnt {len(normal):,} rows of {len(names):,} columns; watching.", flush=True)
        log = AlarmLog(out, names, detector, len(normal), arguments.min_rows)
        stack.enter_context(closing(log))
        for rows, times in chain([rest], chunks):
            log.add(detector(rows[:, known]), times)


def _opened(
    arguments: Namespace, path: Path, is_piped: bool, stack: ExitStack
) -> tuple[list[str] | None, Iterator[Chunk]]:
    if not (is_piped or is_table(path)):
        if arguments.time:
            raise FileError(path, "--time is for tables; an array has only numbers to watch.")
        return None, ((_finite(rows, path), []) for rows in open_matrix(arguments).chunks())
    if not is_piped:
        require_file(path)
    with naming(path):
        source = source_of(path, table_options(arguments), arguments.key)
        file = sys.stdin.buffer if is_piped else stack.enter_context(source.open())
    assert isinstance(file, io.BufferedIOBase)
    table = LiveTable(path, source, file, arguments.time, arguments.train)
    print_notices(path, table.notices)
    found = table.rows(lambda error: print(f"{error} The line is passed over.", file=sys.stderr))
    return table.names, ((torch.from_numpy(numbers), times) for numbers, times in found)


def _finite(rows: Tensor, path: Path) -> Tensor:
    if rows.is_complex() or (rows := rows.to_dense().double()).isinf().any():
        raise FileError(path, "it holds infinite or complex numbers; make them NaN if missing.")
    return rows


def _first_rows(chunks: Iterator[Chunk], count: int, path: Path) -> tuple[Tensor, Chunk]:
    """So many rows, and what is left of the last chunk."""
    parts, lacking = [], count
    for rows, times in chunks:
        parts.append(rows[:lacking])
        if len(rows) >= lacking:
            return torch.cat(parts), (rows[lacking:], times[lacking:])
        lacking -= len(rows)
    raise FileError(path, f"it ended after {count - lacking:,} rows, and --train is {count:,}.")
