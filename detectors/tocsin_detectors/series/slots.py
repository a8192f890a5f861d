"""Three weeks of each channel's past, in slots of the site's wall clock."""

from itertools import pairwise

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, changed_rows
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.level import quantiles

# A slot's value, and its departures from the same time on earlier days and in earlier weeks.
# Each finds events in NAB or CalIt2 that the others miss.
STATISTICS = ("value", "daily", "weekly")
SHORT, BLOCK = 8, 32  # slots: of which a departure is the median, and between moves of a limit
_SLOT_S = 300.0  # or one row, if that is longer
_REPEATS = 3  # days or weeks, whose median is what is usual; one odd day does not move it


class Slots:
    """Averages rows into slots, and gives the `STATISTICS` that end with each."""

    def __init__(self, channels: int, rate_hz: float) -> None:
        self.rows = max(1, round(_SLOT_S * rate_hz))
        self.slot_s = self.rows / rate_hz
        lags = np.rint(np.outer([1, 7], np.arange(1, _REPEATS + 1)) * DAY_S / self.slot_s)
        self._lags = np.maximum(lags, 1).astype(np.int64)
        # It is rounded up, so that a rate which is stated a little differently gives the same size.
        size = 250 * (2 + self._lags.max() // 250)
        # Single precision halves the checkpoint. It is relative to each channel's first reading.
        self._past = np.full((size, channels), np.nan, np.float32)
        self._origins = np.full(channels, np.nan)
        self._newest = np.array(-1)  # slot in `_past`
        self._open, self._sums = -1, np.zeros((2, channels))  # the unfinished slot; sum and count

    def numbers(self, clock_s: Floats) -> Indices:
        """The clock is in whole seconds, so half of one keeps a row out of the slot before."""
        return np.asarray((clock_s + 0.5) // self.slot_s, np.int64)

    def push(self, readings: Floats, numbers: Indices) -> tuple[Indices, Floats]:
        """The rows that finish slots, and `[slot, statistic, channel]`.

        The numbers must rise, and span no more than `BLOCK` slots.
        """
        if self.rows == 1:
            return np.arange(len(numbers)), self._statistics(numbers, readings)
        starts = np.array(changed_rows(numbers, np.array(self._open)), np.int64)
        terms, missing = np.empty((1 + len(readings), *self._sums.shape)), np.isnan(readings)
        terms[0], terms[1:, 0], terms[1:, 1] = self._sums, np.where(missing, 0, readings), ~missing
        # NumPy sums down the first axis row by row, which rounds alike however the stream is cut.
        sums = np.array([terms[a:b].sum(axis=0) for a, b in pairwise([0, *starts + 1, None])])
        slots = np.append(self._open, numbers[starts])
        self._open, self._sums, (totals, counts) = slots[-1], sums[-1], sums[:-1].swapaxes(0, 1)
        # A slot with few of its rows is noisier, which must not pass for a change.
        means = totals / np.where(2 * counts >= self.rows, counts, np.nan)
        statistics = np.full((len(starts), len(STATISTICS), readings.shape[1]), np.nan)
        for part in (slice(1), slice(1, None)):  # the first may have been open since long ago
            if len(ended := slots[:-1][part]) and ended[0] >= 0:
                statistics[part] = self._statistics(ended, means[part])
        return starts, statistics

    def arrays(self) -> Arrays:
        """Its state itself, and not a copy."""
        return {"past": self._past, "origins": self._origins, "newest": self._newest}

    def _statistics(self, numbers: Indices, means: Floats) -> Floats:
        self._store(numbers, means)
        slots, size = numbers - np.arange(SHORT)[:, None], len(self._past)
        recent = self._past[slots % size].astype(float)[:, :, None]
        usual = _median(self._past[(slots[..., None] - self._lags.T[:, None, None]) % size], 2)
        statistics = np.concatenate([recent[0], _median(recent - usual, SHORT // 2)], axis=1)
        return np.where(np.isnan(means)[:, None], np.nan, statistics)

    def _store(self, numbers: Indices, means: Floats) -> None:
        size, newest = len(self._past), int(self._newest)
        if not -DAY_S / self.slot_s < numbers[0] - newest < size:  # it is another time altogether
            self._past.fill(np.nan)
        else:
            self._past[np.arange(newest + 1, numbers[-1]) % size] = np.nan
        first = means[np.isnan(means).argmin(axis=0), np.arange(means.shape[1])]
        np.copyto(self._origins, first, where=np.isnan(self._origins))
        self._past[numbers % size] = np.clip(means - self._origins, -1e30, 1e30)
        self._newest[...] = numbers[-1]


def _median(values: Floats, least: int) -> Floats:
    """Down the first axis, and NaN where fewer than `least` are known."""
    (low, high), known = quantiles(values, [0.499, 0.5])
    return np.where(known >= least, (low + high) / 2, np.nan)
