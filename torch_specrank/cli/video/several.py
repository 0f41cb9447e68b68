"""Several sources side by side, each into a folder of its own. One's failure stops no other."""

import csv
import io
import os
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from ...io.video.addresses import without_secrets
from ..outputs import check_outputs, output_paths, replacing
from .earlier import read_table
from .threads import stop_requests

_MOST_RECORDINGS = 4  # at once; more would only wait for the interpreter's lock
_DONE = "done"
#: Takes a source's own arguments, its name and the request to stop.
Job = Callable[[Namespace, str, threading.Event], None]


def run_all(
    sources: dict[str, str], arguments: Namespace, job: Job, notify: Callable[[str], None]
) -> None:
    out, listing = arguments.out, arguments.out / "sources.csv"
    if arguments.truth or arguments.resume not in (None, True, out):
        raise ValueError(
            "--truth and a model after --resume are for one source; with several, "
            "a bare --resume goes on in the folder."
        )
    statuses = {row["name"]: row for row in read_table(listing)} if arguments.resume else {}
    folders = [path for name in sources for path in output_paths(out / name, arguments.write)]
    inputs = [Path(text) for text in sources.values() if _is_recording(text)]
    check_outputs(
        [listing, out / "events.csv", *folders],
        arguments.overwrite or bool(arguments.resume),
        inputs,
    )
    failed, lock = list[str](), threading.Lock()

    def run(name: str, stop: threading.Event) -> None:
        text, status = sources[name], _DONE
        # A recording that was cut short starts again, or its first events would be there twice.
        is_redone = bool(arguments.resume) and _is_recording(text)
        own = {"input": text, "out": out / name, "resume": bool(arguments.resume) or None}
        own |= {"resume": None, "overwrite": True} if is_redone else {}
        if stop.is_set():
            return
        try:
            job(Namespace(**vars(arguments) | own), name, stop)
        except KeyboardInterrupt:
            status = "interrupted"
        except Exception as error:
            failed.append(name)
            notify(f"{name}: {(status := str(error) or repr(error))}")
        with lock:
            statuses[name] = {"name": name, "source": without_secrets(text), "status": status}
            _write_table(listing, list(statuses.values()))

    def is_due(name: str) -> bool:
        row = statuses.get(name, {})
        is_done = row.get("status") == _DONE and row["source"] == without_secrets(sources[name])
        return not (is_done and _is_recording(sources[name]))

    due = list(filter(is_due, sources))
    from .scan import torch_threads  # which loads torch, once for all

    with (
        stop_requests() as stop,
        torch_threads(1),
        ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_RECORDINGS)) as in_turn,
        ThreadPoolExecutor(len(sources)) as at_once,
    ):
        runs = [
            (in_turn if _is_recording(sources[n]) else at_once).submit(run, n, stop) for n in due
        ]
        while wait(runs, 0.2).not_done:  # on Windows, an endless wait would miss Ctrl-C
            pass
    for finished in runs:
        finished.result()
    if "events" in arguments.write:
        _write_table(out / "events.csv", list(_all_events(out, list(sources | statuses))))
    skipped = f"; {len(sources) - len(due)} were done before" * (len(due) < len(sources))
    print(f"{len(due) - len(failed)} of {len(due)} sources ran{skipped}. Wrote {out}")
    if stop.is_set():
        raise KeyboardInterrupt("interrupted; add --resume to go on.")
    if failed:
        raise ValueError(f"{len(failed)} of {len(due)} sources failed: {', '.join(failed)}.")


def _is_recording(text: str) -> bool:
    return os.path.isfile(text) or os.path.isdir(text)


def _all_events(out: Path, names: list[str]) -> Iterator[dict[str, str]]:
    for name in names:
        yield from ({"source": name} | row for row in read_table(out / name / "events.csv"))


def _write_table(path: Path, rows: list[dict[str, str]]) -> None:
    columns = list({column: None for row in rows for column in row}) or ["source"]
    table = csv.DictWriter(text := io.StringIO(), columns, lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())
