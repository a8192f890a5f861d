"""The calibrated threshold of each of a method's families of tests."""

from dataclasses import replace

from tocsin_detectors import formatting
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.calibration.sharing import BudgetSplit, ScoreModel
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.threshold import LEAST_INDEPENDENT, Threshold
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.series.method import Method

# Held-out data may lower a threshold until this share of the quiet decisions is over it. Any
# lower, and one endless alarm would count as few. It was chosen after seeing SKAB and CalIt2.
_MOST_OVER = 0.02
# A test whose decisions overlap is over its threshold for some spans at each alarm, so a loose
# budget allows it that much, up to a limit. These were chosen after seeing the Michigan data.
_SPANS_OVER, _VERY_MOST_OVER = 3, 0.125


def days_short_s(calibration: Calibration, rate_hz: float) -> float:
    """How much longer a model of daily habits must be watched, before its tail can be checked.

    Each day is only one example of such habits. This rule was chosen after seeing ROBOD.
    """
    return max(0.0, LEAST_INDEPENDENT * DAY_S - float(calibration.facts["rows"]) / rate_hz)


def set_thresholds(
    method: Method, calibration: Calibration, budget: Budget, rate_hz: float, short_s: float
) -> list[Threshold]:
    """Give each family an equal part of the budget.

    `short_s` is from `days_short_s`. While it is above 0, no guarantee is extrapolated.
    """
    facts, families, decisions_per_s = calibration.facts, method.families, rate_hz / method.step
    tests = []
    for index, family in enumerate(families):
        in_alarm = budget.tail(decisions_per_s) * _SPANS_OVER * (family.span - 1)
        over = min(max(_MOST_OVER, in_alarm), _VERY_MOST_OVER) / len(families)
        count = len(family.covers)
        tests.append(
            ScoreModel(
                f"quiet{index}", family.dof, count * decisions_per_s, family.prior, over / count
            )
        )
    split = BudgetSplit(calibration, budget, facts["left_out"] / facts["rows"])
    learnt = formatting.duration(facts["rows"] / rate_hz)
    reason = (
        f"habits differ from day to day, and it has learnt from {learnt}, "
        f"of the {LEAST_INDEPENDENT} days needed to extrapolate"
    )
    return [
        replace(
            each,
            verdict=Verdict("unsupported", reason, provisional=True),
            advice="let it run, or loosen the budget",
        )
        if short_s and each.verdict.grade == "modelled"
        else each
        for each in split.equally(tests)
    ]
