"""What each event holds. The tests hold every event that they see against these classes."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from tocsin.schemas.site import Plain

Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Channels = Annotated[list[int], Field(min_length=2, max_length=2)]
Grade = Literal["observed", "modelled", "unsupported"]
Condition = Literal["learning", "clear", "alarm", "fault"]


class _Object(BaseModel):
    # Later releases add keys, so the schema allows others.
    model_config = ConfigDict(extra="allow", strict=True)


class _Event(_Object):
    version: Literal[1] = Field(alias="schema")
    site: str
    time: Time
    replay: Literal[True] | None = None


class Flag(_Object):
    kind: str
    channels: Channels
    sensor: str | None = None
    position_m: Pair | None = None
    stretches: int | None = None


class _Flagged(_Event):
    reason: str | None = None
    faulty: list[Flag]
    warnings: list[Flag]
    drift: list[Flag]
    masked: list[Flag]


class Oddity(_Object):
    anomalies: list[str]
    count: float
    usual: float


class Alarm(_Event):
    type: Literal["alarm"]
    state: Literal["start", "update", "end"]
    id: str
    seq: int
    detector: str
    score: float
    threshold: float
    guarantee: Grade
    guarantee_reason: str
    channels: Channels
    sensors: dict[str, float] | None = None
    zones: list[str] | None = None
    capture: str | None = None
    waiting: Literal[True] | None = None
    # On an end.
    reason: str | None = None
    started: Time | None = None
    duration_s: float | None = None
    merged_into: str | None = None
    # Along a fibre.
    position_m: Pair | None = None
    centre_m: float | None = None
    direction: Literal["increasing", "decreasing"] | None = None
    speed_mps: float | None = None
    # Of prediction.
    tests: list[str] | None = None
    # Of markov.
    anomaly: str | None = None
    odd: dict[str, Oddity] | None = None
    slot: str | None = None
    # Of entropy and divergence.
    sensor: str | None = None
    entropy: float | None = None
    entropy_interval: Pair | None = None
    confidence: float | None = None
    usual_entropy: float | None = None
    changed_range: Pair | None = None
    emptied_range: Pair | None = None
    dimension: int | None = None
    bhattacharyya: float | None = None
    bhattacharyya_normal: float | None = None
    kl: float | None = None


class Score(_Event):
    type: Literal["score"]
    detector: str
    score: float
    threshold: float


class State(_Flagged):
    type: Literal["state"]
    state: Condition
    detector: str
    guarantee: Grade
    guarantee_reason: str
    zones: dict[str, Condition] | None = None
    open_alarms: list[Alarm]
    latest_alarm: Alarm | None


class Health(_Flagged):
    type: Literal["health"]
    state: Literal["ok", "degraded", "fault"]
    source: str
    rate_hz: float
    measured_rate_hz: float | None = None
    counts: dict[str, int] | None = None
    troubles: list[str] | None = None
    waiting_events: int | None = None
    dropped_messages: dict[str, int] | None = None


EVENT: TypeAdapter[Alarm | Score | State | Health] = TypeAdapter(
    Annotated[Alarm | Score | State | Health, Field(discriminator="type")]
)


def events_schema() -> dict[str, Any]:
    schema = EVENT.json_schema(schema_generator=Plain)
    del schema["discriminator"]  # which is OpenAPI's, and not JSON Schema's
    return {"$schema": Plain.schema_dialect, "title": "Tocsin event", **schema}
