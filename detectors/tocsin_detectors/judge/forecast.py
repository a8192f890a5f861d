"""The false alarms to expect, as a range, whatever the grade. See docs/promise.md."""

from typing import NamedTuple

from scipy import special

from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.judge.tally import LEAST_SPAN_S, NUISANCE, REAL, Tally

_OUTSIDE = 0.05  # the chance that the true rate lies beyond either end
_NEWS = 3.0  # the ratio by which the upper end must move, to be worth a state of its own


class Forecast(NamedTuple):
    """In alarms a second."""

    least: float = 0.0
    most: float = 0.0

    @staticmethod
    def of(
        verdict: Verdict, budget: Budget, tally: Tally, now_s: float, learnt_s: float
    ) -> "Forecast":
        """Without a guarantee it rests on the alarms so far, and on the `learnt_s` before them.

        An unmarked alarm may or may not have been false, which is what keeps the two ends apart.
        """
        if verdict.supported:
            return Forecast(0.0, budget.alarms_per_s)
        alarms, watched_s = tally.recent(now_s)
        before_s = max(learnt_s, LEAST_SPAN_S)
        # The calibration had no alarms, unless its background reached `must_catch`.
        foretold = 0.0 if tally.verdict is verdict else (verdict.alarms_per_s or 0.0) * before_s
        possible = foretold + sum(each.mark != REAL for each in alarms)
        certain = sum(each.mark == NUISANCE for each in alarms)
        # Jeffreys' interval for a Poisson rate.
        least, most = special.gammaincinv([certain + 0.5, possible + 0.5], [_OUTSIDE, 1 - _OUTSIDE])
        span_s = before_s + watched_s
        return Forecast(float(least * (certain > 0) / span_s), float(most / span_s))

    def is_news(self, told: "Forecast") -> bool:
        return not told.most / _NEWS <= self.most <= told.most * _NEWS
