"""Each channel against its own long past: its usual range, and its daily and weekly pattern.

A statistic alarms when it is both further out than normal noise would go within the budget, and
well beyond the largest size that has become normal by recurring.
"""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.level import quantiles
from tocsin_detectors.series.recurrence import OCCASIONS, Recurrence
from tocsin_detectors.series.slots import BLOCK, SHORT, STATISTICS, Slots

SHARE = 0.02  # of the budget; the method's own tests have the rest
# Each statistic is sampled once in `SHORT` slots, to find its centre and spread. These are the most
# samples that are kept, and the fewest that will do.
_SAMPLES, _LEAST_SAMPLES = 512, 12
# The margin beyond the normal range, as a share of that range, for each factor of e in the odds
# against a false alarm. It comes to a fifth at the default budget, and was chosen on NAB.
_MARGIN = 0.01
_HEADROOM = 1.4**2  # over a score of the method's that has become normal
_NEWS = 1.25**2  # a limit that has risen by less than this since it was last published is no news
_LEAST_SPREAD = 1e-3  # of a channel's range, so that a pattern without noise may be a little off
_LONG_TAIL = 5.0  # deviations; normal noise does not get so far three times in a month
_LONG_TAILED = "a channel has rare, large swings, which are taken for normal only once they recur"
# A spread from n independent values is raised to its upper confidence limit, by this share over √n.
_CAUTION = 1.6


class Habits:
    """Follows how far each channel's `STATISTICS`, and the method's `scores`, usually swing.

    The limits move only between blocks, each of which is `BLOCK` slots of the clock.

    Attributes:
        limits: The least limit of each of the method's tests, then of each statistic up and down
            at each channel, and last of the jumps, which have none.
    """

    def __init__(self, covers: Mask, rate_hz: float) -> None:
        """`covers` is `[test, channel]`, for the method's tests."""
        self._covers, self.scores = covers, Recurrence(covers.shape[:1])
        self._slots, shape = Slots(covers.shape[1], rate_hz), (len(STATISTICS), covers.shape[1])
        self._sizes = Recurrence((2, *shape))  # of each statistic, and of its negative
        self._samples = np.full((_SAMPLES, *shape), np.nan, np.float32)
        self._counts = np.array([-1, 0, 0])  # this block's number, slots taken, samples taken
        self._centres, self._swings = np.zeros(shape), np.full((2, *shape), np.nan)
        self.limits = self._told = np.zeros(0)
        self.doubt: str | None = None

    def learn(self, readings: Floats, clock_s: Floats) -> None:
        for part in self.cut(clock_s):
            self.begin(clock_s[part.start])
            self.push(readings[part], clock_s[part])

    def learn_scores(self, scores: Floats) -> None:
        """Take the method's scores, in which a visit may turn out to be a habit."""
        for first in range(0, len(scores), length := BLOCK * self._slots.rows):
            self.scores.add(scores[first : first + length])
            self.scores.end_block()

    def learnt(self) -> Arrays:
        self._sizes.end_calibration()
        return self.arrays()

    def resume(self, stored: Arrays, budget: Budget, watched: Mask) -> None:
        """Begin to watch, from a calibration or a checkpoint. What it lacks starts afresh."""
        for name, array in self.arrays().items():
            old = stored.get(name, array)  # format 2 had three more statistics after `value`
            array[...] = old if old.shape == array.shape else np.delete(old, [1, 2, 3], axis=-2)
        self._watched, tests = watched, self._swings[..., 0].size * max(1, watched.sum())
        self._chance = budget.share(SHARE).tail(tests / self._slots.slot_s)
        self._set_limits()
        self._told = self.limits

    @property
    def ranges(self) -> Floats:
        """Each channel's range of values that have recurred, or that it has never left."""
        ends, lasting = self._sizes.recurring[:, 0], self._sizes.normal(OCCASIONS)[:, 0]
        return np.asarray(np.where(ends > -np.inf, ends, lasting).sum(axis=0))

    def cut(self, clock_s: Floats) -> list[slice]:
        """The runs of rows that lie within one block, each in rising time."""
        numbers = self._slots.numbers(clock_s)
        old, new = numbers[:-1], numbers[1:]
        edges = np.flatnonzero((new // BLOCK != old // BLOCK) | (new < old)) + 1
        return list(map(slice, [0, *edges], [*edges, len(numbers)]))

    def begin(self, clock_s: float) -> bool:
        """Call before each run from `cut`. Returns whether a new block begins with it."""
        before, block = self._counts[0], self._slots.numbers(np.array(clock_s)) // BLOCK
        self._counts[0] = block
        if ended := bool(before not in (-1, block)):
            self._sizes.end_block()
            self.scores.end_block()
        return ended

    def push(self, readings: Floats, clock_s: Floats) -> tuple[Floats, Indices]:
        """Return the squared swings from the centres, and for each row the index of its own.

        They are `[slot, column]`, and begin with the last slot of the push before.
        """
        ends, statistics = self._slots.push(readings, self._slots.numbers(clock_s))
        self._sizes.add(both := np.stack([statistics, -statistics], axis=1))
        taken = statistics[-self._counts[1] % SHORT :: SHORT]
        self._samples[(self._counts[2] + np.arange(len(taken))) % _SAMPLES] = taken
        self._counts[1:] += (len(statistics), len(taken))
        apart = both - [self._centres, -self._centres]
        swings = np.concatenate([self._swings[None], apart.clip(0) ** 2])
        self._swings = swings[-1]
        return swings.reshape(len(swings), -1), ends.searchsorted(np.arange(len(readings)), "right")

    def move_limits(self, thresholds: Floats) -> Mask:
        """Returns the channels at which a size over the method's `thresholds` has become normal."""
        least = np.concatenate([thresholds, self._set_limits(), 0 * self._watched])
        risen = self.limits > _NEWS * np.maximum(self._told, least)
        self._told = np.where(risen, self.limits, np.minimum(self._told, self.limits))
        tests, swings = np.split(risen, [len(thresholds)])
        swung = swings.reshape(-1, len(self._watched)).any(axis=0)
        return np.asarray(self._covers[tests].any(axis=0) | swung)

    def gap(self) -> None:
        self._swings = np.full_like(self._swings, np.nan)

    def arrays(self) -> Arrays:
        """Its state itself, and not a copy. The keys are part of the stored format."""
        own = {"samples": self._samples, "counts": self._counts, **self._slots.arrays()}
        own |= self._sizes.arrays("sizes") | self.scores.arrays("scores")
        return {f"patterns_{name}": array for name, array in own.items()}

    def _set_limits(self) -> Floats:
        """Returns what the statistics' limits would be if nothing had recurred."""
        samples = self._samples[: 1 + self._counts[2]].astype(float)
        (low, centre, high), known = quantiles(samples, [0.16, 0.5, 0.84])
        # While records keep coming, the past says too little of the tail, so the highest stands.
        normal = self._sizes.normal(1)
        used = (known >= _LEAST_SAMPLES) & np.isfinite(normal).all(axis=0) & self._watched
        self._centres = centre = np.where(used, centre, 0)
        normal = np.where(used, normal - [centre, -centre], 0).clip(0)
        ranges = normal.sum(axis=0)
        spread = np.maximum((high - low) / 2, _LEAST_SPREAD * ranges[0])
        spread = np.where(used & (spread > 0), spread, np.inf)  # a constant has no scale
        by_chance = -special.ndtri(self._chance) * spread * (1 + _CAUTION / known.clip(1) ** 0.5)
        # Each channel sets records of its own, so the margin grows with their number: by its root,
        # since in a heavy tail twice the margin is passed about a quarter as often.
        widths = ranges + (math.sqrt(self._watched.sum()) - 1) * ranges[0]
        reaches = np.maximum(by_chance, normal - _MARGIN * math.log(self._chance) * widths)
        scores = np.maximum(_HEADROOM * self.scores.normal(OCCASIONS), 0)
        self.limits = np.concatenate([scores, reaches.ravel() ** 2, 0 * self._watched])
        self.doubt = _LONG_TAILED if (normal > _LONG_TAIL * spread).any() else None
        return np.asarray(np.tile(by_chance.ravel(), 2) ** 2)
