"""Writing captures from a thread, so that detection never waits for the disk."""

import contextlib
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tocsin.captures.quota import CaptureQuota, require_room
from tocsin.faults import ActiveFaults, cause
from tocsin.state.files import make_folder, sync_folder
from tocsin_drivers.block import Block
from tocsin_drivers.capture.messages import Item, Preface, size_of
from tocsin_drivers.capture.writer import CaptureWriter

MOST_QUEUED_BYTES = 384 * 2**20  # past this a capture gets gaps, rather than exhaust the memory
_SYNC_S = 0.5  # between syncs to the disk, and so about what a power failure can lose
_WAKE_BYTES = 2**20  # less than this waits for the thread's next turn, to be written in a batch
_OVERHEAD_BYTES = 8192  # allowed for the start of a file, besides its attachments
_RETRY_S = 10.0  # after a failure to write, so that a bad disk is not tried again at once


@dataclass(frozen=True, slots=True)
class Limit:
    """The length in seconds, and the size in bytes, at which a file is ended."""

    seconds: float = math.inf
    size: float = math.inf


class Recorder:
    """Writes queued inputs from its own thread, filling the `files` one after another.

    Once they are used up, it records no more.
    """

    def __init__(
        self,
        files: Iterator[tuple[Path, Preface]],
        limit: Limit,
        quota: CaptureQuota,
        faults: ActiveFaults,
    ) -> None:
        self._files, self._limit, self._quota, self._faults = files, limit, quota, faults
        self._next = next(files)  # now, so that its preface is of this moment
        self._queue: deque[tuple[str, Item, Counter[str]] | None] = deque()  # None: a new file
        self._queued_bytes = 0
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def put(self, source: str, item: Item, counts: Counter[str]) -> None:
        """Queue an input without waiting. Samples that cannot be kept are added to `counts`."""
        with self._lock:
            if self._queued_bytes > MOST_QUEUED_BYTES or not self._thread.is_alive():
                counts["unrecorded_samples"] += item.samples.size if isinstance(item, Block) else 0
                if self._thread.is_alive():
                    self._faults.report("captures", "the disk is too slow: a capture has gaps")
                return
            self._queue.append((source, item, counts))
            self._queued_bytes += size_of(item)
        if self._queued_bytes > _WAKE_BYTES:
            self._wake.set()

    def rotate(self) -> None:
        """Begin a new file, after what is already queued."""
        self._queue.append(None)

    def close(self) -> None:
        """Ask the thread to finish, without waiting. What is queued is still written."""
        self._closing = True
        self._wake.set()

    def wait(self, seconds: float | None) -> bool:
        """Wait up to `seconds` for the thread, and return whether it has finished."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _run(self) -> None:
        following: tuple[Path, Preface] | None = self._next
        while following:
            path, preface = following
            try:
                self._record(path, preface)
            except OSError as error:
                self._faults.report(
                    "captures", f"cannot write captures in {path.parent}: {cause(error)}"
                )
                if not self._closing and (following := next(self._files, None)):
                    self._discard(_RETRY_S)
                    continue
                following = None
            else:
                following = None if self._closing and not self._queue else next(self._files, None)
        self._discard(0)

    def _record(self, path: Path, preface: Preface) -> None:
        """Write one file from start to end. Raises `OSError` if the disk or quota refuses it."""
        make_folder(path.parent)
        self._quota.begin(path)
        try:
            require_room(path.parent)
            attached = sum(map(len, preface.attachments.values()))
            if not self._quota.allow(path, attached + _OVERHEAD_BYTES):
                raise OSError("the quota is too small")
            writer = CaptureWriter(path, preface)
            try:
                sync_folder(path.parent)
                self._faults.clear("captures")
                self._fill(path, writer)
                writer.close()
            except OSError:
                with contextlib.suppress(OSError):
                    writer.abandon()
                raise
        finally:
            self._quota.finish(path)

    def _fill(self, path: Path, writer: CaptureWriter) -> None:
        """Write from the queue until the file is full, or is to be rotated or closed."""
        began = synced = time.monotonic()
        empty = True
        while self._queue or not self._closing:
            if not self._queue:
                self._wake.wait(_SYNC_S / 2)
                self._wake.clear()
            elif (entry := self._queue[0]) is None:
                self._queue.popleft()
                return
            else:
                size = writer.size + size_of(entry[1])
                full = size > self._limit.size or time.monotonic() - began > self._limit.seconds
                if (full and not empty) or not self._quota.allow(path, size):
                    if empty:
                        raise OSError("the quota is too small")
                    return
                writer.write(*entry[:2])
                self._pop()
                empty = False
            if time.monotonic() - synced >= _SYNC_S:
                synced = time.monotonic()
                writer.sync()
                require_room(path.parent)

    def _pop(self) -> tuple[str, Item, Counter[str]] | None:
        with self._lock:
            entry = self._queue.popleft()
            self._queued_bytes -= size_of(entry[1]) if entry else 0
        return entry

    def _discard(self, seconds: float) -> None:
        """Drop inputs for this long, counting them as unrecorded. With 0, empty the queue."""
        until = time.monotonic() + seconds
        while self._queue or (time.monotonic() < until and not self._closing):
            if not self._queue:
                self._wake.wait(_SYNC_S)
                self._wake.clear()
            elif (entry := self._pop()) and isinstance(entry[1], Block):
                entry[2]["unrecorded_samples"] += entry[1].samples.size
            if seconds and time.monotonic() > until:
                return
