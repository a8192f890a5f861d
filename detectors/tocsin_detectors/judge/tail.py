"""One test's threshold and grade, as its record of peaks bears them out."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Arrays, Floats, any_of
from tocsin_detectors.guarantee.audit import AuditedTest
from tocsin_detectors.guarantee.tail import CONFIDENCE, Tail
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.judge.peaks import Peaks

MOST_RISE = 100.0  # of the threshold over the calibrated one, at one level of the background
# The budget is within reach once the record is long enough to allow this many false alarms. Short
# of that a threshold is not raised to meet a long tail, which could only end in deafness.
_WITHIN_REACH = 0.05
_AIM = 0.5  # of the budget, so that the rest is left for chance and for a change in the background
# The record spans the time in which the budget allows this many false alarms.
_MEMORY = 12.0
# The fewest peaks that are fitted when the budget is within reach, and when it is not.
_NEAR_PEAKS, _FAR_PEAKS = 30, 100
_HEADROOM = 1.5  # over the highest peak, for a threshold that is extrapolated
# One fit moves the threshold by a factor between these two, or not at all.
_LEAST_MOVE, _MOST_MOVE = 1.1, 1.5
# The tail is fitted again whenever the new entries make up this share of the record.
_GROWTH = 0.05
_GUARD = 2  # entries on either side of an alarm that are not quiet either
_MOST_DISTURBED = 0.5  # the share of a review's entries past which none is taken for quiet


class RecordedTail:
    """Fits the record of peaks now and then, and sets `factor` and `verdict` by it.

    Scores and `factor` are multiples of the calibrated threshold, with the background's level
    divided out.
    """

    def __init__(self, test: AuditedTest) -> None:
        self._test, threshold = test, test.threshold
        self._allowed = threshold.chance * test.trials_per_entry  # false alarms in one entry
        self._origin = math.log(threshold.value / (threshold.level * threshold.tail.dof))
        plain = Tail(threshold.tail.dof, threshold.level).threshold(threshold.chance)
        self._least = min(1.0, plain / threshold.value)  # no noise is tamer than the normal
        self._nearness = threshold.nearness
        self._peaks = Peaks(max(_MEMORY / self._allowed, 100 * _FAR_PEAKS))
        self._unfitted = 0.0  # entries since the last fit
        self.factor = 1.0
        self.threshold = threshold  # with the value and the grade that the record bears out

    @property
    def verdict(self) -> Verdict:
        return self.threshold.verdict

    def add(self, peaks: Floats, limit: float) -> None:
        """Take the entries' peaks since the last review, when the threshold was at `limit`."""
        around = np.concatenate([[0], peaks, [0]])
        tops, entries = (peaks > around[:-2]) & (peaks >= around[2:]), len(peaks)
        if any_of(loud := peaks >= limit):
            quiet = np.convolve(loud, np.ones(2 * _GUARD + 1))[_GUARD:-_GUARD] == 0
            tops, entries = tops & quiet, int(quiet.sum())
            if len(peaks) - entries > _MOST_DISTURBED * len(peaks):
                return
        self._peaks.add(self._origin + np.log(peaks[tops]), entries, self._height(limit))
        self._unfitted += entries
        if self._unfitted >= _GROWTH * self._peaks.entries:
            self._fit()

    def add_alarm(self, peak: float) -> None:
        """Take an alarm that may have been the background's own."""
        self._peaks.add_alarm(self._height(peak))

    def checkpoint(self) -> Arrays:
        own = np.array([self._allowed, self.factor, self._unfitted])
        return {"tail": own, **self._peaks.checkpoint()}

    def resume(self, checkpoint: Arrays) -> None:
        """Keep the peaks whatever the budget, but the factor only if the budget is the same."""
        self._peaks.resume(checkpoint)
        allowed, factor, unfitted = checkpoint["tail"].tolist()
        same = math.isclose(allowed, self._allowed)
        self.factor = factor if same else 1.0
        self._fit(move=not same)
        self._unfitted = unfitted

    def _height(self, factor: float) -> float:
        """The height, as `Peaks` counts it, of this multiple of the calibrated threshold."""
        return self._origin + math.log(factor)

    def _fit(self, *, move: bool = True) -> None:
        self._unfitted, peaks = 0, self._peaks
        allowed = self._allowed * peaks.entries
        near = allowed >= _WITHIN_REACH
        wanted = max(_NEAR_PEAKS, 4 * allowed) if near else _FAR_PEAKS
        fit = peaks.fit(wanted, _AIM * self._allowed, power_law=near)
        if fit is None:
            self._settle(self._grade(allowed, covered=False))
            return
        needed = math.exp(fit.height - self._origin)
        cleared = _HEADROOM * math.exp(peaks.highest - self._origin)
        if allowed < 1:  # the budget then allows no peak that has been seen, now or in calibration
            seen = max(cleared, min(_HEADROOM * self._nearness, 1))
            needed = max(needed, min(seen, self.factor) if near else seen)
        if move:
            # A fit to few peaks can ask for anything. What it let pass might be an intruder, who
            # would then be on record, so the threshold rises only a little past what it has seen.
            self._move(min(needed, max(cleared, self.factor)), fit.passed, near)
        self._settle(self._grade(allowed, fit.passed and needed <= self.factor * _LEAST_MOVE))

    def _settle(self, verdict: Verdict) -> None:
        self.threshold = replace(self._test.threshold.scaled(self.factor), verdict=verdict)

    def _move(self, needed: float, passed: bool, near: bool) -> None:
        """Take `factor` one step towards the `needed` one, as far as the evidence allows.

        `passed` says that the fit passed its check, and `near` that the budget is within reach.
        """
        threshold = self._test.threshold
        # A record that is shorter than the calibration knows less than that did.
        longer = self._peaks.entries * self._test.trials_per_entry >= threshold.quiet.count
        trusted = passed and longer and self._peaks.entries >= self._test.least_entries
        lowest = self._least if trusted else min(1.0, self.factor)
        stays = threshold.verdict.supported or self._test.keen
        highest = MOST_RISE if near else 1.0 if stays else _HEADROOM
        target = min(max(needed, lowest), highest)
        if abs(math.log(target / self.factor)) >= math.log(_LEAST_MOVE):
            self.factor = min(max(target, self.factor / _MOST_MOVE), self.factor * _MOST_MOVE)

    def _grade(self, allowed: float, covered: bool) -> Verdict:
        """Grade the present threshold by the record.

        `allowed` is the false alarms that the budget allows in the record's length. `covered` says
        that the threshold is as high as a sound fit asks. The reasons hold no figures, so that the
        state is not published again at each fit.
        """
        calibrated = self._test.threshold.verdict
        alarms = self._peaks.above(self._height(self.factor))
        # A grade that has been shown is kept for as long as the record does not speak against it.
        if special.gammaincinv(alarms + 1, CONFIDENCE) <= allowed or (
            self.verdict == _OBSERVED and alarms <= allowed
        ):
            return _OBSERVED
        if calibrated.supported and (self.factor >= 1 or calibrated.grade == "modelled"):
            return calibrated
        explained = alarms < 0.5 or special.pdtrc(round(alarms) - 1, allowed) > 1 - CONFIDENCE
        enough = self._peaks.entries >= self._test.least_entries
        if explained and enough and (covered or self.verdict == _MODELLED or calibrated.supported):
            return _MODELLED
        return _REFUTED if calibrated.supported else calibrated


_OBSERVED = Verdict("observed", "the record of its background shows the budget")
_MODELLED = Verdict("modelled", "extrapolated from the record of its background")
_REFUTED = Verdict("unsupported", "the record of its background has too many high peaks")
