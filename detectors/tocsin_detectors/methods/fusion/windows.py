"""Windows of samples, with small gaps filled in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats, Indices, Mask, any_of
from tocsin_detectors.health.fast import unbridgeable
from tocsin_detectors.ring import Ring

_BATCH_VALUES = 2**18  # small enough to stay in the processor's cache
_LEAST_BATCH = 16  # windows, or many sensors' large covariance would be read for every few


def cut(rows: Floats, starts: NDArray[np.intp], length: int) -> tuple[Floats, Mask]:
    """Windows as `[window, sensor, time]`, and which are usable. The others hold zeros."""
    windows: Floats = sliding_window_view(rows, length, axis=0)[starts]
    return windows, _mend(windows)


def _mend(windows: Floats) -> Mask:
    """Fill small gaps in place, and put zeros in the other windows. Returns which are usable."""
    usable = np.ones(windows.shape[:2], bool)
    holed = np.isnan(windows.sum(axis=2))
    if holed.any():
        gappy = windows[holed]
        lost = unbridgeable(np.isnan(gappy))
        gappy[lost] = 0
        windows[holed] = _bridge(gappy)
        usable[holed] = ~lost
    return usable


def _bridge(windows: Floats) -> Floats:
    """Fill gaps in place: with a straight line, or with the nearest sample at a window's end."""
    missing = np.isnan(windows)
    window, place = missing.nonzero()
    before, after, last = place.copy(), place.copy(), windows.shape[1] - 1
    while (move := (before > 0) & missing[window, before]).any():
        before -= move
    while (move := (after < last) & missing[window, after]).any():
        after += move
    left, right = windows[window, before], windows[window, after]
    line = left + (right - left) * (place - before) / np.maximum(after - before, 1)
    windows[window, place] = np.where(np.isnan(line), np.fmax(left, right), line)
    return windows


def _windows_along(rows: Floats, length: int) -> Floats:
    """NumPy's `sliding_window_view` along contiguous rows, without its slow checks."""
    shape = (len(rows), rows.shape[1] - length + 1, length)
    return np.ndarray(shape, rows.dtype, rows, 0, (rows.strides[0], rows.itemsize, rows.itemsize))


def batch_size(sensors: int, length: int) -> int:
    """How many windows to work on at once, so that they stay in the processor's cache."""
    return max(_LEAST_BATCH, _BATCH_VALUES // (sensors * length))


def cut_in_batches(
    rows: Floats, starts: NDArray[np.intp], length: int
) -> Iterator[tuple[Floats, Mask]]:
    size = batch_size(rows.shape[1], length)
    for first in range(0, len(starts), size):
        yield cut(rows, starts[first : first + size], length)


class Batch(NamedTuple):
    """Consecutive windows of a stream, as `cut` gives them, with where each one ends."""

    ends: Indices  # the rows that end each window
    windows: Floats
    usable: Mask
    given: Floats  # the windows before their gaps were filled


class WindowStream:
    """A window of the last `length` rows, every `step` rows."""

    def __init__(self, sensors: int, length: int, step: int) -> None:
        self._length, self._step = length, step
        self._piece = step * batch_size(sensors, length)
        self._ring = Ring(length + self._piece, sensors)
        self._due = length  # rows until the next window

    def push(self, rows: Floats) -> Iterator[Batch]:
        for first in range(0, len(rows), self._piece):
            piece = rows[first : first + self._piece]
            self._ring.push(piece)
            if self._due > len(piece):
                self._due -= len(piece)
                continue
            ends = np.arange(self._due - 1, len(piece), self._step)
            self._due = int(ends[-1]) + 1 + self._step - len(piece)
            # With each sensor's samples side by side, a window is copied in one piece.
            recent = np.ascontiguousarray(self._ring.last(len(piece) + self._length - 1).T)
            given = _windows_along(recent, self._length)[:, ends[0] :: self._step]
            windows, given = given.copy().transpose(1, 0, 2), given.transpose(1, 0, 2)
            whole = not any_of(np.isnan(recent))
            usable = np.ones(windows.shape[:2], bool) if whole else _mend(windows)
            yield Batch(first + ends, windows, usable, given)

    def gap(self) -> None:
        """Wait for a whole window of new rows, so that no window spans the gap."""
        self._due = self._length
