"""The reconnect loop that every live transport shares, and its bridge to asyncio."""

import asyncio
import contextlib
import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Union

from tocsin_drivers.block import Block

if TYPE_CHECKING:
    from tocsin_drivers.canbus.frames import Frames  # would import python-can

POLL_S = 0.25  # the longest that a link may wait for input
RETRY_S = 0.5
PROVEN_S = 1.0  # after a failure, a link that brings nothing must last this long to count as open
MAX_QUEUED_BYTES = 192 * 2**20
MAX_QUEUED_ITEMS = 10_000


@dataclass(frozen=True, slots=True)
class LinkChange:
    error: str | None  # None: the link works


# A CAN link also passes on its frames as they came, so that a capture can keep them.
Received = Union[Block, LinkChange, "Frames"]


class Link(Protocol):
    """A blocking transport with its decoder. It raises when the connection is lost."""

    def open(self) -> None: ...

    def read(self) -> Sequence[Received] | None:
        """What new input completed or revealed, or None after `POLL_S` without input."""

    def flush(self) -> list[Block]:
        """Give up waiting for what is still missing."""

    def close(self) -> None: ...


class Receiver:
    """Keeps a link open and hands its blocks to the event loop.

    The link runs in a thread of its own: most python-can interfaces can only block, and a fibre
    sends more datagrams than an event loop should have to wake for.
    """

    def __init__(self, link: Link, counts: Counter[str], rate_hz: float) -> None:
        self._link = link
        self._idle_s = max(POLL_S, 2 / rate_hz)  # a pause within a slow row is no loss
        self._counts = counts
        self._queue: deque[Received] = deque()
        self._queued_bytes = 0
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._ready = asyncio.Event()
        self._ended = False
        self._failure: str | None = None  # as last reported, until the link works again
        self._loop = asyncio.get_running_loop()
        threading.Thread(target=self._run, name="receiver", daemon=True).start()

    async def take(self, wait_s: float) -> list[Received] | None:
        """All that has arrived; nothing after `wait_s`; None once stopped and drained."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while not self._queue and not self._ended:
                    self._ready.clear()
                    await self._ready.wait()
        with self._lock:
            if self._ended and not self._queue:
                return None
            items = list(self._queue)
            self._queue.clear()
            self._queued_bytes = 0
        return items

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._link.open()
                if self._failure is None:
                    self._put(LinkChange(None))
                self._read()
            except Exception as error:  # adapters' libraries raise anything when unplugged
                self._flush()
                cause = str(error) or type(error).__name__
                if cause != self._failure:
                    self._failure = cause
                    self._counts["link_errors"] += 1
                    self._put(LinkChange(cause))
            finally:
                with contextlib.suppress(Exception):
                    self._link.close()
            self._stopping.wait(RETRY_S)
        self._flush()
        self._ended = True
        self._wake()

    def _read(self) -> None:
        idle_s, opened = 0.0, time.monotonic()
        while not self._stopping.is_set():
            items = self._link.read()
            idle_s = idle_s + POLL_S if items is None else 0.0
            if idle_s >= self._idle_s:
                items = self._link.flush()
            # Opening proves little: a SocketCAN interface that is down opens, and then fails.
            useful = any(isinstance(item, Block | LinkChange) for item in items or ())
            if self._failure is not None and (useful or time.monotonic() - opened >= PROVEN_S):
                self._failure = None
                self._put(LinkChange(None))
            self._put(*items or ())

    def _flush(self) -> None:
        with contextlib.suppress(Exception):  # it may be what failed, and the thread must go on
            self._put(*self._link.flush())

    def _put(self, *items: Received) -> None:
        if not items:
            return
        with self._lock:
            if self._queued_bytes > MAX_QUEUED_BYTES or len(self._queue) > MAX_QUEUED_ITEMS:
                self._drop_backlog()
            self._queue.extend(items)
            self._queued_bytes += sum(i.samples.nbytes for i in items if isinstance(i, Block))
        self._wake()

    def _drop_backlog(self) -> None:
        # All at once: a detector recovers from one long gap, but is blinded by many short ones.
        blocks = [item for item in self._queue if isinstance(item, Block)]
        self._counts["overrun_samples"] += sum(block.samples.size for block in blocks)
        batches = [item for item in self._queue if not isinstance(item, Block | LinkChange)]
        if batches:
            self._counts["unrecorded_frames"] += sum(map(len, batches))
        self._queue = deque([item for item in self._queue if isinstance(item, LinkChange)][-1:])
        self._queued_bytes = 0

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._ready.set)
