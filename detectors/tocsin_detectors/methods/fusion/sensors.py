"""Sensors whose noise has changed: covered, louder, quieter, or at another level."""

import math

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.decisions import Remarks
from tocsin_detectors.guarantee.audit import CHANCE_ERRORS, HYSTERESIS, SPANS, WANDER_DEVIATIONS
from tocsin_detectors.health.flags import DRIFTS, Flag, raised, same
from tocsin_detectors.level import RecentMedian, quantiles
from tocsin_detectors.methods.fusion.model import FAR, Model

CALM = 0.1  # a sensor's calm variance is this quantile of its windows' variances
CALM_SHARE = 0.45  # what that is for steady thermal noise, as a share of the mean variance
_COVERED, _UNCOVERED = 0.3, 0.5  # times the calm variance; they differ so that it does not flicker
# A room may fall quiet by itself, but slowly and not without end.
_FOLLOWS_DB_PER_S, _MOST_FALL_DB = 0.5 / 60, 15.0
_WINDOWS = SPANS[0]  # whose median shows drift: half a minute. Half as many show covering
_EVERY = 3  # windows from one look to the next, since their medians move slowly


def calm_variances(variances: Floats) -> Floats:
    """Each sensor's calm variance, from `[window, sensor]` with NaN where there is no window."""
    return np.nan_to_num(quantiles(variances, [CALM])[0]).ravel()


class SensorChecks:
    """Looks at windows that do not overlap. The joint score could hide one sensor among the rest.

    Attributes:
        calm: The calmest that each sensor is known to be, as a variance.
        usual: The least and the most power that each may have, over the calibrated one.
    """

    def __init__(
        self, model: Model, calm: Floats, spread: float, window_s: float, *, adapt: bool
    ) -> None:
        """`spread` is by how much the level wandered in the calibration."""
        self._model, sensors = model, len(calm)
        self._calibrated = self.calm = calm * (model.counts > 0)
        self._pace = 10 ** (_FOLLOWS_DB_PER_S * _EVERY * window_s / 10) if adapt else 1.0
        self._counts, self._windows = np.maximum(model.counts, 1), 0
        self._variances = RecentMedian(_WINDOWS // 2, 3 * _WINDOWS // 8)
        self._powers = RecentMedian(_WINDOWS, 3 * _WINDOWS // 4 + 1)
        # A sensor's power may double, beyond the calibrated wander and the error of a log median.
        error = CHANCE_ERRORS * np.sqrt(math.pi / (self._counts * _WINDOWS))
        self._tolerance = math.log(2) + WANDER_DEVIATIONS * spread + error
        self.usual = np.ones((2, sensors))
        self._masks = {flag: np.zeros(sensors, bool) for flag in (Flag.COVERED, *DRIFTS)}
        self._masks[Flag.UNCALIBRATED] = model.counts == 0
        self.remarks = Remarks(0, raised(self._masks))

    def add(self, row: int, window: Floats, own: Floats, *, quiet: bool) -> list[Remarks]:
        """Returns the new remarks, if any. `own` is each sensor's distance, or NaN if unusable."""
        self._variances.add(np.where(np.isnan(own), np.nan, window.var(axis=1)))
        if quiet:
            self._powers.add(own / self._counts)
        self._windows += 1
        if self._windows % _EVERY:
            return []
        self._judge_covering()
        if quiet:
            self._judge_drift(np.abs(window.mean(axis=1) - self._model.level) * np.isfinite(own))
        if same(flags := raised(self._masks), self.remarks.flags):
            return []
        doubt = "a sensor is much louder than at calibration" if Flag.LOUDER in flags else None
        if Flag.QUIETER in flags:
            doubt = "a sensor is much quieter than at calibration: it may be covered or deaf"
        self.remarks = Remarks(row, flags, doubt)
        return [self.remarks]

    def _judge_covering(self) -> None:
        """A covered sensor loses its noise. For the others, `calm` follows the room."""
        median, was = self._variances.value, self._masks[Flag.COVERED]
        lost = median < np.where(was, _UNCOVERED, _COVERED) * self.calm
        self._masks[Flag.COVERED] = covered = np.where(np.isnan(median), was, lost)
        lowest = self._calibrated * 10 ** (-_MOST_FALL_DB / 10)
        wanted = np.minimum(np.maximum(CALM_SHARE * median, lowest), self._calibrated)
        followed = np.minimum(np.maximum(wanted, self.calm / self._pace), self.calm * self._pace)
        self.calm = np.where(covered | np.isnan(median), self.calm, followed)

    def _judge_drift(self, offsets: Floats) -> None:
        power, (least, most) = self._powers.value + 1e-300, self.usual
        shift = np.log(power / np.minimum(np.maximum(power, least), most))
        far = FAR * np.sqrt(np.maximum(most, 1)) * self._model.noise
        for flag, change, limit in (
            (Flag.LOUDER, shift, self._tolerance),
            (Flag.QUIETER, -shift, self._tolerance),
            (Flag.LEVEL, offsets, far),
        ):
            self._masks[flag] = change > np.where(self._masks[flag], HYSTERESIS, 1) * limit
