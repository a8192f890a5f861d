"""Three weeks of each channel's past, in slots of the site's wall clock."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.constants import DAY_S

# A slot's value; the median, mean and mean step of the last few slots; and the departures from the
# same time on earlier days and in earlier weeks.
STATISTICS = ("value", "median", "mean", "roughness", "daily", "weekly")
SHORT, LONG = 8, 32  # slots in the statistics' windows
# The number of slots that each statistic covers.
SPANS = np.array([1, SHORT, LONG, LONG, SHORT, SHORT])
_SLOT_S = 300.0  # or one row, if that is longer
_REPEATS = 3  # days or weeks, whose median is what is usual; one odd day does not move it


class Slots:
    """Averages rows into slots, and gives the `STATISTICS` that end with each."""

    def __init__(self, channels: int, rate_hz: float) -> None:
        self._rows = max(1, round(_SLOT_S * rate_hz))
        self.slot_s = self._rows / rate_hz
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

        The numbers must rise, and span no more than `LONG` slots.
        """
        if self._rows == 1:
            return np.arange(len(numbers)), self._statistics(numbers, readings)
        starts = np.flatnonzero(np.diff(numbers, prepend=self._open))
        ends, statistics, known = [], [], ~np.isnan(readings)
        terms = np.stack([np.where(known, readings, 0), known], axis=1)
        for index, part in enumerate(np.split(terms, starts)):
            if index:
                # A slot with few of its rows is noisier, which must not pass for a change.
                means = np.where(2 * self._sums[1] >= self._rows, self._sums[0], np.nan)
                if self._open >= 0:
                    means /= np.maximum(self._sums[1], 1)
                    statistics.append(self._statistics(np.array([self._open]), means[None])[0])
                    ends.append(starts[index - 1])
                self._open, self._sums = int(numbers[starts[index - 1]]), np.zeros_like(self._sums)
            # A running sum rounds alike however the stream is cut.
            self._sums = np.cumsum(np.concatenate([self._sums[None], part]), axis=0)[-1]
        shape = (-1, len(STATISTICS), readings.shape[1])
        return np.array(ends, np.int64), np.reshape(statistics, shape)

    def arrays(self) -> Arrays:
        """Its state itself, and not a copy."""
        return {"past": self._past, "origins": self._origins, "newest": self._newest}

    def _statistics(self, numbers: Indices, means: Floats) -> Floats:
        self._store(numbers, means)
        slots = numbers[:, None] - np.arange(LONG)
        recent = self._past[slots % len(self._past)].astype(float)
        usual = _median(
            self._past[(slots[:, :SHORT, None, None] - self._lags) % len(self._past)], 2
        )
        departures = _median(np.moveaxis(recent[:, :SHORT, None] - usual, 1, 2), SHORT // 2)
        steps = np.abs(np.diff(recent, axis=1))
        plain = [recent[:, 0], _median(recent[:, :SHORT], SHORT // 2), _mean(recent), _mean(steps)]
        statistics = np.concatenate([np.stack(plain, axis=1), departures], axis=1)
        return np.where(np.isnan(means)[:, None], np.nan, statistics)

    def _store(self, numbers: Indices, means: Floats) -> None:
        size, newest = len(self._past), int(self._newest)
        if not -DAY_S / self.slot_s < numbers[0] - newest < size:  # it is another time altogether
            self._past.fill(np.nan)
        else:
            self._past[np.arange(newest + 1, numbers[-1]) % size] = np.nan
        first = np.take_along_axis(means, np.isnan(means).argmin(axis=0)[None], axis=0)[0]
        np.copyto(self._origins, first, where=np.isnan(self._origins))
        self._past[numbers % size] = np.clip(means - self._origins, -1e30, 1e30)
        self._newest[...] = numbers[-1]


def _median(values: Floats, least: int) -> Floats:
    """Along the last axis but one, and NaN where fewer than `least` are known."""
    ordered = np.sort(values, axis=-2)  # the missing come last
    known = np.count_nonzero(~np.isnan(values), axis=-2, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, -2) for k in (np.maximum(known - 1, 0), known))
    return np.where(known >= least, (low + high) / 2, np.nan)[..., 0, :]


def _mean(values: Floats) -> Floats:
    """Along the second axis, and NaN unless half are known."""
    known = np.count_nonzero(~np.isnan(values), axis=1)
    total = np.cumsum(np.nan_to_num(values), axis=1)[:, -1]
    return np.where(2 * known >= values.shape[1], total / np.maximum(known, 1), np.nan)
