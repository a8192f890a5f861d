"""The fuser's thresholds, for any set of working sensors."""

import math
from dataclasses import dataclass, replace

from tocsin_detectors.base import Calibration
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.guarantee.threshold import Threshold, set_threshold

_WORTHWHILE = 2.0  # times less signal energy that the second test must need


@dataclass(frozen=True, slots=True)
class Limits:
    """With neither threshold, the paper's chi-squared quantile for `chance`."""

    chance: float
    whole: Threshold | None = None
    slow: Threshold | None = None

    def for_dofs(self, dofs: tuple[int, int]) -> tuple[float, float]:
        """For the distance over all components, and for that over the slow ones."""
        if self.whole is None:
            return Tail(dofs[0]).threshold(self.chance), math.inf
        return self.whole.for_dof(dofs[0]), self.slow.for_dof(dofs[1]) if self.slow else math.inf


def set_limits(calibration: Calibration, budget: Budget, decisions_per_s: float) -> Limits:
    """A wandering level multiplies the whole score, so every component raises the threshold.

    Where that costs much, half of the budget goes to a second test of the slow components alone.
    """
    slow_mask = calibration.arrays["slow"]
    facts, dof, slow_dof = calibration.facts, len(slow_mask), int(slow_mask.sum())

    def threshold(name: str, dof: int, share: float) -> Threshold:
        return set_threshold(
            QuietScores.from_arrays(calibration.arrays, name),
            dof,
            budget.share(share),
            decisions_per_s,
            disturbances=calibration.disturbances,
            disturbed=facts["windows_disturbed"] / facts["windows"],
        )

    alone, slow = threshold("quiet", dof, 1), threshold("slow_quiet", slow_dof, 0.5)
    supported = "unsupported" not in (alone.verdict.grade, slow.verdict.grade)
    if not supported or alone.value - dof < _WORTHWHILE * (slow.value - slow_dof):
        return Limits(alone.chance, alone)
    whole = threshold("quiet", dof, 0.5)
    if whole.verdict.grade == "observed":
        whole = replace(whole, verdict=slow.verdict)
    return Limits(whole.chance, whole, slow)
