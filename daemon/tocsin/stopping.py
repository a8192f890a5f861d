"""Ending asynchronous work: on a signal, or when other work ends."""

import asyncio
import os
import signal
import threading
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager


@contextmanager
def signals_while_starting() -> Iterator[threading.Event]:
    """Handle signals until the event loop can.

    SIGTERM exits at once, as nothing is open yet. SIGHUP sets the event, so the reload can be done
    once the daemon runs.
    """
    hangup = threading.Event()
    before = {
        signal.SIGHUP: signal.signal(signal.SIGHUP, lambda *_: hangup.set()),
        signal.SIGTERM: signal.signal(signal.SIGTERM, lambda *_: os._exit(0)),
    }
    try:
        yield hangup
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def stop_on_signals() -> asyncio.Event:
    """An event that SIGINT or SIGTERM sets. It must be called in the running event loop."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def wait_for_any(*waits: Awaitable[object], timeout_s: float | None = None) -> None:
    """Wait until the first finishes or the time is up, and cancel the rest.

    If the one that finished raised an error, that is raised here.
    """
    tasks = [asyncio.ensure_future(wait) for wait in waits]
    try:
        done, _ = await asyncio.wait(tasks, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)
