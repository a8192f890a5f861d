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
    """What is wrong."""
    sensor: str | None = None
    channels: _Channels
    """The first and the last, with a `sensor` or `position_m`."""
    position_m: _Pair | None = None
    stretches: int | None = None
    """After 50 entries of one kind, the last spans the others, and counts them here."""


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
    """`start`, `update` or `end`, all under one `id`. A replay of the same data gives the same
    id."""
    id: str
    detector: str
    score: float
    """How far the signal is from the background, against its `threshold`. An end gives the peak.
    For tampering both are 1, and a contact scores 1 against 0.5."""
    threshold: float
    guarantee: Grade
    """`observed`, `modelled` or `unsupported`: how far the budget can be trusted.
    `guarantee_reason` says why."""
    guarantee_reason: str
    channels: _Channels
    """The first and the last, and on a fibre their `position_m`. An end gives all that it
    covered."""
    cause: Cause | None = None
    """On a fibre `vehicle`, `footsteps`, `strikes`, `machine`, `widespread` or `unknown`, of which
    the end has the last word. For tampering `cut`, `covered`, `looped`, `moved` or `removed`."""
    band_hz: _Pair | None = None
    """The strongest band. For ready energies, `band` gives its number."""
    # Along a fibre.
    position_m: _Pair | None = None
    centre_m: float | None = None
    """Where it is strongest, or where the fibre is cut. A route adds `latitude` and `longitude`."""
    direction: Literal["increasing", "decreasing"] | None = None
    """`increasing` or `decreasing`, with `speed_mps`, once it has moved steadily."""
    speed_mps: float | None = None
    width_m: float | None = None
    """The longest stretch on which it has been heard at once."""
    beats_per_s: float | None = None
    """The pace of strikes or footsteps."""
    band: int | None = None
    latitude: float | None = None
    longitude: float | None = None
    # Where the detector has named zones or sensors.
    zones: list[str] | None = None
    """The zones that it touches. For `fusion`, those that hear it now, in the order of joining."""
    sensors: dict[str, float] | None = None
    """Each sensor's share of the score."""
    tests: list[str] | None = None
    """Of `prediction`: the tests that failed."""
    anomaly: str | None = None
    """Of `markov`: what was most unusual, in the time `slot`. `odd` has each zone's `anomalies`,
    `count` and `usual` count."""
    odd: dict[str, Oddity] | None = None
    slot: str | None = None
    sensor: str | None = None
    """Of `entropy` and `divergence`: the strongest sensor, which the next keys describe."""
    entropy: float | None = None
    """In nats, with its `entropy_interval` at some `confidence`, and the `usual_entropy`."""
    entropy_interval: _Pair | None = None
    confidence: float | None = None
    usual_entropy: float | None = None
    changed_range: _Pair | None = None
    """The values that gained most readings, in one `dimension`. `emptied_range` lost most."""
    emptied_range: _Pair | None = None
    dimension: int | None = None
    bhattacharyya: float | None = None
    """With `bhattacharyya_normal` and `kl`, its distances from the quiet distribution."""
    bhattacharyya_normal: float | None = None
    kl: float | None = None
    # On an end. A start that had to wait for its cause has `started` too.
    reason: str | None = None
    """On an end, why it ended, with `started`, `duration_s` and perhaps `merged_into`. A start
    that had to wait for its cause has `started` too."""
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
    """Those that have taken it into an incident or an entry delay."""
    capture: str | None = None
    """The file with its signal, if `[captures]` saves those."""
    waiting: Literal[True] | None = None
    """In `history`, true until the broker has it. That also adds `acknowledged`, `mark` and
    `note`."""
    # Added by `history` and the console, from what operators have noted since.
    acknowledged: Literal[True] | None = None
    mark: str | None = None
    note: str | None = None
    seq: int
    """Rises by one with each alarm or incident event of the site, also across restarts."""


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
    """`learning`, `clear`, `alarm`, `fault`, `shelved` or `disarmed`. A fault has a `reason`."""
    detector: str
    reason: str | None = None
    guarantee: Grade
    """As it stands now, with its `guarantee_reason`."""
    guarantee_reason: str
    false_alarms_per_day: float | None = None
    """How many to expect, where the budget cannot be kept and the rate is known."""
    forecast_per_day: _Pair | None = None
    """The least and the most false alarms to expect, whatever the guarantee."""
    sensitivity: Sensitivity | None = None
    """For up to 32 `places`, the `size` of test `signal` that is found 9 times in 10, beside
    `must_catch`. It gives any `unit`, and whether this was `measured`."""
    unwatched: list[Flag] | None = None
    """The places that would miss `must_catch` now, and are not excused."""
    partly_watched: Literal[True] | None = None
    """True if other places still alarm."""
    faulty: list[Flag]
    """Broken sensors, excused or not."""
    warnings: list[Flag]
    """Sensors that are still used, but have `partial_repeats`, or were `loud` while it learnt."""
    drift: list[Flag]
    """Those that are `louder` or `quieter` than at calibration, or at another `level`."""
    masked: list[Flag]
    """Where the thresholds pass over an accepted disturbance, and so over anything weaker."""
    ignored: list[Flag] | None = None
    """What `ignore_m` leaves out."""
    zones: dict[str, StateName] | None = None
    """Each zone's own state."""
    suppressed: list[Suppression] | None = None
    """Each shelf or disarming, with its `state`, `place`, `reason` and `until`."""
    open_alarms: list[Alarm]
    """Whole alarm events, as is `latest_alarm`, whose `seq` shows whether you have missed any."""
    latest_alarm: Alarm | None
    # Not published: what would be unwatched if nothing were disarmed, which arming goes by.
    unhearing: SkipJsonSchema[Any] = Field({}, exclude=True, repr=False)


class Health(BaseEvent):
    """How a source stands, with the flags that any of its detectors has raised."""

    type: Literal["health"] = "health"
    state: Literal["ok", "degraded", "fault"]
    """`ok`, `degraded` if some channels are faulty, or `fault` with a `reason`."""
    source: str
    reason: str | None = None
    rate_hz: float
    """As stated. `measured_rate_hz` is as seen."""
    faulty: list[Flag]
    """As in a state, like `warnings`, `drift` and `masked`."""
    warnings: list[Flag]
    drift: list[Flag]
    masked: list[Flag]
    counts: dict[str, int] | None = None
    """What has come and what was lost since the source was opened. Zeros are left out."""
    measured_rate_hz: float | None = None
    waiting_events: int | None = None
    """How many events the broker has yet to take. `dropped_messages` will never be sent."""
    dropped_messages: dict[str, int] | None = None
    troubles: list[str] | None = None
    """In words, what is wrong with the daemon's disk, broker, other outputs or last reload."""


class Adaptation(BaseEvent):
    """Something that a detector has learnt while it watched."""

    type: Literal["adaptation"] = "adaptation"
    detector: str
    change: str
    """`level`, `tail`, `nuisance` or `recurring` for a new `threshold`; `relearnt` or `joined` for
    a new calibration, or `kept` if that failed. `reason` has it in words."""
    reason: str
    threshold: float


Disturbance = Alarm | Activity


def sensors_of(event: Disturbance) -> set[str]:
    """The names of those that hear it."""
    shares = event.sensors or {}
    least = _HEARS * max(shares.values(), default=0)
    return {name for name, share in shares.items() if share >= least}
