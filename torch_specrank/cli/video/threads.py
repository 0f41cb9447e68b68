"""Reading ahead of the detector and writing behind it, each on a thread with a short queue."""

import queue
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

Item = TypeVar("Item")

_POLL = 0.02  # seconds between looks at a request to stop
_QUICK_TURN = 5e-5  # seconds
_LAST_READ = 1.0  # seconds to wait for a reader that may hang on a silent stream


@contextmanager
def stop_requests(shared: threading.Event | None = None) -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only set the event, so that the model and all files can end together."""
    asked = shared or threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, lambda *_: asked.set()) for number in numbers}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def quick_turns() -> Iterator[None]:
    """Beside pure Python, such as an import, a decoder would wait 5 ms after each of its calls."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_QUICK_TURN)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)


class Ahead(Generic[Item]):
    """Takes up to ``depth`` of ``items`` before they are asked for. Close it when done."""

    def __init__(self, items: Iterable[Item], depth: int = 16) -> None:
        self._queue: queue.Queue[Item] = queue.Queue(depth)
        self._closed, self._error = threading.Event(), list[Exception]()
        self._peeked = list[Item]()
        self._thread = threading.Thread(target=self._fill, args=[items], daemon=True)
        self._thread.start()

    def peek(self, stop: threading.Event | None = None) -> Item:
        """Wait for the first item, which will still come in the first batch."""
        self._peeked = next(self.batches(1, stop or threading.Event(), promptly=True), [])
        if not self._peeked:
            raise KeyboardInterrupt("interrupted.")
        return self._peeked[0]

    def __iter__(self) -> Iterator[Item]:
        return (batch[0] for batch in self.batches(1, threading.Event(), promptly=True))

    def batches(self, size: int, stop: threading.Event, promptly: bool) -> Iterator[list[Item]]:
        """Lists of ``size``, or ``promptly`` of what has come. An error follows all before it."""
        batch, self._peeked = self._peeked, []
        while not stop.is_set() and (self._thread.is_alive() or not self._queue.empty()):
            if len(batch) == size or (batch and promptly and self._queue.empty()):
                yield batch
                batch = []
            with suppress(queue.Empty):
                batch.append(self._queue.get(timeout=_POLL))
        if batch:
            yield batch
        if self._error and not stop.is_set():
            raise self._error[0]

    def close(self) -> None:
        self._closed.set()
        with suppress(queue.Empty):
            self._queue.get_nowait()
        self._thread.join(_LAST_READ)

    def _fill(self, items: Iterable[Item]) -> None:
        try:
            for item in items:
                self._queue.put(item)
                if self._closed.is_set():
                    return
        except Exception as error:
            self._error.append(error)


class Behind:
    """Runs jobs in order, while up to ``depth`` wait. Close it to finish them."""

    def __init__(self, depth: int) -> None:
        self._pool, self._depth = ThreadPoolExecutor(1), depth
        self._pending: deque[Future[None]] = deque()

    def submit(self, job: Callable[[], None]) -> None:
        self._pending.append(self._pool.submit(job))
        self._wait(self._depth)

    def close(self) -> None:
        with self._pool:
            self._wait(0)

    def _wait(self, left: int) -> None:
        while self._pending and (len(self._pending) > left or self._pending[0].done()):
            self._pending.popleft().result()
