"""Learn or load a detector, and follow a feed with it."""

import math
import signal
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ...anomalies.detector import AnomalyDetector, Report
from ...anomalies.fitting import LEAST_ROWS
from ...io.errors import FileError
from ..common import print_notices
from ..outputs import check_outputs
from . import checkpoint
from .checkpoint import Progress
from .feed import Chunk, Feed
from .log import OUTPUTS, AlarmLog
from .sensors import Sensors, numbered

_SAVE_SECONDS, _MIN_ROWS = 10.0, 3
_KNOWN_LAYOUT_LINES = 3  # a live feed isn't kept waiting once its columns are known
_OPTIONS = ("false_alarms", "lags", "half_life", "accept_after")


def run(arguments: Namespace) -> None:
    out, resume, train = arguments.out, arguments.resume, arguments.train
    if resume is None and train is None:
        raise ValueError("Give --train, with the normal rows' number or their file; or --resume.")
    adds = resume is not None and resume.parent.resolve() == out.resolve()
    adds = adds and not arguments.overwrite
    inputs = [arguments.file, train if isinstance(train, Path) else None]
    check_outputs([out / name for name in OUTPUTS], arguments.overwrite or adds, inputs)
    options = {name: value for name, value in vars(arguments).items() if name in _OPTIONS}
    AnomalyDetector(1, **options)  # so that a wrong one fails before any wait
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier)
        if isinstance(train, int) and resume is None:
            feed = Feed(arguments.file, arguments, stack, train)
            chunks = feed.chunks()
            normal = _first_rows(chunks, train, feed.path)
            chunks = chain([normal.pop()], chunks)
            detector, progress = _trained(feed, normal, options, arguments)
            progress.rows_read, is_same = train, False
        else:
            detector, progress = (
                _resumed(resume, options) if resume else _trained_on_file(arguments, options, stack)
            )
            wanted = progress.sensors.names if progress.sensors else []
            feed = Feed(arguments.file, arguments, stack, _KNOWN_LAYOUT_LINES, wanted)
            pairs = list(zip(feed.first_rows, progress.first_rows, strict=False))
            is_same = adds and bool(pairs) and all(new == old for new, old in pairs)
            chunks = feed.chunks("" if is_same else progress.last_time)
            if is_same:
                print(f"Going on after the {progress.rows_read:,} rows that were read before.")
                chunks = _after(chunks, progress.rows_read)
            else:
                progress.rows_read = 0
        progress.first_rows = feed.first_rows
        progress.sensors = progress.sensors or _all_columns(feed, detector)
        places = progress.sensors.places_in(feed)
        earlier_log = progress.log if adds else None
        # One odd reading is in the window of each lag.
        min_rows = _MIN_ROWS + detector.lags if arguments.min_rows is None else arguments.min_rows
        log = AlarmLog(out, progress.sensors.names, min_rows, earlier_log, is_same)
        stack.callback(log.close, feed.troubles)
        _follow(chunks, places, detector.train(detector.half_life is not None), progress, log, out)


def _follow(
    chunks: Iterator[Chunk],
    places: list[int],
    detector: AnomalyDetector,
    progress: Progress,
    log: AlarmLog,
    out: Path,
) -> None:
    def save() -> None:
        progress.log = log.state()
        checkpoint.save(out / "model.pt", detector, progress)

    def judge(chunk: Chunk) -> Report:
        assert progress.sensors is not None
        if chunk.follows_gap:
            detector.earlier.fill_(math.nan)
        return detector.report(progress.sensors.readings(chunk, places))

    save()
    saved_at, is_between_chunks = time.monotonic(), True
    try:
        for chunk in filter(lambda each: each.numbers, chunks):
            is_between_chunks = False
            log.add(judge(chunk), chunk)
            progress.rows_read += len(chunk.numbers)
            progress.last_time = chunk.times[-1] if chunk.times else ""
            is_between_chunks = True
            if time.monotonic() > saved_at + _SAVE_SECONDS:
                save()
                log.draw()
                saved_at = time.monotonic()
    finally:
        if is_between_chunks:  # else the last save is the one that fits the files
            save()
        log.draw()


def _trained(
    feed: Feed, normal: list[Chunk], options: dict[str, Any], arguments: Namespace
) -> tuple[AnomalyDetector, Progress]:
    sensors = Sensors.of(feed, np.concatenate([each.values for each in normal]), arguments.keep)
    rows = np.concatenate([sensors.readings(each, sensors.places) for each in normal])
    detector = AnomalyDetector(len(sensors.names), **options).fit(rows)
    still = np.flatnonzero(np.nanmin(rows, 0) == np.nanmax(rows, 0))
    if names := [sensors.names[at] for at in still if sensors.names[at] not in sensors.counters]:
        shown = ", ".join(map(repr, names[:5])) + ", ..." * (len(names) > 5)
        notice = f"{shown} never moved, so any change may alarm; --drop leaves out a label."
        print_notices(feed.path, [notice])
    print(f"Learnt {len(rows):,} rows of {len(sensors.names):,} columns; watching.", flush=True)
    return detector, Progress(options, sensors)


def _trained_on_file(
    arguments: Namespace, options: dict[str, Any], stack: ExitStack
) -> tuple[AnomalyDetector, Progress]:
    feed = Feed(arguments.train, arguments, stack, LEAST_ROWS)
    detector, progress = _trained(feed, list(feed.chunks()), options, arguments)
    assert progress.sensors is not None
    progress.sensors.counters = dict.fromkeys(progress.sensors.counters, math.nan)
    return detector, progress


def _resumed(path: Path, options: dict[str, Any]) -> tuple[AnomalyDetector, Progress]:
    """The flags that are given replace the saved ones."""
    state, progress = checkpoint.load(path)
    saved, progress.options = progress.options, progress.options | options
    detector = AnomalyDetector(len(state["origin"]), **progress.options)
    reason = "it was learnt with another --lags or --false-alarms; give the same, or train anew."
    if saved and detector.false_alarms != AnomalyDetector(1, **saved).false_alarms:
        raise FileError(path, reason)
    try:
        detector.load_state_dict(state)
    except RuntimeError as error:
        raise FileError(path, reason) from error
    return detector, progress


def _all_columns(feed: Feed, detector: AnomalyDetector) -> Sensors:
    """For a model that was saved without its columns' names."""
    if feed.width != detector.num_features:
        counts = f"{feed.width} columns, and the model {detector.num_features}"
        raise FileError(feed.path, f"it has {counts}; --drop or --keep the others.")
    return Sensors(feed.names or numbered(feed.width), list(range(feed.width)), feed.width, {})


def _first_rows(chunks: Iterator[Chunk], count: int, path: Path) -> list[Chunk]:
    """So many rows, and then what is left of the last chunk."""
    if count < LEAST_ROWS:
        raise ValueError(f"--train needs {LEAST_ROWS} rows, and better hundreds.")
    parts, lacking = [], count
    for chunk in chunks:
        parts.append(chunk.part(0, lacking))
        if len(chunk.numbers) >= lacking:
            return [*parts, chunk.part(lacking)]
        lacking -= len(chunk.numbers)
    raise FileError(path, f"it ended after {count - lacking:,} rows, and --train is {count:,}.")


def _after(chunks: Iterator[Chunk], count: int) -> Iterator[Chunk]:
    for chunk in chunks:
        yield chunk.part(count)
        count = max(count - len(chunk.numbers), 0)
