"""Thinning a detector's decisions to the peak of each interval."""

import numpy as np

from tocsin.events import Event, Score, rounded
from tocsin_detectors.arrays import Indices
from tocsin_detectors.decisions import Decisions
from tocsin_drivers.block import NS


class PeakScores:
    """The first decision at or past a whole interval closes the one before, and counts in it."""

    def __init__(self, site: str, name: str, interval_s: float) -> None:
        self._site, self._name = site, name
        self._interval_ns = min(max(1, round(interval_s * NS)), np.iinfo(np.int64).max)
        self._interval = -1  # of the last decision
        self._peak: tuple[float, float] | None = None  # the score, and its threshold

    def add(self, times_ns: Indices, decisions: Decisions) -> list[Event]:
        first, final = (int(times_ns[end]) // self._interval_ns for end in (0, -1))
        closing = []
        if not self._interval == first == final:
            intervals = np.concatenate([[self._interval], times_ns // self._interval_ns])
            closing, self._interval = (intervals[1:] != intervals[:-1]).nonzero()[0].tolist(), final
        ratios = decisions.scores / decisions.thresholds
        events: list[Event] = []
        start = 0
        for last in closing:
            self._offer(decisions, start + int(ratios[start : last + 1].argmax()))
            events += self.flush(int(times_ns[last]))
            start = last + 1
        if start < len(ratios):
            self._offer(decisions, start + int(ratios[start:].argmax()))
        return events

    def flush(self, time_ns: int) -> list[Event]:
        """Close the interval now, if it holds any decision."""
        peak, self._peak = self._peak, None
        if peak is None:
            return []
        score, threshold = map(rounded, peak)
        return [
            Score(
                site=self._site,
                detector=self._name,
                time_ns=time_ns,
                score=score,
                threshold=threshold,
            )
        ]

    def _offer(self, decisions: Decisions, index: int) -> None:
        score, threshold = float(decisions.scores[index]), float(decisions.thresholds[index])
        if self._peak is None or score / threshold > self._peak[0] / self._peak[1]:
            self._peak = score, threshold
