"""What an alarm has amounted to so far: its peak, and all that it has covered."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from tocsin.events import Activity, Alarm, Disturbance

N = TypeVar("N", bound=float)
D = TypeVar("D", Alarm, Activity)


@dataclass(slots=True)
class AlarmSummary:
    """The engine adds every decision to it. Whoever sees only the events adds those."""

    started_ns: int
    score: float = 0.0
    threshold: float = 1.0
    channels: list[int] = field(default_factory=list)  # the first and the last
    position_m: list[float] = field(default_factory=list)
    zones: list[str] = field(default_factory=list)

    @staticmethod
    def since(first: Disturbance) -> "AlarmSummary":
        """An empty one. A start that had to wait for its cause says when it really began."""
        return AlarmSummary(first.time_ns if first.started_ns is None else first.started_ns)

    def add(
        self, score: float, threshold: float, channels: Sequence[int], zones: Iterable[str]
    ) -> bool:
        """Returns whether this is a new peak. Thresholds differ, so the ratio decides."""
        self.channels = _extent(self.channels, channels)
        self.zones = list(dict.fromkeys([*self.zones, *zones]))
        if is_peak := score / threshold > self.score / self.threshold:
            self.score, self.threshold = score, threshold
        return is_peak

    def add_event(self, alarm: Disturbance) -> None:
        self.add(alarm.score, alarm.threshold, alarm.channels, alarm.zones or ())
        self.position_m = _extent(self.position_m, alarm.position_m or ())

    def with_peak(self, alarm: D) -> D:
        """The event, with the alarm's start and its peak so far."""
        peak = {"score": self.score, "threshold": self.threshold}
        return alarm.model_copy(update={"started_ns": self.started_ns, **peak})


def _extent(before: Sequence[N], new: Sequence[N]) -> list[N]:
    ends = [*before, *new]
    return [min(ends), max(ends)] if ends else []
