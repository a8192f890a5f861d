"""An armed method's thresholds, and whether they can still be trusted."""

import math

import numpy as np

from tocsin_detectors import words
from tocsin_detectors.base import Calibration, Floats
from tocsin_detectors.guarantee import threshold as thresholds
from tocsin_detectors.guarantee.audit import Audit
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES, QuietScores
from tocsin_detectors.series.method import Family, Method
from tocsin_detectors.series.stream import family_columns

_MOST_OVER = 0.02  # of the quiet decisions
_GRADES = ("unsupported", "modelled", "observed")


def log_level(entry: Floats, family: Family) -> float:
    """Of some scores, of which at least one is known. The floor is for counts of nothing."""
    return math.log(max(float(np.nanmean(entry)) / family.dof, 0.01))


class _FamilyWatch:
    def __init__(
        self, family: Family, columns: slice, threshold: thresholds.Threshold, usual_log: float
    ) -> None:
        self.family, self.columns, self.threshold = family, columns, threshold
        # How far the mean logarithm lies under the mean's tells how related the scores are.
        trials = family.entry * len(family.covers)
        shortfall = max(math.log(threshold.level) - usual_log, family.span / (family.dof * trials))
        dof = (1 + math.sqrt(1 + 4 * shortfall / 3)) / (2 * shortfall)
        self.audit = Audit(threshold, dof, trials)
        self._steady_level = threshold.level * math.exp(-shortfall)
        self.nearest = BIN_SCORES[threshold.quiet.scores > 0].max(initial=0) / threshold.value
        self._entry: list[Floats] = []

    def add(self, scores: Floats) -> None:
        self._entry.append(scores[self.columns])
        if len(self._entry) < self.family.entry:
            return
        entry, self._entry = np.array(self._entry), []
        if not np.isnan(entry).all():
            level = (
                math.exp(log_level(entry, self.family))
                if self.family.steady
                else self._steady_level
            )
            self.audit.add(level, float(np.nanmax(entry)) / self.threshold.value)


class Watch:
    def __init__(
        self, method: Method, calibration: Calibration, budget: Budget, rate_hz: float
    ) -> None:
        self._budget = budget
        self._families = []
        disturbed = calibration.facts["left_out"] / calibration.facts["rows"]
        for index, (family, columns) in enumerate(
            zip(method.families, family_columns(method), strict=True)
        ):
            threshold = thresholds.set_threshold(
                QuietScores.from_arrays(calibration.arrays, f"quiet{index}"),
                family.dof,
                budget.share(1 / len(method.families)),
                len(family.covers) * rate_hz / method.step,
                family.prior,
                calibration.disturbances,
                disturbed,
                most_over=_MOST_OVER / len(method.families) / len(family.covers),
            )
            total, entries = calibration.arrays["log_levels"][index]
            self._families.append(_FamilyWatch(family, columns, threshold, total / max(1, entries)))
        self.limits = np.concatenate(
            [np.full(len(each.family.covers), each.threshold.value) for each in self._families]
        )
        self.verdict = self._weakest().audit.verdict

    def add(self, scores: Floats) -> None:
        for each in self._families:
            each.add(scores)
        self.verdict = self._weakest().audit.verdict

    def tails(self) -> dict[str, thresholds.Threshold]:
        return {f"the score for {each.family.name}": each.threshold for each in self._families}

    def explain(self) -> list[tuple[str, str]]:
        several = len(self._families) > 1
        values = ", ".join(
            words.number(each.threshold.value) + f" ({each.family.name})" * several
            for each in self._families
        )
        weakest = self._weakest()
        lines = [("threshold", f"{values}, for {self._budget}")]
        lines += [("weakest test", weakest.family.name)] * several
        return lines + thresholds.explain(weakest.threshold, self._budget)

    def _weakest(self) -> _FamilyWatch:
        return min(
            self._families,
            key=lambda each: (_GRADES.index(each.audit.verdict.grade), -each.nearest),
        )
