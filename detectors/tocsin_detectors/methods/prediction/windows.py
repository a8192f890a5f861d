"""Arithmetic along a stream, whose results do not depend on how the stream is cut."""

import numpy as np

from tocsin_detectors.arrays import Floats, windows_of


class Window:
    """A sliding window: for each row, the `count` rows that are `spacing` apart and end with it."""

    def __init__(self, count: int, spacing: int = 1) -> None:
        self._kept, self._spacing = (count - 1) * spacing, spacing
        self._tail: Floats | None = None

    def push(self, rows: Floats) -> Floats:
        """Each row's window along a new last axis, newest first, with NaN before the stream."""
        if self._tail is None:
            self._tail = np.full((self._kept, *rows.shape[1:]), np.nan)
        joined = np.concatenate([self._tail, rows])
        self._tail = joined[len(rows) :].copy()
        return windows_of(joined, self._kept + 1)[..., :: -self._spacing]


def dot(left: Floats, right: Floats) -> Floats:
    """The dot product over the last axis, summed in a fixed order.

    BLAS rounds differently for batches of different sizes, so scores would depend on the cuts.
    """
    total = left[..., 0] * right[..., 0]
    for index in range(1, left.shape[-1]):
        total += left[..., index] * right[..., index]
    return total


def middle_mean(windows: Floats) -> Floats:
    """The mean of the last axis without its highest and lowest quarter, so that no spike moves it.

    With values missing it shrinks towards zero, so that its variance does not grow. Without half
    of them it is NaN, since a spike would then pass for the mean.
    """
    size, ordered = windows.shape[-1], np.array(windows, order="C")
    ordered.sort()  # the missing come last
    middle = np.moveaxis(ordered, -1, 0)[size // 4 : size - size // 4]
    means = sum(middle[1:], middle[0]) / len(middle)
    if (holed := np.isnan(ordered[..., -1])).any():
        means[holed] = np.nan
        holed &= ~np.isnan(ordered[..., (size - 1) // 2])
        ordered, place = ordered[holed], np.arange(size)
        known = np.count_nonzero(~np.isnan(ordered), axis=-1)[:, None]
        inner = (place >= known // 4) & (place < known - known // 4)
        total = dot(np.where(inner, ordered, 0), np.ones(size))
        means[holed] = total / inner.sum(axis=-1) * np.sqrt(known[:, 0] / size)
    return np.asarray(means)
