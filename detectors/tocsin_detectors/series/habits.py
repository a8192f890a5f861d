"""What `prediction` goes on learning about each channel, beside its fitted model."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.series.patterns import Patterns
from tocsin_detectors.series.recurrence import Recurrence

SHARE = 0.02  # of the budget, for the patterns; the method's own tests have the rest
_HEADROOM = 1.4**2  # over a score that has become normal
_NEWS = 1.25  # a limit that has risen by less than this since it was last published is no news
_MOST_NAMED = 8  # channels in one message
_LONG_TAILED = "a channel has rare, large swings, which are taken for normal only once they recur"


class Habits:
    """The channels' patterns, and the scores of the method's tests that have become normal."""

    def __init__(
        self, covers: Mask, watched: Mask, budget: Budget, rate_hz: float, learnt: Arrays
    ) -> None:
        """`covers` is `[test, channel]`. It starts afresh if `learnt` has no patterns."""
        self._covers, self._watched, self._budget = covers, watched, budget.share(SHARE)
        self.patterns = Patterns(covers.shape[1], rate_hz)
        self.scores = Recurrence((len(covers),))
        self.resume(learnt)

    @property
    def least_limits(self) -> Floats:
        """The lowest limit of each of the method's tests that clears what has become normal."""
        return _HEADROOM * self.scores.normal

    def limits(self) -> Floats:
        """The least limit of each column. The jumps, which come last, have none."""
        swings, jumps = self.patterns.reaches.ravel() ** 2, np.zeros(len(self._watched))
        return np.concatenate([np.maximum(self.least_limits, 0), swings, jumps])

    @property
    def doubt(self) -> str | None:
        return _LONG_TAILED if self.patterns.long_tailed.any() else None

    def end_block(self, thresholds: Floats) -> list[int]:
        """Move the limits. Returns the channels on which a larger size has become normal."""
        patterns = self.patterns
        self.scores.end_block()
        patterns.set_limits(self._budget, self._watched)
        tests = self.least_limits > _NEWS * np.maximum(self._told_limits, thresholds)
        swings = patterns.recurring & (patterns.reaches > _NEWS * self._told_reaches)
        told = np.minimum(self._told_limits, self.least_limits)
        self._told_limits: Floats = np.where(tests, self.least_limits, told)
        told = np.minimum(self._told_reaches, patterns.reaches)
        self._told_reaches: Floats = np.where(swings, patterns.reaches, told)
        risen = self._covers[tests].any(axis=0) | swings.any(axis=(0, 1))
        named: list[int] = np.flatnonzero(risen)[:_MOST_NAMED].tolist()
        return named

    def arrays(self) -> Arrays:
        return self.patterns.arrays() | self.scores.arrays("patterns_scores")

    def resume(self, stored: Arrays) -> None:
        for name, array in self.arrays().items():
            array[...] = stored.get(name, array)
        self.patterns.set_limits(self._budget, self._watched)
        self._told_limits, self._told_reaches = self.least_limits, self.patterns.reaches
