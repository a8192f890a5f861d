"""The running audit's entries, from a method's scores."""

import math

import numpy as np

from tocsin_detectors.arrays import Floats, Indices
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries
from tocsin_detectors.guarantee.stretches import Stretches
from tocsin_detectors.series.learn import log_levels
from tocsin_detectors.series.method import Family


class FamilyEntries:
    """Makes the audit's entries for one family of tests."""

    def __init__(
        self,
        family: Family,
        threshold: thresholds.Threshold,
        usual_log: float,
        least_decisions: float,
    ) -> None:
        """Nothing is extrapolated from a record of fewer than `least_decisions`."""
        self._family = family
        self._stretches = Stretches(family.entry)
        # How far the mean logarithm lies under the mean's tells how related the scores are.
        trials = family.entry * len(family.covers)
        shortfall = max(math.log(threshold.level) - usual_log, family.span / (family.dof * trials))
        dof = (1 + math.sqrt(1 + 4 * shortfall / 3)) / (2 * shortfall)
        self.test = AuditedTest(
            threshold,
            dof,
            trials,
            steady=family.steady,
            least_entries=least_decisions / family.entry,
        )
        self._usual_level = threshold.level * math.exp(-shortfall)

    def push(self, rows: Indices, scores: Floats, limits: Floats) -> AuditEntries:
        ends, stretches = self._stretches.push(scores)
        if not len(ends):
            return AuditEntries(ends, np.zeros(0), np.zeros(0))
        peaks = np.fmax.reduce(stretches / limits, axis=(1, 2))
        known = ~np.isnan(peaks)
        if self._family.steady:
            levels = np.exp(log_levels(stretches[known], self._family))
        else:
            levels = np.full(np.count_nonzero(known), self._usual_level)
        return AuditEntries(rows[ends[known]], levels, peaks[known])
