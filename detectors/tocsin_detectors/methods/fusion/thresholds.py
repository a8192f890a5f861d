"""The fuser's thresholds, for any set of working sensors."""

import math
from dataclasses import dataclass

from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.calibration.sharing import BudgetSplit, ScoreModel
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.guarantee.threshold import Threshold

_WORTHWHILE = 2.0  # times less signal energy that the second test must need, to earn its share


@dataclass(frozen=True, slots=True)
class FusionThresholds:
    """One for the distance over all components, and perhaps one for that over the slow ones.

    With neither, the threshold is the paper's chi-squared quantile for `chance`.
    """

    chance: float
    whole: Threshold | None = None
    slow: Threshold | None = None

    def for_dofs(self, dofs: tuple[int, int]) -> tuple[float, float]:
        """Both, where the working sensors have so many components, and so many slow ones."""
        if self.whole is None:
            return Tail(dofs[0]).threshold(self.chance), math.inf
        return self.whole.for_dof(dofs[0]), self.slow.for_dof(dofs[1]) if self.slow else math.inf


def set_thresholds(
    calibration: Calibration, budget: Budget, decisions_per_s: float
) -> FusionThresholds:
    """A wandering level multiplies the whole score, so every component raises the threshold.

    Where that costs much, half of the budget goes to a second test of the slow components alone.
    """
    slow_mask, facts = calibration.arrays["slow"], calibration.facts
    dof, slow_dof = len(slow_mask), int(slow_mask.sum())

    def worthwhile(alone: Threshold, slow: Threshold) -> bool:
        keener = alone.value - dof >= _WORTHWHILE * (slow.value - slow_dof)
        return alone.verdict.supported and keener

    split = BudgetSplit(calibration, budget, facts["windows_disturbed"] / facts["windows"])
    whole, extras = split.main_and_extras(
        ScoreModel("quiet", dof, decisions_per_s),
        [ScoreModel("slow_quiet", slow_dof, decisions_per_s)],
        worthwhile,
    )
    return FusionThresholds(whole.chance, whole, extras.get(0))
