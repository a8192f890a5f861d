"""The running audit of a fuser: of its score, and of each sensor on its own."""

import math
from collections import deque

import numpy as np

from tocsin_detectors.base import Decision, Floats, Mask, Verdict
from tocsin_detectors.fusion.model import Model
from tocsin_detectors.fusion.scoring import FAR
from tocsin_detectors.guarantee.audit import SPELLS, Audit
from tocsin_detectors.guarantee.threshold import Threshold
from tocsin_detectors.ranges import Range, named_runs

_FACTOR = 2.0  # in power, by which one sensor may change beyond the calibrated wander
_EVERY = 4  # entries between looks at the sensors


class Drift:
    def __init__(self, model: Model, threshold: Threshold, span: int) -> None:
        self._model = model
        self._span = span
        self._audit = Audit(threshold, threshold.tail.dof, span)
        self._decisions = 0
        self._entries = 0
        self._peak = 0.0
        self._powers: deque[Floats] = deque(maxlen=SPELLS[0])
        self._counts = np.maximum(model.counts, 1)
        error = 4.5 * np.sqrt(math.pi / (self._counts * SPELLS[0]))
        self._tolerance = math.log(_FACTOR) + 3.5 * threshold.tail.spread + error
        self._masks: dict[str, Mask] = {
            kind: np.zeros(len(model.counts), bool) for kind in ("louder", "quieter", "level")
        }
        self.flags: dict[str, tuple[Range, ...]] = {}
        self.verdict = threshold.verdict

    def add(self, decision: Decision, level: float, own: Floats, window: Floats) -> bool:
        """Returns whether the verdict or the flags may have changed."""
        if math.isnan(decision.score):
            return False
        self._peak = max(self._peak, decision.score / decision.threshold)
        self._decisions += 1
        if self._decisions % self._span:
            return False
        peak, self._peak = self._peak, 0.0
        self._audit.add(float(level), peak)
        if peak < 1:
            self._powers.append(own / self._counts)
            self._entries += 1
            if self._entries >= SPELLS[0] and not self._entries % _EVERY:
                self._examine_sensors(window, np.isfinite(own))
        self.verdict = self._audit.verdict
        if self.verdict.grade != "unsupported":
            if "quieter" in self.flags:
                reason = "a sensor is much quieter than at calibration: it may be covered or deaf"
                self.verdict = Verdict("unsupported", reason)
            elif "louder" in self.flags:
                self.verdict = Verdict("unsupported", "a sensor is much louder than at calibration")
        return True

    def _examine_sensors(self, window: Floats, usable: Mask) -> None:
        powers = np.sort(np.array(self._powers), axis=0)  # NaN last
        seen = np.isfinite(powers).sum(axis=0)
        median = powers[seen // 2, np.arange(len(seen))]
        shift = np.where(usable & (seen > 0.75 * len(powers)), np.log(median + 1e-300), 0)
        offset = np.abs(window.mean(axis=1) - self._model.level) * usable
        for kind, change, limit in (
            ("louder", shift, self._tolerance),
            ("quieter", -shift, self._tolerance),
            ("level", offset, FAR * self._model.noise),
        ):
            self._masks[kind] = change > np.where(self._masks[kind], 0.7, 1) * limit
        self.flags = named_runs(self._masks)
