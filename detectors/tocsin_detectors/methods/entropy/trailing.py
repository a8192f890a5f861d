"""A moving mean that does not depend on how the stream is cut."""

import numpy as np

from tocsin_detectors.arrays import Floats


class Trailing:
    """The mean of the known values among the last `length` rows."""

    def __init__(self, length: int, columns: int) -> None:
        self._length = length
        self._before = np.full((length, columns), np.nan)

    def push(self, rows: Floats) -> tuple[Floats, Floats]:
        """The means and their counts, before these rows and then after each."""
        rows = np.vstack([self._before, rows])
        self._before = rows[-self._length :]
        known = ~np.isnan(rows)
        total, count = (self._sums(each) for each in (np.where(known, rows, 0), known * 1.0))
        return total / np.where(count, count, np.nan), count

    def _sums(self, rows: Floats) -> Floats:
        """The sum of each run of `length` rows, built from runs whose lengths are powers of two.

        A running sum would round differently for each way of cutting the stream.
        """
        total, first = np.zeros((len(rows) - self._length + 1, rows.shape[1])), 0
        for power in range(self._length.bit_length()):
            size = 1 << power
            if self._length & size:
                total += rows[first : first + len(total)]
                first += size
            rows = rows[:-size] + rows[size:]
        return total
