"""The daemon's standard output."""

import queue
import threading
from collections.abc import Callable

from tocsin.events import Event
from tocsin_drivers.logs import log

_MOST_WAITING = 10_000  # events; past this they are dropped, so that memory stays bounded


class BackgroundPrinter:
    """Prints from a thread, so that a reader who stalls cannot hold up detection."""

    def __init__(self, show: Callable[[Event], None], on_closed: Callable[[], object]) -> None:
        self._show, self._on_closed = show, on_closed
        self._queue: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        self._dropped = 0
        self._thread = threading.Thread(target=self._run, name="printer", daemon=True)
        self._thread.start()

    def __call__(self, event: Event) -> None:
        if self._queue.qsize() < _MOST_WAITING:
            self._queue.put(event)
        else:
            self._drop("standard output is not being read")

    def _drop(self, why: str) -> None:
        """Count a lost event. The first and then every thousandth is logged, to spare the log."""
        self._dropped += 1
        if self._dropped % 1000 == 1:
            log.error(why, dropped_events=self._dropped)

    def close(self) -> bool:
        """Wait up to a second for the queue, and return whether everything was printed."""
        self._queue.put(None)
        self._thread.join(1)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while (event := self._queue.get()) is not None:
            try:
                self._show(event)
            except BrokenPipeError:
                self._on_closed()
            except OSError as error:  # a full disk must not end detection
                self._drop(f"cannot write to standard output: {error.strerror}")
