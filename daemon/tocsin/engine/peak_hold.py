"""The peaks of a stream over time, in a fixed amount of memory."""

import itertools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Indices

_EPOCHS = itertools.count()


class PeakHoldBuffer:
    """The largest value in each bin of time, so that a brief event is never averaged away.

    When its bins are used up it forgets the oldest. With `whole` it doubles their width instead,
    so as to keep the whole recording. One thread may read it while another adds to it.
    """

    def __init__(self, bins: int, bin_ns: int, columns: int, dtype: type, whole: bool) -> None:
        self.bin_ns, self.columns, self._whole = bin_ns, columns, whole
        self._empty = 0 if dtype is np.uint8 else np.nan
        self._rows: NDArray[Any] = np.full((bins, columns), self._empty, dtype)
        self._first, self._end = 0, 0
        self._lock = threading.Lock()
        self.epoch = next(_EPOCHS)  # changes when what was read earlier no longer holds

    def __len__(self) -> int:
        return len(self._rows)

    def add_rows(self, times_ns: Indices, rows: NDArray[Any]) -> None:
        """Add many rows at once. Their times must be in order."""
        starts = np.flatnonzero(np.diff(times_ns // self.bin_ns, prepend=-1))
        peaks = rows if len(starts) == len(rows) else np.fmax.reduceat(rows, starts)
        for time_ns, values in zip(times_ns[starts].tolist(), peaks, strict=True):
            self.add(time_ns, values)

    def add(self, time_ns: int, values: NDArray[Any]) -> None:
        with self._lock:
            if not self._first <= time_ns // self.bin_ns < self._end:
                self._extend_to(time_ns)
            row = self._rows[time_ns // self.bin_ns % len(self._rows)]
            np.fmax(row, values, out=row)

    def read(self, since: int = 0, columns: slice = slice(None)) -> tuple[int, NDArray[Any]]:
        """Copy the rows from bin number `since` on, and return the first one's number with them.

        The newest bin is always included, since it may have grown since it was last read.
        """
        with self._lock:
            first = max(self._first, min(since, self._end - 1))
            return first, self._rows[:, columns][np.arange(first, self._end) % len(self._rows)]

    def _extend_to(self, time_ns: int) -> None:
        """Make room for this time. Unless `whole`, a time before the first bin starts afresh."""
        size = len(self._rows)
        if self._first == self._end or (not self._whole and time_ns // self.bin_ns < self._first):
            self._rows.fill(self._empty)
            self._first = self._end = time_ns // self.bin_ns
            self.epoch = next(_EPOCHS)
        while (
            self._whole
            and max(self._end, time_ns // self.bin_ns + 1)
            - min(self._first, time_ns // self.bin_ns)
            > size
        ):
            bins = np.arange(self._first, self._end)
            rows = self._rows[bins % size]
            self._rows.fill(self._empty)
            for parity in (0, 1):
                places = bins[parity::2] // 2 % size
                self._rows[places] = np.fmax(self._rows[places], rows[parity::2])
            self.bin_ns, self._first, self._end = (
                2 * self.bin_ns,
                self._first // 2,
                (self._end + 1) // 2,
            )
        place = time_ns // self.bin_ns
        self._rows[np.arange(max(self._end, place + 1 - size), place + 1) % size] = self._empty
        self._end = max(self._end, place + 1)
        self._first = max(min(self._first, place), self._end - size)
