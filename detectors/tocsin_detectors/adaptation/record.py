"""The record of one test's background, and the tuning that follows from it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tocsin_detectors.adaptation.level import SteadyLevel
from tocsin_detectors.adaptation.nuisances import Episode, Nuisances
from tocsin_detectors.adaptation.tail import RecordedTail
from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.decisions import Change
from tocsin_detectors.guarantee.audit import AuditedTest

MARGINAL = 1.5  # an alarm whose peak is under this many thresholds may be the background's own
MOST_FLOOR_FACTOR = 4.0  # a derived `must_catch` follows the level by at most 12 dB
# A smaller change of the level is ignored, so that not every wobble is published.
_LEAST_MOVE = math.log(1.15)
# One bad sample raises at most this many entries in a row. A person raises more.
_BRIEF = 2


class Record:
    """Gathers one test's audit entries, and digests them at each review."""

    def __init__(self, test: AuditedTest) -> None:
        self._test = test
        self._level, self._tail, self.nuisances = SteadyLevel(test), RecordedTail(test), Nuisances()
        self._waiting: list[Floats] = []  # each `[level or peak, entry]`
        self._last_s = -math.inf  # of the last entry
        self._run = 0  # the entries of the episode that is still going on
        self._parts = (1.0, 1.0, 0.0)  # the level, the tail's factor and the marks' factor
        self.tuning = Tuning(test.threshold)

    def add(
        self, times_s: Floats, levels: Floats, peaks: Floats, *, background: bool = True
    ) -> None:
        """Keep entries for the next review, and note each run of them that is over the threshold.

        Entries that are not `background` are not learnt from. They only give marks an alarm to
        refer to.
        """
        if background:
            self._waiting.append(np.array([levels, peaks], float))
        if not (self._run or peaks.max() >= 1):  # nearly always
            self._last_s = float(times_s[-1])
            return
        episodes, factor = self.nuisances.episodes, self.tuning.factor
        for time_s, peak in zip(times_s.tolist(), (peaks * factor).tolist(), strict=True):
            if peak >= factor:
                if not self._run:  # an entry's time is that of its end
                    began_s = self._last_s if -math.inf < self._last_s < time_s else time_s
                    episodes.append(Episode(began_s, time_s, peak))
                episodes[-1].last_s, episodes[-1].peak = time_s, max(peak, episodes[-1].peak)
                self._run += 1
            elif self._run:
                if background and (self._run <= _BRIEF or episodes[-1].peak < MARGINAL * factor):
                    self._tail.add_alarm(episodes[-1].peak / self.tuning.level)
                self._run = 0
            self._last_s = time_s

    def digest(self, now_s: float, clock_s: float, *, trusted: bool) -> None:
        """Take the entries since the last review into the record, if they can be `trusted`."""
        waiting, self._waiting = self._waiting, []
        if not (waiting and trusted):
            return
        levels, peaks = np.concatenate(waiting, axis=1)
        if self._test.steady and not self._test.local:
            self._level.add(levels, peaks, clock_s)
        level, tail, marked = self._parts
        self.nuisances.note(now_s, came=peaks.max() * self.tuning.factor >= level * tail)
        # While marks hold the threshold up, peaks are not recorded. Otherwise the nuisances would
        # raise it for every time of day.
        if marked <= level * tail:
            self._tail.add(np.maximum(peaks, 1e-12) * tail, tail)

    def retune(self, clock_s: float, until_s: float, due: Sequence[Episode]) -> Change | None:
        """Set `tuning` for the time until the next review. Says why, if the threshold has moved.

        `due` are the marks, of any of the detector's tests, that are expected in that time.
        """
        before, (level, tail, _) = self.tuning, self._parts
        expected = self._level.expected(clock_s, until_s)
        if expected == 1 or abs(math.log(expected / level)) >= _LEAST_MOVE:
            level = expected
        parts = (level, self._tail.factor, self.nuisances.factor(due))
        if parts == self._parts and self._tail.verdict == before.threshold.verdict:
            return None
        old, self._parts = self._parts, parts
        factor, calibrated = max(level * parts[1], parts[2]), self._test.threshold
        threshold = replace(
            calibrated,
            value=calibrated.value * factor,
            tail=replace(calibrated.tail, scale=calibrated.tail.scale * factor),
            verdict=self._tail.verdict,
        )
        floor_factor = min(max(math.sqrt(level), 1), MOST_FLOOR_FACTOR)
        self.tuning = Tuning(threshold, factor, level, floor_factor, self._level.quietest())
        if factor == before.factor:
            return None
        if parts[2] == factor or old[2] == before.factor:
            does = "passes over" if parts[2] == factor else "no longer passes over"
            return Change(0, "nuisance", f"the threshold {does} what was marked as a nuisance")
        if level != old[0]:
            decibels = f"{10 * math.log10(level):+.1f} dB"
            return Change(0, "level", f"it expects a background {decibels} from the calibration's")
        way = "tighter" if parts[1] < tail else "higher"
        return Change(
            0, "tail", f"the record of the background's peaks calls for a {way} threshold"
        )

    def checkpoint(self) -> Arrays:
        threshold = self._test.threshold
        own = {"test": np.array([threshold.tail.dof, threshold.value])}
        parts = (self._level, self._tail, self.nuisances)
        return own | {name: each for part in parts for name, each in part.checkpoint().items()}

    def resume(self, checkpoint: Arrays) -> None:
        """Start afresh instead if a new budget has put another test in this one's place."""
        (dof, value), threshold = checkpoint["test"].tolist(), self._test.threshold
        if dof == threshold.tail.dof:
            self._level.resume(checkpoint)
            self._tail.resume(checkpoint)
            self.nuisances.resume(checkpoint, value / threshold.value)
