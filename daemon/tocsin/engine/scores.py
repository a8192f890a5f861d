"""Thinning a detector's decisions to the peak of each interval."""

from tocsin.engine.events import Event, rounded
from tocsin_detectors.base import Decision
from tocsin_drivers.block import NS


class PeakScores:
    def __init__(self, name: str, interval_s: float) -> None:
        self._name = name
        self._interval_ns = max(1, round(interval_s * NS))
        self._interval: int | None = None
        self._peak: Decision | None = None

    def add(self, time_ns: int, decision: Decision) -> list[Event]:
        """The first decision at or past a whole interval closes the one before."""
        peak = self._peak
        if peak is None or decision.score / decision.threshold > peak.score / peak.threshold:
            self._peak = decision
        interval, before = time_ns // self._interval_ns, self._interval
        self._interval = interval
        return self.flush(time_ns) if interval != before else []

    def flush(self, time_ns: int) -> list[Event]:
        peak, self._peak = self._peak, None
        if peak is None:
            return []
        body = {"score": rounded(peak.score), "threshold": rounded(peak.threshold)}
        return [Event("score", self._name, time_ns, body)]
