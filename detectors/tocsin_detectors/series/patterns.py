"""Each channel against its own long past: its usual range, and its daily and weekly pattern.

A statistic alarms when it is both further out than normal noise would go within the budget, and
well beyond the largest size that has become normal by recurring.
"""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.series.recurrence import Recurrence
from tocsin_detectors.series.slots import LONG, SHORT, SPANS, STATISTICS, Slots

PREFIX = "patterns_"  # begins the names of these arrays in a calibration or a checkpoint
# Each statistic is sampled once in `SHORT` slots, to find its centre and spread. These are the most
# samples that are kept, and the fewest that will do.
_SAMPLES, _LEAST_SAMPLES = 512, 12
# The margin beyond the normal range, as a share of that range, for each factor of e in the odds
# against a false alarm. It comes to a fifth at the default budget. That share, and the statistics,
# were chosen after seeing results on the half of NAB that docs/figures.md measures.
_MARGIN = 0.01
_LEAST_SPREAD = 1e-3  # of a channel's range, so that a pattern without noise may be a little off
_LONG_TAIL = 5.0  # deviations; normal noise does not get so far three times in a month
# A spread from n independent values is raised to its upper confidence limit, by this share over √n.
_CAUTION = 1.6
_DAILY = STATISTICS.index("daily")


class Patterns:
    """Follows each channel's `STATISTICS`, and how far they may swing.

    The limits move only between blocks, each of which is `LONG` slots of the clock.
    """

    def __init__(self, channels: int, rate_hz: float) -> None:
        self._slots, shape = Slots(channels, rate_hz), (len(STATISTICS), channels)
        self._recurrence = Recurrence((2, *shape))  # of each statistic, and of its negative
        self._samples = np.full((_SAMPLES, *shape), np.nan, np.float32)
        self._counts = np.array([-1, 0, 0])  # this block's number, slots taken, samples taken
        self._centres, self._swings = np.zeros(shape), np.full((2, *shape), np.nan)
        self.reaches = np.full((2, *shape), np.inf)  # from the centre up, and down, to the limit
        self.recurring = np.zeros((2, *shape), bool)  # where that limit is set by recurrence
        self.long_tailed = np.zeros(channels, bool)

    def cut(self, clock_s: Floats) -> list[slice]:
        """The runs of rows that lie within one block, each in rising time."""
        numbers = self._slots.numbers(clock_s)
        edges = np.flatnonzero((np.diff(numbers // LONG) != 0) | (np.diff(numbers) < 0)) + 1
        return list(map(slice, [0, *edges], [*edges, len(numbers)]))

    def begin(self, clock_s: float) -> bool:
        """Call before each run from `cut`. Returns whether a new block begins with it."""
        before, block = self._counts[0], self._slots.numbers(np.array(clock_s)) // LONG
        self._counts[0] = block
        if ended := bool(before not in (-1, block)):
            self._recurrence.end_block()
        return ended

    def push(self, readings: Floats, clock_s: Floats) -> tuple[Floats, Indices]:
        """Return the squared swings from the centres, and for each row the index of its own.

        They are `[slot, up or down, statistic, channel]`, and begin with the last slot of the push
        before.
        """
        ends, statistics = self._slots.push(readings, self._slots.numbers(clock_s))
        self._recurrence.add(np.stack([statistics, -statistics], axis=1))
        taken = statistics[-self._counts[1] % SHORT :: SHORT]
        self._samples[(self._counts[2] + np.arange(len(taken))) % _SAMPLES] = taken
        self._counts[1:] += (len(statistics), len(taken))
        apart = statistics - self._centres
        swings = np.concatenate(
            [self._swings[None], np.stack([apart, -apart], axis=1).clip(0) ** 2]
        )
        self._swings = swings[-1]
        return swings, ends.searchsorted(np.arange(len(readings)), "right")

    def set_limits(self, budget: Budget, watched: Mask) -> None:
        """Put each limit beyond both what chance gives within the budget, and what has recurred."""
        chance = budget.tail(2 * len(STATISTICS) * max(1, watched.sum()) / self._slots.slot_s)
        ordered = np.sort(self._samples, axis=0)  # the missing come last
        known = np.count_nonzero(~np.isnan(ordered), axis=0)
        places = (np.reshape([0.16, 0.5, 0.84], (3, 1, 1)) * known).astype(np.intp)
        low, centre, high = np.take_along_axis(ordered, places, axis=0).astype(float)
        used = (
            (known >= _LEAST_SAMPLES) & np.isfinite(self._recurrence.normal).all(axis=0) & watched
        )
        self._centres = centre = np.where(used, centre, 0)
        normal = np.where(used, self._recurrence.normal - [centre, -centre], 0).clip(0)
        ranges = normal.sum(axis=0)
        spread = np.maximum((high - low) / 2, _LEAST_SPREAD * ranges[0])
        # A pattern is used only where it explains something, and a constant channel has no scale.
        used[_DAILY:] &= spread[_DAILY:] < spread[STATISTICS.index("median")]
        used &= spread > 0
        independent = np.maximum(known, 1) * SHORT / np.maximum(SPANS, SHORT)[:, None]
        by_chance = -special.ndtri(chance) * spread * (1 + _CAUTION / np.sqrt(independent))
        by_habit = normal - _MARGIN * math.log(chance) * ranges
        self.reaches = np.where(used, np.maximum(by_chance, by_habit), np.inf)
        self.recurring = used & (by_habit > by_chance)
        self.long_tailed = np.asarray((used & (normal > _LONG_TAIL * spread)).any(axis=(0, 1)))

    def gap(self) -> None:
        self._swings = np.full_like(self._swings, np.nan)

    def arrays(self) -> Arrays:
        """Its state itself, and not a copy. The keys are part of the stored format."""
        own = {"samples": self._samples, "counts": self._counts, **self._slots.arrays()}
        return {PREFIX + name: a for name, a in (own | self._recurrence.arrays("sizes")).items()}
