"""Gathering a stream into chunks, so that a calibration of any length takes bounded memory."""

import numpy as np

from tocsin_detectors.arrays import Floats, Indices


class ChunkBuffer:
    """Holds up to `capacity` rows, each with its number among all the rows that were learnt."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: Floats = np.empty((0, 0))
        self._rows = np.empty(0, np.int64)
        self._filled = 0

    def __len__(self) -> int:
        return self._filled

    @property
    def full(self) -> bool:
        return self._filled == self._capacity

    def fill(self, values: Floats, rows: Indices) -> tuple[Floats, Indices]:
        """Copy in as much as fits, and return the rest."""
        count = min(len(values), self._capacity - self._filled)
        place = slice(self._filled, self._filled + count)
        if place.stop > len(self._rows):
            self._grow(min(self._capacity, 2 * place.stop), values.shape[1])
        self._values[place], self._rows[place] = values[:count], rows[:count]
        self._filled = place.stop
        return values[count:], rows[count:]

    def take(self) -> tuple[Floats, Indices]:
        """Empty the buffer. What it held stays valid until the next `fill`."""
        held, self._filled = slice(self._filled), 0
        return self._values[held], self._rows[held]

    def _grow(self, size: int, columns: int) -> None:
        values, rows = np.empty((size, columns)), np.empty(size, np.int64)
        if held := self._filled:
            values[:held], rows[:held] = self._values[:held], self._rows[:held]
        self._values, self._rows = values, rows
