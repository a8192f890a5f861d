"""Sharing compiled work, which needs no interpreter lock, among the processor's cores."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

import numba

Result = TypeVar("Result")

_MOST = 8  # beyond this, the work that cannot be shared sets the pace


def cores() -> int:
    """Those that the process may run on, unless `NUMBA_NUM_THREADS` gives another number."""
    return min(int(numba.config.NUMBA_NUM_THREADS), _MOST)


class Lanes(Generic[Result]):
    """Work in lanes. Those run side by side, but each does its own tasks in order."""

    def __init__(self, count: int) -> None:
        self._queues = [deque[tuple[Callable[[], Result], Future[Result]]]() for _ in range(count)]
        self._locks = [threading.Lock() for _ in range(count)]
        self._pool = ThreadPoolExecutor(cores() - 1, "filter")

    def begin(self, tasks: Sequence[Callable[[], Result]], *, share: bool) -> list[Future[Result]]:
        """One task for each lane. With `share` the other cores begin at once."""
        futures = [Future[Result]() for _ in tasks]
        for lane, (task, future) in enumerate(zip(tasks, futures, strict=True)):
            self._queues[lane].append((task, future))
            if share:
                self._pool.submit(self._advance, lane, future, True)
        return futures

    def finish(self, futures: Sequence[Future[Result]]) -> list[Result]:
        """The caller first does whatever nobody has begun, so that its own core is not idle."""
        for wait in (False, True):
            for lane in reversed(range(len(futures))):
                self._advance(lane, futures[lane], wait)
        return [future.result() for future in futures]

    def _advance(self, lane: int, until: Future[Result], wait: bool) -> None:
        while not until.done() and self._locks[lane].acquire(wait):
            try:
                if not until.done():
                    _run(*self._queues[lane].popleft())
            finally:
                self._locks[lane].release()


def _run(task: Callable[[], Result], future: Future[Result]) -> None:
    try:
        future.set_result(task())
    except BaseException as error:
        future.set_exception(error)
        raise
