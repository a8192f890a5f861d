"""Sharing compiled work, which needs no interpreter lock, among the processor's cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Generic, TypeVar

import numba

Result = TypeVar("Result")

_MOST = 8  # beyond this, the work that cannot be shared sets the pace


def cores() -> int:
    """Those that the process may run on, unless `NUMBA_NUM_THREADS` gives another number."""
    return min(int(numba.config.NUMBA_NUM_THREADS), _MOST)


class SharedWork(Generic[Result]):
    """Tasks that other cores begin at once, while the caller does something else."""

    def __init__(self, tasks: Sequence[Callable[[], Result]], pool: Executor | None) -> None:
        """Without a pool, all of them are left for `results`."""
        self._tasks = tasks
        self._futures = [pool.submit(task) if pool else None for task in tasks]

    def results(self) -> list[Result]:
        """The caller does whatever nobody has begun, so that its own core is never idle."""
        own = {
            index: self._tasks[index]()
            for index, future in reversed(list(enumerate(self._futures)))
            if future is None or future.cancel()
        }
        return [
            future.result() if future and index not in own else own[index]
            for index, future in enumerate(self._futures)
        ]
