"""The steady level of one test's background: as it is now, and as it usually is at this time."""

import math
from collections import deque

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.guarantee.audit import WANDER_DEVIATIONS, AuditedTest

# The level is followed up to this factor in power above or below the calibration's: 20 dB.
MOST_CHANGE = 100.0
# A block holds the entries between two reviews, or more until it has at least this many.
_LEAST_ENTRIES = 12
# The level is the median of the last blocks, if nearly all of them were steady. So a change is
# followed once it has lasted for eight blocks, and nothing that comes and goes is.
_BLOCKS, _LEAST_STEADY = 15, 12
# The profile holds a level for each ten minutes of the day, for each of the last seven days.
_SLOTS, _DAYS = 144, 7
_AHEAD_S = 300.0  # a rise that is usual at this time is allowed for this much earlier
_LONGEST_WINDOW_S = DAY_S / 4  # blocks that span more say nothing of the time of day
# Smaller changes in the level's logarithm are ignored, since a threshold's margin covers them.
_LEAST_RISE, _LEAST_FALL = 0.15, 0.4


class SteadyLevel:
    """Follows the level, and keeps a profile of it by the time of day.

    A level is the logarithm of the mean score over the calibrated one. Times are local.
    """

    def __init__(self, test: AuditedTest) -> None:
        dof, spread = test.dof_per_entry, test.threshold.tail.spread
        # The median of a chi-squared variable lies under its mean (Wilson and Hilferty).
        self._usual = test.threshold.level * (1 - 2 / (9 * max(dof, 0.5))) ** 3
        scatter = math.sqrt(2 / dof + 2 / dof**2 + spread**2)
        # Louder noise scatters like the calibration's. Somebody who moves about scatters far more.
        self._most_scatter = 0.1 + 2 * scatter
        chance = 4 * scatter / math.sqrt(_LEAST_ENTRIES * _BLOCKS)
        self._least_rise = max(_LEAST_RISE, chance, spread)
        self._least_fall = max(_LEAST_FALL, chance, WANDER_DEVIATIONS * spread)
        self._levels = self._peaks = np.zeros(0)  # of the block so far
        self._blocks: deque[tuple[float, float]] = deque(maxlen=_BLOCKS)  # time, and level or NaN
        self._recent = 0.0
        self._profile = np.full((_DAYS, _SLOTS), np.nan)
        self._days = np.full(_DAYS, -1)  # which day each row of the profile is of

    def add(self, levels: Floats, peaks: Floats, clock_s: float) -> None:
        """Take the audit's entries since the last review."""
        self._levels = np.concatenate([self._levels, levels])
        self._peaks = np.concatenate([self._peaks, peaks])
        if len(self._levels) < _LEAST_ENTRIES:
            return
        logs = np.sort(np.log(np.maximum(self._levels / self._usual, 1e-12)))
        low, middle, high = (float(logs[int(share * len(logs))]) for share in (0.16, 0.5, 0.84))
        steady = (high - low) / 2 <= self._most_scatter or np.mean(self._peaks >= 1) < 0.1
        self._levels = self._peaks = np.zeros(0)
        self._blocks.append((clock_s, middle if steady else math.nan))
        known = sorted(level for _, level in self._blocks if not math.isnan(level))
        if len(known) >= _LEAST_STEADY:
            self._recent = known[(len(known) - 1) // 2]
            if 0 <= clock_s - self._blocks[0][0] <= _LONGEST_WINDOW_S:
                self._note(self._blocks[0][0], clock_s)

    def expected(self, clock_s: float, until_s: float) -> float:
        """The level to set the threshold for, as a ratio: the present or the usual, if higher.

        A time of day that has not been seen is taken to be as loud as the calibration. So the
        threshold falls for a quiet night only once the morning after it is known.
        """
        if not self._blocks:  # as for a test whose level is not followed
            return 1.0
        slots = _slots(clock_s, min(until_s + _AHEAD_S, clock_s + DAY_S))
        return self._ratio(max(self._recent, *map(self._usual_at, slots)))

    def quietest(self) -> float:
        """The lowest level that has proved to be usual, as a ratio, and 1 at most."""
        past = self._profile[self._days < self._days.max()]
        return self._ratio(float(np.fmin.reduce(past, axis=None, initial=0)))

    def checkpoint(self) -> Arrays:
        blocks, recent = np.reshape(self._blocks, (-1, 2)), np.array(self._recent)
        return {"blocks": blocks, "recent": recent, "profile": self._profile, "days": self._days}

    def resume(self, checkpoint: Arrays) -> None:
        self._blocks.extend(map(tuple, checkpoint["blocks"].tolist()))
        self._recent = float(checkpoint["recent"])
        self._profile[:], self._days[:] = checkpoint["profile"], checkpoint["days"]

    def _ratio(self, level: float) -> float:
        if -self._least_fall < level < self._least_rise:
            return 1.0
        return min(max(math.exp(min(level, 50)), 1 / MOST_CHANGE), MOST_CHANGE)

    def _note(self, first_s: float, last_s: float) -> None:
        """Raise the profile's slots between these times to the recent level.

        The times span all the blocks behind that level, so a rise is on record from before it
        began.
        """
        for day, slot in (divmod(each, _SLOTS) for each in _slots(first_s, last_s)):
            if self._days[row := day % _DAYS] != day:
                self._days[row], self._profile[row] = day, np.nan
            if not self._profile[row, slot] >= self._recent:  # or it is NaN as yet
                self._profile[row, slot] = self._recent

    def _usual_at(self, slot: int) -> float:
        """The loudest level of this slot on other days, or the second loudest of three or more."""
        day, levels = slot // _SLOTS, self._profile[:, slot % _SLOTS].tolist()
        days = zip(self._days.tolist(), levels, strict=True)
        seen = sorted(level for other, level in days if other != day and not math.isnan(level))
        return float(seen[-1 - (len(seen) >= 3)]) if seen else 0.0


def _slots(first_s: float, last_s: float) -> range:
    """The slots that a stretch of time touches, counted from the epoch."""
    return range(int(first_s * _SLOTS // DAY_S), int(last_s * _SLOTS // DAY_S) + 1)
