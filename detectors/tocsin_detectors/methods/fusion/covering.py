"""Whether a sensor has lost its noise, as it does when somebody covers its lens."""

from collections import deque

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask
from tocsin_detectors.guarantee.quiet import BIN_SCORES
from tocsin_detectors.methods.fusion.model import Model

_CALM = 0.1  # a sensor's calm variance is this quantile of its windows' variances
_CALM_SHARE = 0.45  # what that is for steady thermal noise, as a share of the mean variance
_WINDOWS = 12  # whose median variance is judged: 15 s at the usual settings
_LEAST_SEEN = 9  # of those windows, for a sensor's median to count
_COVERED, _UNCOVERED = 0.3, 0.5  # times the calm variance; they differ so that it does not flicker
# A room may fall quiet by itself, but slowly and not without end.
_FOLLOWS_DB_PER_S = 0.5 / 60
_MOST_FALL_DB = 15.0


def calm_variances(variances: Floats) -> Floats:
    """Each sensor's calm variance, from `[window, sensor]` with NaN where there is no window."""
    columns = (column[np.isfinite(column)] for column in variances.T)
    return np.array([np.quantile(column, _CALM) if len(column) else 0.0 for column in columns])


def stored_calm(arrays: Arrays, model: Model) -> Floats:
    """The calibration's calm variances. Format version 1 kept none, so they are estimated."""
    if "calm" in arrays:
        return np.asarray(arrays["calm"] * (model.counts > 0))
    share, counts = _CALM_SHARE, arrays.get("quiet_scores", np.zeros(1))
    if total := counts.sum():  # spikes raise the mean, and the scores show by how much
        calm_score = BIN_SCORES[np.cumsum(counts).searchsorted(_CALM * total)]
        share = min(share, calm_score * total / (counts @ BIN_SCORES))
    return np.asarray(share * model.noise**2 * (model.counts > 0))


class Covering:
    """Compares each sensor's recent variance with the calmest that it is known to be."""

    def __init__(self, calm: Floats, period_s: float, *, adapt: bool) -> None:
        """`period_s` is the time from one call of `judge` to the next."""
        self._calibrated = calm
        self._pace = 10 ** (_FOLLOWS_DB_PER_S * period_s / 10) if adapt else 1.0
        self._variances: deque[Floats] = deque(maxlen=_WINDOWS)
        self.calm = calm.copy()
        self.covered = np.zeros(len(calm), bool)

    def add(self, variances: Floats) -> None:
        """Take the next window's variances, with NaN for the sensors that are unusable."""
        self._variances.append(variances)

    def judge(self, replaced: Mask) -> None:
        """Bring `covered` up to date, and let `calm` follow the sensors that are not.

        It follows at once for those that have been `replaced` by quieter ones.
        """
        if len(self._variances) < _WINDOWS:
            return
        ordered = np.sort(np.array(self._variances), axis=0)  # NaN comes last
        seen = np.isfinite(ordered).sum(axis=0)
        median, known = ordered[seen // 2, np.arange(len(seen))], seen >= _LEAST_SEEN
        lost = median < np.where(self.covered, _UNCOVERED, _COVERED) * self.calm
        self.covered = np.where(known, lost, self.covered)
        lowest = self._calibrated * 10 ** (-_MOST_FALL_DB / 10)
        wanted = np.minimum(np.maximum(_CALM_SHARE * median, lowest), self._calibrated)
        followed = np.minimum(np.maximum(wanted, self.calm / self._pace), self.calm * self._pace)
        followed = np.where(replaced, wanted, followed)
        self.calm = np.where(known & ~self.covered, followed, self.calm)
