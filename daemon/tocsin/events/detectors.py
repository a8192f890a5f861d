"""The events of detectors and their sources."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
)
from pydantic.json_schema import SkipJsonSchema

from tocsin.events.base import BaseEvent, Cause, Grade, Part, StateName, SuppressedState, Time
from tocsin.times import to_datetime

_HEARS = 0.25  # a sensor with this much of the loudest one's share hears an event
_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
_Channels = Annotated[list[int], Field(min_length=2, max_length=2)]


class Flag(Part):
    """Something that is wrong with one sensor, or with one stretch of a fibre."""

    kind: str
    sensor: str | None = None
    channels: _Channels
    position_m: _Pair | None = None
    stretches: int | None = None


class Hearing(Part):
    """What one sensor hears, or the least sensitive channel in one stretch of a fibre."""

    sensor: str | None = None
    channels: _Channels
    position_m: _Pair | None = None
    size: float
    must_catch: float


class Sensitivity(Part):
    """The size of a test signal that is found 9 times in 10, beside the size that must be."""

    signal: str
    unit: str | None = None
    measured: bool
    places: list[Hearing]


class Suppression(Part):
    """Why a detector, or one `place` of it, raises no alarms for now."""

    state: SuppressedState
    place: str | None = None  # a zone, a sensor or a stretch
    reason: str
    until_ns: Annotated[Time | None, Field(alias="until")] = None
    area: str | None = None  # if it is disarmed with one


class Oddity(Part):
    """What `markov` found odd in one zone or group of zones."""

    anomalies: list[str]
    count: float
    usual: float


class _Disturbance(BaseEvent):
    """What an alarm and an activity have in common."""

    state: Literal["start", "update", "end"]
    id: str
    detector: str
    score: float
    threshold: float
    guarantee: Grade
    guarantee_reason: str
    channels: _Channels
    cause: Cause | None = None
    band_hz: _Pair | None = None
    # Along a fibre.
    position_m: _Pair | None = None
    centre_m: float | None = None
    direction: Literal["increasing", "decreasing"] | None = None
    speed_mps: float | None = None
    width_m: float | None = None
    beats_per_s: float | None = None
    band: int | None = None
    latitude: float | None = None
    longitude: float | None = None
    # Where the detector has named zones or sensors.
    zones: list[str] | None = None
    sensors: dict[str, float] | None = None
    # Of prediction.
    tests: list[str] | None = None
    # Of markov.
    anomaly: str | None = None
    odd: dict[str, Oddity] | None = None
    slot: str | None = None
    # Of entropy and divergence.
    sensor: str | None = None
    entropy: float | None = None
    entropy_interval: _Pair | None = None
    confidence: float | None = None
    usual_entropy: float | None = None
    changed_range: _Pair | None = None
    emptied_range: _Pair | None = None
    dimension: int | None = None
    bhattacharyya: float | None = None
    bhattacharyya_normal: float | None = None
    kl: float | None = None
    # On an end. A start that had to wait for its cause has `started` too.
    reason: str | None = None
    started_ns: Annotated[Time | None, Field(alias="started")] = None
    duration_s: float | None = None
    merged_into: str | None = None

    @property
    def started(self) -> datetime | None:
        """When it began: on an end, and on a start that had to wait for its cause."""
        return None if self.started_ns is None else to_datetime(self.started_ns)


class Alarm(_Disturbance):
    """The start of a disturbance, an update on it, or its end. All three share its `id`."""

    type: Literal["alarm"] = "alarm"
    # Added on the way out of the engine.
    areas: list[str] | None = None
    capture: str | None = None
    waiting: Literal[True] | None = None
    # Added by `history` and the console, from what operators have noted since.
    acknowledged: Literal[True] | None = None
    mark: str | None = None
    note: str | None = None
    seq: int


class Activity(_Disturbance):
    """What would have been an alarm, but is routine there, shelved or disarmed."""

    type: Literal["activity"] = "activity"
    suppressed: SuppressedState | None = None


class Score(BaseEvent):
    """A detector's peak score in one interval."""

    type: Literal["score"] = "score"
    detector: str
    score: float
    threshold: float


class State(BaseEvent):
    """How a detector stands. It says `clear` only while every place would hear `must_catch`."""

    type: Literal["state"] = "state"
    state: StateName
    detector: str
    reason: str | None = None
    guarantee: Grade
    guarantee_reason: str
    false_alarms_per_day: float | None = None
    forecast_per_day: _Pair | None = None  # the least and the most false alarms
    sensitivity: Sensitivity | None = None
    unwatched: list[Flag] | None = None
    partly_watched: Literal[True] | None = None
    faulty: list[Flag]
    warnings: list[Flag]
    drift: list[Flag]
    masked: list[Flag]
    ignored: list[Flag] | None = None
    zones: dict[str, StateName] | None = None
    suppressed: list[Suppression] | None = None
    open_alarms: list[Alarm]
    latest_alarm: Alarm | None
    # Not published: what would be unwatched if nothing were disarmed, which arming goes by.
    unhearing: SkipJsonSchema[Any] = Field({}, exclude=True, repr=False)


class Health(BaseEvent):
    """How a source stands, with the flags that any of its detectors has raised."""

    type: Literal["health"] = "health"
    state: Literal["ok", "degraded", "fault"]
    source: str
    reason: str | None = None
    rate_hz: float
    faulty: list[Flag]
    warnings: list[Flag]
    drift: list[Flag]
    masked: list[Flag]
    counts: dict[str, int] | None = None
    measured_rate_hz: float | None = None
    waiting_events: int | None = None
    dropped_messages: dict[str, int] | None = None
    troubles: list[str] | None = None


class Adaptation(BaseEvent):
    """Something that a detector has learnt while it watched."""

    type: Literal["adaptation"] = "adaptation"
    detector: str
    change: str
    reason: str
    threshold: float


Disturbance = Alarm | Activity


def sensors_of(event: Disturbance) -> set[str]:
    """The names of those that hear it."""
    shares = event.sensors or {}
    least = _HEARS * max(shares.values(), default=0)
    return {name for name, share in shares.items() if share >= least}
