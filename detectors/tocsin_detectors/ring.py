"""The most recent rows of a stream."""

from collections import deque

import numpy as np

from tocsin_detectors.arrays import Floats, Samples


class Ring:
    """Holds the last `capacity` rows, NaN to begin with.

    Each row is stored twice, a capacity apart, so that any recent stretch is one plain view.
    """

    def __init__(self, capacity: int, channels: int) -> None:
        self.capacity = capacity
        self._rows = np.full((2 * capacity, channels), np.nan)
        self._next = 0

    def push(self, rows: Samples) -> None:
        rows = rows[-self.capacity :]
        start, stop, capacity = self._next, self._next + len(rows), self.capacity
        self._rows[start:stop] = rows
        self._rows[start + capacity : stop + capacity] = rows[: capacity - start]
        if stop > capacity:
            self._rows[: stop - capacity] = rows[capacity - start :]
        self._next = stop % capacity

    def last(self, count: int) -> Floats:
        """A view, good until the next push."""
        stop = self._next + self.capacity
        return self._rows[stop - count : stop]

    def clear(self) -> None:
        self._rows.fill(np.nan)


class RecentValues:
    """The last `memory` values of a stream or a few more, kept to prime a new scorer.

    They begin a multiple of `step` after the last gap, so that the scorer decides at the rows
    where one that had always run would.
    """

    def __init__(self, memory: int, step: int) -> None:
        self._most, self._step = memory + step, step
        self._parts: deque[Samples] = deque()
        self._held = self._since_gap = 0

    def push(self, values: Samples) -> None:
        self._since_gap += len(values)
        self._parts.append(values[-self._most :].copy())
        self._held += len(self._parts[-1])
        while self._held - len(self._parts[0]) >= self._most:
            self._held -= len(self._parts.popleft())

    def take(self) -> Samples | None:
        """Hand them over and forget them. None if there are none."""
        if not self._parts:
            return None
        values = np.concatenate(self._parts)[-self._most :]
        values = values[(len(values) - self._since_gap) % self._step :]
        self._parts.clear()
        self._held = 0
        return values

    def skip(self, count: int) -> None:
        """Count values that need not be kept, so that the beat of decisions is not lost."""
        self._since_gap += count

    def clear(self) -> None:
        self._parts.clear()
        self._held = self._since_gap = 0
