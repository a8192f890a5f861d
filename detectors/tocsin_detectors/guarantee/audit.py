"""The running check that the noise is still the noise that was calibrated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats, Indices, Mask, any_of, run_lengths
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.guarantee.threshold import Threshold, weakest
from tocsin_detectors.guarantee.verdict import Verdict

# The level is averaged over these numbers of entries, so that a big change shows soon and a small
# one later. For `fusion` they are half a minute, two minutes and ten minutes.
SPANS = (24, 96, 480)
_SPANS = np.array(SPANS)[:, None]
# A level that wanders as it did in the calibration passes this many of its deviations about once
# in 4,000 independent looks, so that much change is no news.
WANDER_DEVIATIONS = 3.5
# A mean is this many standard errors off by chance once in 300,000 looks. The audit looks at every
# entry, so a smaller margin would withdraw the guarantee daily.
CHANCE_ERRORS = 4.5
# A complaint ends only under this share of the limit that began it, so that it does not flicker.
HYSTERESIS = 0.7
_GUARD = 2  # entries on either side of an alarm that are not quiet either
_ENDLESS = 240  # entries of unbroken alarm: five minutes for `fusion`, longer than most visits
_LEAST_SPIKES = 5  # fewer, in the longest span, could be as many brief visits
_LEAST_FALL = math.log(1.25)  # a smaller fall in the noise costs no sensitivity worth reporting


@dataclass(frozen=True, slots=True)
class AuditedTest:
    """A threshold, with what its audit must know about the entries that it will get."""

    threshold: Threshold
    dof_per_entry: float  # how many independent squares an entry's level is the mean of
    trials_per_entry: float
    local: bool = False  # an alarm disturbs only some channels, so the others still give levels
    # The entries that its record must hold before anything is extrapolated from it.
    least_entries: float = 0
    # Whether it is audited and has a part in the grade. If not, it still follows its record, and
    # only the tally of alarms speaks against it.
    graded: bool = True
    # Whether it stays sensitive: its threshold is not raised while the budget is out of reach.
    keen: bool = False


class AuditEntries(NamedTuple):
    """One entry for each stretch of scores that shares no samples with the last one."""

    rows: Indices  # at which each stretch ended
    levels: Floats  # the mean score for each degree of freedom, over the level that is expected
    peaks: Floats  # the top score, over the threshold
    by_column: Floats | None = None  # [entry, level or peak, column], where levels are followed


NO_ENTRIES = AuditEntries(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


class _Complaint(IntEnum):
    NONE = 0
    LOUDER = 1
    QUIETER = 2
    SPIKIER = 3
    ENDLESS = 4


_REASONS = {
    _Complaint.LOUDER: "the noise is louder than at calibration (scores are {change})",
    _Complaint.QUIETER: (
        "the noise is quieter than at calibration, so a sensor may be covered or broken "
        "(scores are {change})"
    ),
    _Complaint.SPIKIER: "the noise has more brief, high peaks than at calibration",
    _Complaint.ENDLESS: "it has been in alarm too long to tell noise from people",
}


class Audit:
    """Compares one test's quiet scores with those of its calibration."""

    def __init__(self, test: AuditedTest) -> None:
        self._test, threshold, tail = test, test.threshold, test.threshold.tail
        # The mean of logarithms resists one loud entry, and lies this far under the plain mean's.
        self._bias = 1 / test.dof_per_entry + 1 / (3 * test.dof_per_entry**2)
        self._errors = CHANCE_ERRORS * np.sqrt(2 * self._bias / _SPANS)
        self._plain = Tail(tail.dof, threshold.level).threshold(threshold.chance)
        # A spike is a peak that the model expects in only one of twenty longest spans.
        trials = SPANS[-1] * test.trials_per_entry
        chance = max(threshold.chance, 0.05 / trials)
        self._rare_score = tail.threshold(chance)
        self._most_spikes = max(_LEAST_SPIKES, float(special.pdtrik(1 - 1e-6, chance * trials)) + 1)
        self._waiting = np.zeros((2, 0))  # the levels and peaks that await their later neighbours
        self._levels: Floats = np.zeros(0)
        self._spikes: Floats = np.zeros(0)
        self._disturbed_for = np.zeros(1, np.int64)
        self._complaint = _Complaint.NONE
        self.follow(threshold, 1.0, afresh=False)

    def follow(self, threshold: Threshold, quietest: float, *, afresh: bool) -> None:
        """Audit against a threshold that has moved, and `afresh` if the expected level has.

        The background may fall to `quietest` times that level.
        """
        calibrated, self._threshold = self._test.threshold, threshold
        wander = WANDER_DEVIATIONS * calibrated.tail.spread
        raised = math.log(threshold.value / calibrated.value)
        # The noise may grow until the threshold's own caution is used up.
        caution = min(math.log(threshold.value / self._plain), wander + max(0.0, raised))
        self._most_rise = max(0.0, caution) + self._errors
        self._most_fall = max(_LEAST_FALL, wander) + self._errors
        self._bounds = (math.log(quietest), 0.0)
        # Spikes are news only to the calibration's tail, and not to one that has been refitted.
        refitted = raised > 1e-9 or threshold.verdict != calibrated.verdict
        self._rare = math.inf if refitted else self._rare_score / threshold.value
        if self._test.local and threshold.verdict != calibrated.verdict and len(self._levels):
            # The grade now rests on the record, so its level is the one that must be kept to.
            self._bounds = (float(self._levels.mean()) + self._bias,) * 2
        if afresh:
            self._levels, self._spikes = np.zeros(0), np.zeros(0)

    def add(self, entries: AuditEntries) -> dict[int, Verdict]:
        """Returns each change of verdict, by the row at which it came."""
        joined = np.concatenate([self._waiting, (entries.levels, entries.peaks)], axis=1)
        self._waiting = joined[:, -2 * _GUARD :]
        if (count := joined.shape[1] - 2 * _GUARD) <= 0:
            return {}
        levels, peaks = joined[:, _GUARD:-_GUARD]
        if joined[1].max() < min(1, self._rare):  # nearly always
            quiet, is_spike, endless = np.ones(count, bool), *np.zeros((2, count), bool)
            self._disturbed_for = np.zeros(1, np.int64)
        else:
            around = np.array([joined[1, first:][:count] for first in range(2 * _GUARD + 1)])
            highest = around.max(axis=0)
            quiet = (highest < 1) | self._test.local
            disturbed_for = run_lengths(~quiet[:, None], self._disturbed_for)
            self._disturbed_for, endless = disturbed_for[-1], disturbed_for[:, 0] >= _ENDLESS
            # A spike is a high peak with calm on both sides, whether or not it raised an alarm.
            calm_around = np.maximum(around[0], around[-1]) < self._rare
            is_spike = (peaks == highest) & calm_around & (peaks > self._rare)
        spikes, shifts = (
            self._count_spikes(is_spike),
            self._shifts(levels, quiet & ~np.isnan(levels)),
        )
        return self._conclude(entries.rows[-count:], shifts, spikes, endless)

    def _count_spikes(self, is_spike: Mask) -> Floats:
        """For each entry, the spikes in the longest span that ends with it."""
        joined: Floats = np.concatenate([self._spikes, is_spike], dtype=float)
        self._spikes = joined[-SPANS[-1] :]
        if not any_of(joined > 0):
            return joined[-len(is_spike) :]
        totals = _totals(joined)
        ends = np.arange(len(totals) - len(is_spike), len(totals))
        return np.asarray(totals[ends] - totals[np.maximum(ends - SPANS[-1], 0)])

    def _shifts(self, levels: Floats, quiet: Mask) -> Floats:
        """`[span, entry]`: the log of the recent level over the calibrated one, or NaN as yet."""
        logs = np.log(np.maximum(levels[quiet], 1e-12) / self._test.threshold.level)
        ends = len(self._levels) + quiet.cumsum()
        joined = np.concatenate([self._levels, logs])
        self._levels = joined[-SPANS[-1] :]
        totals, starts = _totals(joined), ends - _SPANS
        means = (totals[ends] - totals.take(starts, mode="clip")) / _SPANS
        return np.where(starts >= 0, means + self._bias, np.nan)

    def _conclude(
        self, rows: Indices, shifts: Floats, spikes: Floats, endless: Mask
    ) -> dict[int, Verdict]:
        """Find each entry at which the complaint changes, and return the verdicts by their rows."""
        changes, first = {}, 0
        while first < len(rows):
            share = HYSTERESIS if self._complaint else 1.0
            louder = shifts[:, first:] - self._bounds[1] > share * self._most_rise
            moved = louder | (self._bounds[0] - shifts[:, first:] > share * self._most_fall)
            spiky = spikes[first:] >= share * self._most_spikes
            if not (self._complaint or any_of(moved) or any_of(spiky) or any_of(endless)):
                break  # nearly always
            span = moved.argmax(axis=0)  # the shortest that shows a change
            found = np.where(spiky, _Complaint.SPIKIER, 0)
            way = np.where(
                louder[span, np.arange(len(span))], _Complaint.LOUDER, _Complaint.QUIETER
            )
            found = np.where(moved.any(axis=0), way, found)
            found[endless[first:]] = _Complaint.ENDLESS
            if not len(different := np.flatnonzero(found != self._complaint)):
                break
            index = first + int(different[0])
            self._complaint = _Complaint(found[different[0]])
            changes[int(rows[index])] = self._verdict(float(shifts[span[different[0]], index]))
            first = index + 1
        return changes

    def _verdict(self, shift: float) -> Verdict:
        if not self._complaint:
            return self._threshold.verdict
        change = f"{math.exp(shift):.3g} times what they were"
        return Verdict("unsupported", _REASONS[self._complaint].format(change=change))


def _totals(values: Floats) -> Floats:
    """The sum of the values before each index, up to and including their length."""
    totals = np.zeros(len(values) + 1)
    values.cumsum(out=totals[1:])
    return totals


class RunningGrade:
    """Audits each of a detector's tests. The weakest of their verdicts is the detector's."""

    def __init__(self, tests: Sequence[AuditedTest]) -> None:
        tests = list(takewhile(lambda test: test.graded, tests))  # the graded ones come first
        self._audits = [Audit(test) for test in tests]
        self._thresholds = [test.threshold for test in tests]
        self._verdicts = [threshold.verdict for threshold in self._thresholds]

    @property
    def verdict(self) -> Verdict | None:
        """None if there is no test to audit."""
        return self._verdicts[weakest(self._thresholds, self._verdicts)] if self._audits else None

    def follow(self, test: int, threshold: Threshold, quietest: float, *, afresh: bool) -> None:
        """One test's threshold has moved. A complaint stands until its audit drops it."""
        if test >= len(self._audits):
            return
        if self._verdicts[test] == self._thresholds[test].verdict:
            self._verdicts[test] = threshold.verdict
        self._thresholds[test] = threshold
        self._audits[test].follow(threshold, quietest, afresh=afresh)

    def add(self, entries: Sequence[AuditEntries]) -> dict[int, Verdict | None]:
        """Takes each test's entries. Returns the verdict at each row where it may have changed."""
        changes = [
            (row, test, verdict)
            for test, each in enumerate(entries[: len(self._audits)])
            if len(each.rows)
            for row, verdict in self._audits[test].add(each).items()
        ]
        verdicts = {}
        for row, test, verdict in sorted(changes, key=lambda change: change[0]):
            self._verdicts[test] = verdict
            verdicts[row] = self.verdict
        return verdicts
