"""What an alarm has amounted to so far: its peak, and all that it has covered."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from tocsin.events import Alarm

N = TypeVar("N", bound=float)


@dataclass(slots=True)
class AlarmSummary:
    """The engine adds every decision to it. Whoever sees only the events adds those."""

    started_ns: int
    score: float = 0.0
    threshold: float = 1.0
    channels: list[int] = field(default_factory=list)  # the first and the last
    position_m: list[float] = field(default_factory=list)
    zones: list[str] = field(default_factory=list)

    def add(
        self, score: float, threshold: float, channels: Sequence[int], zones: Iterable[str]
    ) -> bool:
        """Returns whether this is a new peak. Thresholds differ, so the ratio decides."""
        self.channels = _extent(self.channels, channels)
        self.zones = list(dict.fromkeys([*self.zones, *zones]))
        if is_peak := score / threshold > self.score / self.threshold:
            self.score, self.threshold = score, threshold
        return is_peak

    def add_event(self, alarm: Alarm) -> None:
        self.add(alarm.score, alarm.threshold, alarm.channels, alarm.zones or ())
        self.position_m = _extent(self.position_m, alarm.position_m or ())

    def with_peak(self, alarm: Alarm) -> Alarm:
        """The event, with the alarm's start and its peak so far."""
        peak = {"score": self.score, "threshold": self.threshold}
        return alarm.model_copy(update={"started_ns": self.started_ns, **peak})


def _extent(before: Sequence[N], new: Sequence[N]) -> list[N]:
    ends = [*before, *new]
    return [min(ends), max(ends)] if ends else []
