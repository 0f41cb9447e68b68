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
from ...io.writing import replacing
from ..outputs import check_outputs, output_paths
from .earlier import read_table
from .sources import free_name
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
    adds = bool(arguments.resume) and not arguments.overwrite
    statuses = {row["name"]: row for row in read_table(listing)} if adds else {}
    sources = _under_earlier_names(sources, statuses)
    folders = [path for name in sources for path in output_paths(out / name, arguments.write)]
    recordings = {name: Path(text) for name, text in sources.items() if _is_recording(text)}
    check_outputs(
        [listing, out / "events.csv", *folders], arguments.overwrite or adds, recordings.values()
    )
    due = [n for n in sources if n not in recordings or statuses.get(n, {}).get("status") != _DONE]
    failed, done, lock = list[str](), list[str](), threading.Lock()

    def note(name: str, status: str) -> None:
        with lock:
            statuses[name] = {"name": name, **_identity(sources[name]), "status": status}
            _write_table(listing, list(statuses.values()))

    def run(name: str, stop: threading.Event) -> None:
        own = {"input": sources[name], "out": out / name, "resume": bool(arguments.resume) or None}
        if arguments.resume and name in recordings:  # anew, or its first events would come twice
            own |= {"resume": None, "overwrite": True}
        try:
            if not stop.is_set():
                job(Namespace(**vars(arguments) | own), name, stop)
                done.append(name)
                note(name, _DONE)
        except KeyboardInterrupt:
            note(name, "interrupted")
        except Exception as error:
            failed.append(name)
            notify(f"{name}: {str(error) or repr(error)}")
            note(name, str(error) or repr(error))

    from .scan import torch_threads  # which loads torch, once for all

    with (
        stop_requests() as stop,
        torch_threads(1),
        ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_RECORDINGS)) as in_turn,
        ThreadPoolExecutor(len(sources)) as at_once,
    ):
        runs = [(in_turn if n in recordings else at_once).submit(run, n, stop) for n in due]
        while wait(runs, 0.2).not_done:  # on Windows, an endless wait would miss Ctrl-C
            pass
    for finished in runs:
        finished.result()
    if "events" in arguments.write:
        _write_table(out / "events.csv", list(_all_events(out, list(sources | statuses))))
    skipped = f"; {len(sources) - len(due)} were done before" * (len(due) < len(sources))
    print(f"{len(done)} of {len(due)} sources ran to their end{skipped}. Wrote {out}")
    if stop.is_set():
        raise KeyboardInterrupt("interrupted; add --resume to go on.")
    if failed:
        raise ValueError(f"{len(failed)} of {len(due)} sources failed: {', '.join(failed)}.")


def _is_recording(text: str) -> bool:
    return os.path.isfile(text) or os.path.isdir(text)


def _identity(text: str) -> dict[str, str]:
    size = str(os.path.getsize(text)) if os.path.isfile(text) else ""
    return {"source": without_secrets(text), "bytes": size}


def _under_earlier_names(
    sources: dict[str, str], earlier: dict[str, dict[str, str]]
) -> dict[str, str]:
    """A file keeps its folder. A new one of an old name, as on a wiped card, gets another."""
    done = {
        (row["source"], row["bytes"]): name
        for name, row in earlier.items()
        if row["status"] == _DONE and row["bytes"]
    }
    named = dict[str, str]()
    for name, text in sources.items():
        if (source := _identity(text))["bytes"]:
            name = done.get((source["source"], source["bytes"])) or (
                free_name(name, [*earlier, *sources, *named]) if name in done.values() else name
            )
        named[free_name(name, named)] = text
    return named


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
