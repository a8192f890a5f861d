"""A preallocated ring of rows."""

import numpy as np

from tocsin_detectors.base import Floats, Samples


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
