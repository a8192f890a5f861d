"""The record of one test's background: its entries, and the levels and the tail that they show."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.evidence import Test
from tocsin_detectors.guarantee.audit import AuditEntries
from tocsin_detectors.judge.steady import SteadyLevel
from tocsin_detectors.judge.tail import RecordedTail

MARGINAL = 1.5  # an alarm whose peak is under this many thresholds may be the background's own
_BRIEF = 2  # one bad sample raises at most this many entries in a row. A person raises more


class Record:
    """Gathers one test's entries, and digests them at each review."""

    def __init__(self, test: Test) -> None:
        assert test.audit
        self._calibrated = test.audit.threshold
        self.tail = RecordedTail(test.audit)
        self.level = None if test.usual is None else SteadyLevel(test)
        self._peaks: list[Floats] = []
        self._by_column: list[Floats] = []
        self._run, self._top = 0, 0.0  # the entries over the limit in a row, and their highest

    def add(self, entries: AuditEntries) -> None:
        """Keep entries for the next review, and count the alarms that noise may have raised."""
        self._peaks.append(entries.peaks)
        if entries.by_column is not None:
            self._by_column.append(entries.by_column)
        for peak in entries.peaks.tolist() if self._run or entries.peaks.max() >= 1 else ():
            if peak >= 1:
                self._run, self._top = self._run + 1, max(self._top, peak)
            elif self._run:
                if self._run <= _BRIEF or self._top < MARGINAL:
                    self.tail.add_alarm(self._top * self.tail.factor)
                self._run, self._top = 0, 0.0

    def digest(self, clock_s: float, *, trusted: bool, marked: bool) -> None:
        """Take in the entries since the last review. A `marked` test's peaks are not its own."""
        peaks, by_column, self._peaks, self._by_column = self._peaks, self._by_column, [], []
        if trusted and self.level and by_column:
            self.level.add(np.concatenate(by_column), clock_s)
        if trusted and peaks and not marked:
            factor = self.tail.factor
            self.tail.add(np.maximum(np.concatenate(peaks), 1e-12) * factor, factor)

    def checkpoint(self) -> Arrays:
        own = {"test": np.array([self._calibrated.tail.dof, self._calibrated.value])}
        return own | self.tail.checkpoint() | (self.level.checkpoint() if self.level else {})

    def resume(self, checkpoint: Arrays) -> None:
        """Start afresh instead if a new budget has put another test in this one's place."""
        if checkpoint["test"][0] == self._calibrated.tail.dof:
            self.tail.resume(checkpoint)
            if self.level:
                self.level.resume(checkpoint)
