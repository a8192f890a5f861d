"""What the two methods have in common."""

import math
from collections.abc import Sequence

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.level import quantile
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.methods.entropy.trailing import Trailing
from tocsin_detectors.series.method import Family
from tocsin_detectors.series.standard import middle_and_spread

# These statistics are means of many terms. With many degrees of freedom, doubt about a score's
# scale is doubt about their middle and spread. With few it would be an enormously long tail.
# The number was chosen after seeing results on the Michigan data.
DOF = 12
# Across sensors, evidence is also added up over so many windows. That must be a deviation stronger
# to count, so that the second look hardly changes the scores of noise.
_WINDOWS, _HANDICAP = 4, 1.0
_LEAST_DECISIONS = 8  # the fewest from which a test's middle and spread are estimated


class SetMethod:
    """The base of `Entropy` and `Divergence`, which both score sets of readings."""

    can_rest = False
    families: Sequence[Family]

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.channels = self.reach = plan.channels
        self.step, self.least_rows, self.most_rows = plan.step, plan.least_rows, plan.most_rows

    @property
    def judged_rows(self) -> int:
        """The rows from which a decision adds up its evidence."""
        return self.plan.rows * (1 + _WINDOWS * self.plan.across)

    def family(self, name: str, rows: int) -> Family:
        """The family of the plan's tests, when each decision depends on `rows` rows."""
        return Family(name, self.plan.covers, DOF, math.ceil(rows / self.plan.step))

    def null(self, name: str, values: Floats, points: Floats, least_spread: float) -> Arrays:
        """A pooled statistic's `[middle or spread or usual points, test]`, and its long spread.

        `least_spread` is about what independent points give, for one point. A short calibration
        often shows less by chance.
        """
        plan = self.plan
        values, points = (pooled := Pooled(plan)).push(values, points)
        enough = np.count_nonzero(~np.isnan(values), axis=0) >= _LEAST_DECISIONS
        if not enough.any():
            what = (
                "sensors at once" if plan.across else f"of a sensor's last {plan.window} readings"
            )
            raise CalibrationError(
                f"too many readings are missing; it needs {plan.least_points} {what}"
            )
        (middle, spread), usual = middle_and_spread(values), quantile(points, 0.5)
        spread = np.maximum(spread, least_spread / np.sqrt(usual))
        _, long_spread = middle_and_spread(pooled.long_means((values - middle) / spread))
        long_spread = np.fmax(long_spread, _WINDOWS**-0.5 if plan.across else np.inf)
        return {
            name: np.where(enough, [middle, spread, usual], np.nan),
            f"long_{name}": long_spread,
        }

    def joined(self, stretches: Sequence[Floats]) -> Floats:
        """All the stretches as one array. Raises `CalibrationError` if there are no rows."""
        if not sum(map(len, stretches)):
            raise CalibrationError("there was no data")
        return np.vstack(stretches)

    def ranges(self, model: Arrays) -> Floats:
        """The bounds, or else four deviations either way."""
        return np.asarray(model["scale"] * (1 if self.plan.bounds else 8))

    def explain(self, model: Arrays) -> list[tuple[str, str]]:
        trend = f"over {formatting.count(self.plan.trend, 'sample')}" if self.plan.trend else "none"
        return [("sets", self.plan.describe()), ("detrending", trend)]


class Pooled:
    """Averages a statistic over the last `window` moments across sensors, and not along time."""

    def __init__(self, plan: Plan) -> None:
        self._trailing = Trailing(plan.window if plan.across else 1, 2 * plan.tests)
        self._long = Trailing(_WINDOWS * plan.window if plan.across else 1, plan.tests)

    def push(self, values: Floats, points: Floats) -> Floats:
        """The pooled statistic and the points behind it, as `[value or points, decision, test]`."""
        blind, tests = np.isnan(values), values.shape[1]
        means, known = self._trailing.push(np.hstack([values, np.where(blind, np.nan, points)]))
        return np.where(blind, np.nan, [means[1:, :tests], (means * known)[1:, tests:]])

    def long_means(self, deviations: Floats) -> Floats:
        """Their means over the last few windows, in which a missing one is no evidence."""
        means, _ = self._long.push(np.where(np.isnan(deviations), 0, deviations))
        return np.where(np.isnan(deviations), np.nan, means[1:])

    def deviations(self, values: Floats, points: Floats, model: Arrays, name: str) -> Floats:
        """How far it is from its middle. Fewer points than usual are noisier, and count for less.

        What has lasted makes that larger, by no more than a steady change could. So the evidence
        ends when the change does.
        """
        (values, points), (middle, spread, usual) = self.push(values, points), model[name]
        now = (values - middle) / spread * np.sqrt(np.minimum(points / usual, 1))
        lasted = np.sign(now) * self.long_means(now) / model[f"long_{name}"] - _HANDICAP
        return np.asarray(np.sign(now) * lasted.clip(np.abs(now), _WINDOWS**0.5 * np.abs(now)))
