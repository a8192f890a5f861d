"""Sharing compiled work, which needs no interpreter lock, among the processor's cores.

Only filtering is shared. Starting, learning and scoring stay on one core, so most of the gain comes
from the second. A live source that keeps up hands over too few samples at a time to share.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numba

_MOST = 8  # beyond this, the work that cannot be shared sets the pace


def cores() -> int:
    """Those that the process may run on, unless `NUMBA_NUM_THREADS` gives another number."""
    return min(int(numba.config.NUMBA_NUM_THREADS), _MOST)


@dataclass(slots=True, eq=False)
class Task:
    """One lane's part of some work."""

    lane: int
    work: Callable[[], None]
    done: bool = False
    error: Exception | None = None


class Lanes:
    """Work in lanes. Those run side by side, but each does its own tasks in order.

    A free thread takes the oldest task whose lane is free, so none waits while there is work.
    """

    def __init__(self, count: int) -> None:
        self._changed = threading.Condition()  # it also guards the next three
        self._waiting: list[Task] = []
        self._busy: set[int] = set()
        self._idle_helpers = count - 1
        self._pool = ThreadPoolExecutor(count, "filter")  # which starts threads only when needed

    def begin(self, works: Sequence[Callable[[], None]], *, share: bool) -> list[Task]:
        """One task for each lane. With `share` the other cores begin at once."""
        tasks = [Task(lane, work) for lane, work in enumerate(works)]
        with self._changed:
            self._waiting += tasks
            while share and self._idle_helpers:
                self._idle_helpers -= 1
                self._pool.submit(self._help)
        return tasks

    def finish(self, tasks: Sequence[Task]) -> None:
        """Work until these tasks are done. Raises whatever one of them raised."""
        with self._changed:
            while not all(task.done for task in tasks):
                if not self._do_one():
                    self._changed.wait()
        for task in tasks:
            if task.error:
                raise task.error

    def _help(self) -> None:
        with self._changed:
            while self._do_one():
                pass
            self._idle_helpers += 1

    def _do_one(self) -> bool:
        """Returns whether a task was free. The caller holds the lock, which is let go meanwhile."""
        task = next((each for each in self._waiting if each.lane not in self._busy), None)
        if task is None:
            return False
        self._waiting.remove(task)
        self._busy.add(task.lane)
        self._changed.release()
        try:
            task.work()
        except Exception as error:
            task.error = error
        finally:
            self._changed.acquire()
            task.done = True
            self._busy.remove(task.lane)
            self._changed.notify()
        return True
