"""The steady level of a test's background at each place: now, and usually at this time of day."""

import math
from collections import deque

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.evidence import Test
from tocsin_detectors.guarantee.audit import WANDER_DEVIATIONS
from tocsin_detectors.level import RecentMedian, quantiles

_MOST_CHANGE = math.log(100)  # 20 dB. What is louder than that is no background
# A block holds the entries between two reviews, or more until it has at least this many.
_LEAST_ENTRIES = 12
# The level is the median of the last blocks, if nearly all of them were steady. So a change is
# followed once it has lasted for eight blocks, and nothing that comes and goes is.
_BLOCKS, _LEAST_STEADY = 15, 12
# The profile holds a level for each ten minutes of the day, for each of the last seven days.
_SLOTS, _DAYS = 144, 7
_AHEAD_S = 300.0  # a rise that is usual at this time is allowed for this much earlier
# Smaller changes in the level's logarithm are ignored, since a threshold's margin covers them.
LEAST_RISE, _LEAST_FALL = 0.15, 0.4


class SteadyLevel:
    """Follows each column's level, and keeps a profile of it by the time of day.

    A level is the logarithm of the mean value over the calibrated one. Times are local.
    """

    def __init__(self, test: Test) -> None:
        assert test.audit
        dof, threshold, columns = test.dof, test.audit.threshold, len(test.limits)
        spread = threshold.tail.spread
        # The median of a chi-squared variable lies under its mean (Wilson and Hilferty).
        self._median = (1 - 2 / (9 * max(dof, 0.5))) ** 3
        scatter = math.sqrt(2 / dof + 2 / dof**2 + spread**2)
        # Louder noise scatters like the calibration's. Somebody who moves about scatters far more.
        self._most_scatter = 0.1 + 2 * scatter
        # A change must be four errors of both measurements: this one, and the calibration's.
        calibrated = max(1.0, threshold.quiet.independent)
        error = scatter * math.sqrt(1 / (_LEAST_ENTRIES * _BLOCKS) + 1 / calibrated)
        self.doubt = max(LEAST_RISE, 4 * error, spread)
        self._least_fall = max(_LEAST_FALL, self.doubt, WANDER_DEVIATIONS * spread)
        self._entries = np.zeros((0, 2, columns))  # of the block so far: levels and peaks
        self._blocks = RecentMedian(_BLOCKS, _LEAST_STEADY)
        self._times: deque[float] = deque(maxlen=_BLOCKS)
        self._recent = np.zeros(columns)
        self._profile = np.full((_DAYS, _SLOTS, columns), np.nan, np.float16)
        self._days = np.full(_DAYS, -1)  # which day each row of the profile is of
        self._quietest: Floats | None = None  # kept for as long as the past days stay as they are

    def add(self, entries: Floats, clock_s: float) -> None:
        """Take the entries since the last review, as `[entry, level or peak, column]`."""
        self._entries = np.concatenate([self._entries, entries])
        if len(self._entries) < _LEAST_ENTRIES:
            return
        (levels, peaks), self._entries = self._entries.swapaxes(0, 1), self._entries[:0]
        logs = np.log(np.maximum(levels / self._median, 1e-12))
        (low, middle, high), known = quantiles(logs, [0.16, 0.5, 0.84])
        steady = ((high - low) / 2 <= self._most_scatter) | ((peaks >= 1).mean(axis=0) < 0.1)
        steady &= (2 * known >= _LEAST_ENTRIES) & (middle <= _MOST_CHANGE)
        self._blocks.add(np.where(steady, middle, np.nan))
        self._times.append(clock_s)
        median = self._blocks.value
        self._recent = np.where(np.isnan(median), self._recent, median)
        # Blocks that span more than a quarter of a day say nothing of the time of day.
        if 0 <= clock_s - self._times[0] <= DAY_S / 4:
            # It spans all the blocks behind the level, so a rise is on record from before it began.
            for day, slot in _slots(self._times[0], clock_s):
                if day != self._days.max():
                    self._quietest = None
                if self._days[row := day % _DAYS] != day:
                    self._days[row], self._profile[row] = day, np.nan
                self._profile[row, slot] = np.fmax(self._profile[row, slot], median)

    def expected(self, clock_s: float, until_s: float) -> Floats:
        """The present level or the usual one, whichever is higher.

        A time of day that has not been seen is taken to be as loud as the calibration. So a limit
        falls for a quiet night only once the morning after it is known.
        """
        level = self._recent
        for day, slot in _slots(clock_s, min(until_s + _AHEAD_S, clock_s + DAY_S)):
            # The loudest of the other days, or the second loudest of three or more.
            others = (self._days != day)[:, None]
            seen = -np.sort(-np.where(others, self._profile[:, slot].astype(float), np.nan), 0)
            usual = np.where(np.isnan(seen[2]), seen[0], seen[1])
            level = np.maximum(level, np.where(np.isnan(usual), 0, usual))
        return level

    def clear_of_doubt(self, levels: Floats) -> Floats:
        """These levels, with 0 for those that may be the calibration's after all."""
        clear = (levels <= -self._least_fall) | (levels >= self.doubt)
        return np.where(clear, levels.clip(-_MOST_CHANGE, _MOST_CHANGE), 0.0)

    def quietest(self) -> Floats:
        """The lowest level that has proved to be usual, and 0 at most."""
        if self._quietest is None:
            past = self._profile[self._days < self._days.max()]
            self._quietest = np.fmin.reduce(past, axis=(0, 1), initial=0).astype(float)
        return self.clear_of_doubt(self._quietest)

    def forget(self, first_s: float, last_s: float, columns: Mask) -> None:
        """What raised these columns then has been marked, and was not the background."""
        self._quietest = None
        for day, slot in _slots(first_s - _BLOCKS * 60, last_s + _BLOCKS * 60):
            if self._days[day % _DAYS] == day:
                self._profile[day % _DAYS, slot, columns] = np.nan

    def checkpoint(self) -> Arrays:
        blocks = np.reshape(self._blocks.looks, (-1, len(self._recent)))
        own = {"blocks": np.column_stack([self._times, blocks]), "recent": self._recent}
        return own | {"profile": self._profile, "days": self._days}

    def resume(self, checkpoint: Arrays) -> None:
        self._times.extend(checkpoint["blocks"][:, 0].tolist())
        self._blocks.looks.extend(checkpoint["blocks"][:, 1:])
        self._recent, self._quietest = checkpoint["recent"], None
        self._profile[:], self._days[:] = checkpoint["profile"], checkpoint["days"]


def _slots(first_s: float, last_s: float) -> list[tuple[int, int]]:
    """The days, counted from the epoch, and their slots that a stretch of time touches."""
    first, last = (int(each * _SLOTS // DAY_S) for each in (first_s, last_s))
    return [divmod(each, _SLOTS) for each in range(max(first, last - _DAYS * _SLOTS), last + 1)]
