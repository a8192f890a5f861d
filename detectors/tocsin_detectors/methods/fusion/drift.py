"""Whether any one sensor has drifted, which the joint score could hide among the others."""

import math
from collections import deque

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.guarantee.audit import CHANCE_ERRORS, HYSTERESIS, SPANS, WANDER_DEVIATIONS
from tocsin_detectors.guarantee.threshold import Threshold
from tocsin_detectors.health.flags import DRIFTS, Flag, Masks, raised
from tocsin_detectors.methods.fusion.model import FAR, Model

_FACTOR = 2.0  # in power, by which one sensor may change beyond the calibrated wander
_EVERY = 4  # windows between looks at the sensors, since a median of 24 moves slowly
# A sensor's median counts only if it was usable in over this share of the 24 windows.
_LEAST_SEEN = 0.75


class SensorDrift:
    """Compares each sensor's median power in recent quiet windows with its calibration."""

    def __init__(self, model: Model, threshold: Threshold) -> None:
        self._model = model
        self._windows = 0
        self._powers: deque[Floats] = deque(maxlen=SPANS[0])
        self._counts = np.maximum(model.counts, 1)
        error = CHANCE_ERRORS * np.sqrt(math.pi / (self._counts * SPANS[0]))  # of a log median
        self._tolerance = math.log(_FACTOR) + WANDER_DEVIATIONS * threshold.tail.spread + error
        self._masks = {flag: np.zeros(len(model.counts), bool) for flag in DRIFTS}
        self.flags: Masks = {}
        self.levels = (1.0, 1.0)  # the least and the most power that are usual, over the calibrated

    @property
    def doubt(self) -> str | None:
        if Flag.QUIETER in self.flags:
            return "a sensor is much quieter than at calibration: it may be covered or deaf"
        return "a sensor is much louder than at calibration" if Flag.LOUDER in self.flags else None

    def add(self, own: Floats, window: Floats) -> None:
        """Take a quiet window, with each sensor's own distance, which is NaN if it was unusable."""
        self._powers.append(own / self._counts)
        self._windows += 1
        if self._windows < SPANS[0] or self._windows % _EVERY:
            return
        powers, usable = np.sort(np.array(self._powers), axis=0), np.isfinite(own)  # NaN last
        seen = np.isfinite(powers).sum(axis=0)
        median = powers[seen // 2, np.arange(len(seen))]
        shift = np.log(median + 1e-300)
        shift -= np.minimum(np.maximum(shift, math.log(self.levels[0])), math.log(self.levels[1]))
        shift[~usable | (seen <= _LEAST_SEEN * len(powers))] = 0
        offset = np.abs(window.sum(axis=1) / window.shape[1] - self._model.level) * usable
        far = FAR * math.sqrt(max(self.levels[1], 1)) * self._model.noise
        if not (self.flags or ((np.abs(shift) > self._tolerance) | (offset > far)).any()):
            return  # nearly always
        for flag, change, limit in (
            (Flag.LOUDER, shift, self._tolerance),
            (Flag.QUIETER, -shift, self._tolerance),
            (Flag.LEVEL, offset, far),
        ):
            self._masks[flag] = change > np.where(self._masks[flag], HYSTERESIS, 1) * limit
        self.flags = raised(self._masks)
