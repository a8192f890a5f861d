"""For how long each detector has been in each state, by day."""

import time
from collections.abc import Mapping
from pathlib import Path

from pydantic import Field

from tocsin.faults import ActiveFaults
from tocsin.state.documents import Document, StoredDocument, read_document
from tocsin.times import local_time

_MOST_DAYS = 400
_SAVE_S = 300.0  # a crash loses so much, which then counts as time in which nothing watched


class Availability(Document):
    """Seconds by local date, detector and state. In the rest of a day the daemon did not run."""

    since_ns: int | None = None  # when the count began
    days: dict[str, dict[str, dict[str, float]]] = Field(default_factory=dict)


def availability_path(state_dir: Path) -> Path:
    return state_dir / "availability.json"


class AvailabilityMeter:
    """Adds the time between its calls to the states that hold."""

    def __init__(self, state_dir: Path, faults: ActiveFaults) -> None:
        self._stored = StoredDocument(Availability, availability_path(state_dir), faults)
        self._counted_s = self._saved_s = time.monotonic()

    def count(self, states: Mapping[str, str], time_zone: str | None) -> None:
        content, now_s, now_ns = self._stored.content, time.monotonic(), time.time_ns()
        content.since_ns = content.since_ns or now_ns
        today = content.days.setdefault(local_time(now_ns, time_zone).date().isoformat(), {})
        for detector, state in states.items():
            seconds = today.setdefault(detector, {})
            seconds[state] = round(seconds.get(state, 0) + now_s - self._counted_s, 3)
        self._counted_s = now_s
        if now_s - self._saved_s >= _SAVE_S:
            content.days, self._saved_s = dict(list(content.days.items())[-_MOST_DAYS:]), now_s
            self._stored.save()

    def save(self) -> None:
        self._stored.save()

    def wait(self, timeout_s: float) -> None:
        self._stored.wait(timeout_s)


def read_availability(state_dir: Path) -> Availability:
    return read_document(Availability, availability_path(state_dir))
