"""The reconnect loop that every live transport shares, and the queue that it fills."""

import contextlib
import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Union

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.changes import Changes, latch_of

if TYPE_CHECKING:
    from tocsin_drivers.canbus.frames import Frames  # would import python-can

POLL_S = 0.25  # the longest that a link may wait for input
RETRY_S = 0.5  # between attempts to open a link: recovery is prompt, but does not spin
# After a failure, a link that brings nothing must stay open this long to count as working.
# Otherwise one that opens and then fails would be reported as recovered at every attempt.
PROVEN_S = 1.0
# The backlog is dropped when it passes either limit. Higher limits would ride out a longer stall of
# the engine, at the cost of memory and of later alarms.
MAX_QUEUED_BYTES = 192 * 2**20
MAX_QUEUED_ITEMS = 10_000
# A wide fibre may queue more bytes than that: this long a stretch, as int16. Loading its kernels
# and fitting its calibration each stall the engine for about a second.
_BACKLOG_S = 3


def most_queued_bytes(layout: Layout) -> int:
    return max(MAX_QUEUED_BYTES, round(_BACKLOG_S * 2 * layout.channels * layout.rate_hz))


@dataclass(frozen=True, slots=True)
class LinkChange:
    """A notice that a link has failed, or that it works."""

    error: str | None  # the cause of the failure, or None if the link works


# A CAN link also passes on its frames as they came, so that a capture can keep them.
Received = Union[Block, Changes, LinkChange, "Frames"]


class Link(Protocol):
    """A blocking transport with its decoder. It raises when the connection is lost."""

    def open(self) -> None: ...

    def read(self) -> Sequence[Received] | None:
        """Wait for input, and return the items that it completed, which may be an empty list.

        Returns None if no input came within `POLL_S`.
        """

    def flush(self) -> list[Block]:
        """Stop waiting for missing samples, and return the rows that were held back for them."""

    def close(self) -> None: ...


class Receiver:
    """Keeps a link open and queues its blocks for one other thread.

    The link runs in a thread of its own, so that it is still read while the detectors are busy.
    """

    def __init__(self, link: Link, counts: Counter[str], layout: Layout) -> None:
        self._link, self._most_bytes = link, most_queued_bytes(layout)
        # The link is flushed after this long without input. It is at least two sample periods, so
        # that the ordinary pause between a slow source's rows is not taken for a loss.
        self._idle_s = max(POLL_S, 2 / layout.rate_hz)
        self._counts = counts
        self._queue: deque[Received] = deque()
        self._queued_bytes = 0
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._ready = threading.Event()
        self._ended = False
        # The failure that was last reported. It is None while the link works.
        self._failure: str | None = None
        threading.Thread(target=self._run, name="receiver", daemon=True).start()

    def take(self, wait_s: float) -> list[Received] | None:
        """Return everything that has arrived, waiting up to `wait_s` for the first item.

        The list is empty if nothing came. None means that the receiver has stopped and its queue is
        empty.
        """
        self._ready.wait(wait_s)
        with self._lock:
            if not self._ended:
                self._ready.clear()
            elif not self._queue:
                return None
            items = list(self._queue)
            self._queue.clear()
            self._queued_bytes = 0
        return items

    def interrupt(self) -> None:
        """Make the present `take`, or else the next, return without waiting."""
        self._ready.set()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        """Open and read the link until stopped, opening it again after every failure."""
        while not self._stopping.is_set():
            try:
                self._link.open()
                if self._failure is None:
                    self._put(LinkChange(None))
                self._read()
            except Exception as error:  # adapters' libraries raise anything when unplugged
                self._flush()
                cause = str(error) or type(error).__name__
                if latch := latch_of(self._link):
                    latch.forget(cause)
                    self._put(*latch.release(time.time_ns()))
                if cause != self._failure:
                    self._failure = cause
                    self._counts["link_errors"] += 1
                    self._put(LinkChange(cause))
            finally:
                with contextlib.suppress(Exception):
                    self._link.close()
            self._stopping.wait(RETRY_S)
        self._flush()
        with self._lock:
            self._ended = True
            self._ready.set()

    def _read(self) -> None:
        """Queue what the open link gives, until it fails or the receiver is stopped."""
        idle_s, opened = 0.0, time.monotonic()
        while not self._stopping.is_set():
            items = self._link.read()
            idle_s = idle_s + POLL_S if items is None else 0.0
            if idle_s >= self._idle_s:
                items = self._link.flush()
            # Opening proves little: a SocketCAN interface that is down opens, and then fails.
            if self._failure is not None and (
                any(isinstance(item, Block | LinkChange) for item in items or ())
                or time.monotonic() - opened >= PROVEN_S
            ):
                self._failure = None
                self._put(LinkChange(None))
                if latch := latch_of(self._link):
                    latch.fault = None
            if latch := latch_of(self._link):  # before the rows, which hold the same readings
                self._put(*latch.release(time.time_ns()))
            self._put(*items or ())

    def _flush(self) -> None:
        # The decoder may be the very thing that failed, and the thread must go on.
        with contextlib.suppress(Exception):
            self._put(*self._link.flush())

    def _put(self, *items: Received) -> None:
        if not items:
            return
        with self._lock:
            if self._queued_bytes > self._most_bytes or len(self._queue) > MAX_QUEUED_ITEMS:
                self._drop_backlog()
            self._queue.extend(items)
            self._queued_bytes += sum(map(_size_of, items))
            self._ready.set()

    def _drop_backlog(self) -> None:
        # Everything is dropped at once, because a detector recovers from one long gap but is
        # blinded by many short ones. Only the link's latest state is kept.
        blocks = [item for item in self._queue if isinstance(item, Block)]
        self._counts["overrun_samples"] += sum(block.samples.size for block in blocks)
        batches = [
            item for item in self._queue if not isinstance(item, Block | Changes | LinkChange)
        ]
        if batches:
            self._counts["unrecorded_frames"] += sum(map(len, batches))
        if changes := sum(len(i.values) for i in self._queue if isinstance(i, Changes)):
            self._counts["overrun_samples"] += changes
        self._queue = deque([item for item in self._queue if isinstance(item, LinkChange)][-1:])
        self._queued_bytes = 0


def _size_of(item: Received) -> int:
    if isinstance(item, LinkChange):
        return 0
    if isinstance(item, Changes):
        return item.values.nbytes
    return item.samples.nbytes if isinstance(item, Block) else item.data.nbytes
