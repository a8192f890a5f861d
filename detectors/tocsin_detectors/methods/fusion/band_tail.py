"""How often one band's background crosses a limit, and the limit that keeps its budget."""

import math

import numpy as np

from tocsin_detectors.arrays import Floats, Mask, sums_from_top
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import BIN_SCORES, QuietScores
from tocsin_detectors.guarantee.tail import Prior, fit_tail
from tocsin_detectors.guarantee.threshold import Threshold, set_threshold
from tocsin_detectors.methods.fusion.background import KEPT_A_PERIOD
from tocsin_detectors.methods.fusion.bands import BANDS, PERIODS

BAND_SHARE = 0.1  # of the budget, for all the bands together
_MOST_WANDER = 0.5  # a wider spread of the window test comes from spikes, which few bands share
_WANDER_DOUBT = 0.05  # by how much a band's log-variance may plausibly exceed the window test's
_TOP_PEAKS = 20  # to which a power law is fitted, where no tail model holds


class BandTail:
    """One band's quiet scores, pooled over its sensors, against its share of the budget."""

    def __init__(
        self,
        quiet: QuietScores,
        whole: Threshold,
        budget: Budget,
        band: int,
        blocks_per_s: float,
        learnt: Mask,
    ) -> None:
        share, sensors = budget.share(BAND_SHARE / BANDS), int(learnt.sum())
        self._trials_per_s = sensors * blocks_per_s
        self._seen_s = quiet.count * PERIODS[band] / KEPT_A_PERIOD / self._trials_per_s
        # The window test has far more degrees of freedom, so it knows best how the noise wanders.
        # Its spread is taken without a margin, since the band's own fit adds one.
        wander = fit_tail(whole.quiet, whole.tail.dof, Prior()).measured_spread
        prior = Prior(variance=min(wander, _MOST_WANDER) ** 2, doubt=_WANDER_DOUBT)
        self.threshold = set_threshold(quiet, 1, share, self._trials_per_s, prior)
        self._above = sums_from_top(quiet.peaks)
        count = int(min(_TOP_PEAKS, math.ceil(self._above[0] / 4)))
        top = BIN_SCORES[np.searchsorted(-self._above, -np.arange(1, count + 1), "right") - 1]
        # This is Hill's estimate of the exponent, for peaks whose rate falls as a power of score.
        self._knee, self._knee_rate = float(top[-1]), count / self._seen_s
        self._exponent = 1 / max(float(np.log(top / top[-1]).mean()), 0.01)
        # Whether the quiet scores have a heavier tail than the model allows.
        self.heavy = self.threshold.check.startswith("failed")
        # The lowest limit that keeps the band's budget. It clears every held-out peak, so the bands
        # add no alarm to those by which the budget was `observed`.
        self.least_score = max(self.threshold.value, 1.01 * float(top[0]))
        if self.heavy:
            rise = (self._knee_rate / share.alarms_per_s) ** min(1 / self._exponent, 10)
            self.least_score = max(self.least_score, self._knee * rise)

    def alarms_per_s(self, scores: Floats) -> float:
        """The crossings to expect, where each sensor's limit is at one of these scores."""
        seen = self._above[np.minimum(BIN_SCORES.searchsorted(scores), len(BIN_SCORES) - 1)]
        beyond = self._knee_rate * (self._knee / np.maximum(scores, self._knee)) ** self._exponent
        if not self.heavy:
            chances = [self.threshold.tail.chance(score) for score in scores]
            beyond = np.minimum(beyond, self._trials_per_s * np.array(chances))
        return float(np.where(scores < self._knee, seen / self._seen_s, beyond).mean())
