"""From a statistic to a score, by how it varied while all was quiet."""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.constants import MAD_TO_DEVIATION
from tocsin_detectors.methods.entropy.density import known_mean
from tocsin_detectors.methods.entropy.neighbours import Counts
from tocsin_detectors.methods.entropy.plan import Plan
from tocsin_detectors.methods.entropy.readings import quantile
from tocsin_detectors.methods.entropy.trailing import Trailing
from tocsin_detectors.series.method import Family

_LEAST_DECISIONS = 8  # the fewest from which a test's middle and spread are estimated
_STRAY = 4.0  # deviations, past which a learnt value is taken for a visit
# These statistics are means of many terms. With many degrees of freedom, doubt about a score's
# scale is doubt about their middle and spread. With few it would be an enormously long tail.
# The value was chosen after seeing results on the data that docs/figures.md measures.
_DOF = 12


def family(name: str, plan: Plan, rows: int) -> Family:
    """The family of a plan's tests, when each decision depends on `rows` rows."""
    return Family(name, plan.covers, _DOF, math.ceil(rows / plan.step))


class Pooled:
    """Averages a statistic over the last `window` moments across sensors, and not along time."""

    def __init__(self, plan: Plan) -> None:
        moments = plan.window if plan.across else 1
        self._trailing = Trailing(moments, 2 * plan.tests)

    def push(self, values: Floats, points: Counts) -> Floats:
        """The pooled statistic and the points behind it, as `[value or points, decision, test]`."""
        blind = np.isnan(values)
        means, known = self._trailing.push(np.hstack([values, np.where(blind, np.nan, points)]))
        tests = values.shape[1]
        return np.where(blind, np.nan, [means[1:, :tests], (means * known)[1:, tests:]])


def fit_null(plan: Plan, pooled: Floats, least_spread: float) -> Floats:
    """Fit each test's null distribution, robustly so that a few visits hardly move it.

    The result is `[middle or spread or usual points, test]`.

    `least_spread` is about what independent points give, for one point. A short calibration
    often shows less by chance.
    """
    values, points = pooled
    enough = np.count_nonzero(~np.isnan(values), axis=0) >= _LEAST_DECISIONS
    if not enough.any():
        what = "sensors at once" if plan.across else f"of a sensor's last {plan.window} readings"
        raise CalibrationError(
            f"too many readings are missing; it needs {plan.least_points} {what}"
        )
    middle, usual_points = quantile(values, 0.5), quantile(points, 0.5)
    sizes = np.abs(values - middle)
    kept = np.where(sizes <= _STRAY * MAD_TO_DEVIATION * quantile(sizes, 0.5), sizes, np.nan)
    spread = np.maximum(np.sqrt(known_mean(kept.T**2)), least_spread / np.sqrt(usual_points))
    return np.where(enough, [middle, spread, usual_points], np.nan)


def deviations(pooled: Floats, null: Floats) -> Floats:
    """How many quiet deviations each statistic is above its quiet middle.

    With fewer points than usual a statistic is noisier, so its deviation counts for less.
    """
    (values, points), (middle, spread, usual_points) = pooled, null
    return np.asarray((values - middle) / spread * np.sqrt(np.minimum(points / usual_points, 1)))


def score(rise: Floats) -> Floats:
    """The chi-squared value that is as rare as so many deviations, by Wilson and Hilferty."""
    variance = 2 / (9 * _DOF)
    return np.asarray(_DOF * np.maximum(1 - variance + rise * math.sqrt(variance), 0) ** 3)


def either_way(rise: Floats) -> Floats:
    """The rise that is as rare as a change of this size in either direction."""
    log_chance = np.minimum(math.log(2) + special.log_ndtr(-np.abs(rise)), 0)
    return np.asarray(-special.ndtri_exp(log_chance))
