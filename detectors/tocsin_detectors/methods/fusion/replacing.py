"""Whether a sensor has been swapped for one with other noise, so that it is learnt afresh."""

from collections import deque

import numpy as np

from tocsin_detectors.arrays import Floats

_LEAST_GONE = 8  # windows without data; a swap takes longer than these ten seconds
# A sensor is judged by this many windows after its return.
_WINDOWS = 24
# These are medians of its variance, over the expected one. A sensor that comes back quieter than
# the quietest is left to pass for a covered one.
_LOUDER, _QUIETER, _QUIETEST = 2.0, 0.45, 0.14
# Between these ratios, a sensor's variance is back to what it was.
_AS_BEFORE = (0.75, 1.2)
# In steady noise the windows' variances differ by up to this factor. A person gives far more.
_MOST_SCATTER = 8.0


class Replacements:
    """Finds the sensors that have come back with other steady noise, while most others are calm.

    One that is `louder` would hold an alarm open for ever, so it is left out until it has been
    learnt. One that is `quieter` keeps watch meanwhile. If a sensor's old noise returns first, it
    was no replacement.
    """

    def __init__(self, variances: Floats) -> None:
        """Takes each sensor's calibrated variance, which is 0 if it has none."""
        self._expected = np.where(variances > 0, variances, np.nan)
        self._ratios: deque[Floats] = deque(maxlen=_WINDOWS)
        self._gone_for = np.zeros(len(variances), int)
        self._until_judged = np.zeros(len(variances), int)
        self._settled = True  # no sensor is away, waits to be judged, or has been found changed
        self.louder, self.quieter = np.zeros((2, len(variances)), bool)

    def add(self, variances: Floats, level: float) -> None:
        """Take a window's variances, NaN where unusable, and the background's steady level."""
        self._ratios.append(ratios := variances / (level * self._expected))
        here = np.isfinite(ratios)
        if self._settled and here.all():  # nearly always
            return
        due = self._until_judged == 1
        self._until_judged = np.where(
            here & (self._gone_for >= _LEAST_GONE), _WINDOWS, self._until_judged - 1
        )
        self._gone_for = np.where(here, 0, self._gone_for + 1)
        if not (due.any() or self.louder.any() or self.quieter.any()):
            self._settled = bool(here.all() and self._until_judged.max() <= 0)
            return
        self._settled = False
        ordered = np.sort(np.array(self._ratios), axis=0)  # NaN comes last
        low, middle, high = (ordered[int(share * len(ordered))] for share in (0.16, 0.5, 0.84))
        others_calm = 2 * np.count_nonzero(middle < _LOUDER) >= np.isfinite(self._expected).sum()
        changed = due & (high <= _MOST_SCATTER * low) & others_calm
        self.louder = (self.louder | changed & (middle >= _LOUDER)) & ~(middle < _AS_BEFORE[1])
        fell = changed & (middle > _QUIETEST) & (middle <= _QUIETER)
        self.quieter = (self.quieter | fell) & ~(middle > _AS_BEFORE[0])
