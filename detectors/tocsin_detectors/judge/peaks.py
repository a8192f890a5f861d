"""The peaks that one test's background has reached, and the threshold that they call for.

This is the method of peaks over a threshold (Siffer and others, KDD 2017), with one change. Only
peaks that raised no alarm are on record, so that no intruder is ever learnt from. The fit allows
for that: each height counts only for the time during which it was under the threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, sums_from_top

# A height is the logarithm of a score over the mean quiet score. These bins are stored.
_LOWEST, _STEP, _BINS = -1.0, 0.01, 1400
_HEIGHTS = _LOWEST + _STEP * (np.arange(_BINS) + 0.5)
_MOST_FITTED = 1 / 4  # of the peaks; any more would be the bulk, and not the tail
# How fast the tail may fall: by a factor of e for each 1 / slope of height. A slower fall than the
# least would have no mean.
_SLOPES = np.geomspace(1.0, 300.0, 64)[:, None]
_CHECK_LEVEL = 0.01  # the fit is refuted by a highest peak that it makes this unlikely


class Fit(NamedTuple):
    """What a fitted tail says."""

    height: float  # at which peaks are as rare as was asked
    passed: bool  # it explains the highest peak on record


class Peaks:
    """A histogram of peaks, which forgets the past beyond its `memory` of entries."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._counts = np.zeros(_BINS)
        self._exposure = np.zeros(_BINS)  # the entries in which each height was under the threshold
        self._doubtful = np.zeros(_BINS)  # the alarms that may have been the background's own

    @property
    def entries(self) -> float:
        return float(self._exposure[0])

    @property
    def highest(self) -> float:
        """The height of the highest peak that has not been mostly forgotten."""
        return float(_HEIGHTS[self._counts > 0.1].max(initial=_LOWEST))

    def add(self, heights: Floats, entries: int, limit: float) -> None:
        """Take the peaks of so many quiet entries, during which the threshold was at `limit`."""
        if self.entries > self._memory:
            for each in (self._counts, self._exposure, self._doubtful):
                each *= math.exp(-entries / self._memory)
        bins = np.minimum(np.maximum((heights - _LOWEST) / _STEP, 0), _BINS - 1).astype(np.intp)
        np.add.at(self._counts, bins, 1.0)
        self._exposure[: _bin(limit) + 1] += entries

    def add_alarm(self, height: float) -> None:
        """Count an alarm against the grade, without letting it shape the fit."""
        self._doubtful[_bin(height)] += 1

    def above(self, height: float) -> float:
        """How many alarms a threshold at this height would have raised."""
        return float((self._counts + self._doubtful)[_bin(height) :].sum())

    def fit(self, peaks: float, chance: float, *, power_law: bool) -> Fit | None:
        """Fit the highest `peaks`, and find the height that an entry passes with this `chance`.

        A `power_law` suits real noise near the data. Far beyond it that would be deaf, and the
        tail is taken to fall exponentially with the amplitude, which is still slower than normal
        noise does. The doubt about the slope is averaged over. None if there are too few peaks.
        """
        from_top = sums_from_top(self._counts)
        first = int(np.count_nonzero(from_top >= peaks)) - 1
        if first < 0 or from_top[first] > _MOST_FITTED * from_top[0]:
            return None
        edges = _STEP * np.arange(_BINS - first + 1)
        edges = edges if power_law else 2 * np.expm1(edges / 2)
        seen = int(np.count_nonzero(self._exposure[first:]))
        counts, exposure = self._counts[first : first + seen], self._exposure[first : first + seen]
        beyond = np.exp(-_SLOPES * edges[: seen + 1])
        shares, total = np.maximum(-np.diff(beyond), 1e-300), counts.sum()
        exposed = shares @ exposure
        likelihood = np.log(shares) @ counts - total * np.log(exposed)
        weights = np.exp(likelihood - likelihood.max())
        scales = weights / weights.sum() * total / exposed
        likely = weights > 1e-12
        chances = scales[likely] @ np.exp(-_SLOPES[likely] * edges)
        top = int(np.flatnonzero(counts > 0.1).max(initial=0))
        passed = chances[top] * exposure[top] >= _CHECK_LEVEL
        return Fit(_LOWEST + _STEP * (first + np.count_nonzero(chances > chance)), bool(passed))

    def checkpoint(self) -> Arrays:
        return {"counts": self._counts, "exposure": self._exposure, "doubtful": self._doubtful}

    def resume(self, checkpoint: Arrays) -> None:
        for name, array in self.checkpoint().items():
            array[:] = checkpoint[name]


def _bin(height: float) -> int:
    return int(min(max((height - _LOWEST) / _STEP, 0), _BINS - 1))
