"""What all events have in common."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    WithJsonSchema,
    model_serializer,
)

from tocsin.times import parse_timestamp, timestamp, to_datetime

SCHEMA = 1
Payload = dict[str, Any]  # plain JSON

Grade = Literal["observed", "modelled", "unsupported"]
SuppressedState = Literal["shelved", "disarmed"]
StateName = Literal["learning", "clear", "alarm", "fault", SuppressedState]
EndReason = Literal[
    "quiet",
    "merged",
    "masked",
    "silent",
    "fault",
    "restart",
    "reloaded",
    "crash",
    "end_of_input",
    "stopped",
    "alarm",
    SuppressedState,
]
Door = Literal["command", "console", "mqtt", "daemon"]
Cause = Literal[
    "vehicle",
    "footsteps",
    "strikes",
    "machine",
    "widespread",
    "unknown",
    "cut",
    "covered",
    "looped",
    "moved",
    "removed",
]
Time = Annotated[
    int,
    BeforeValidator(lambda value: parse_timestamp(value) if isinstance(value, str) else value),
    PlainSerializer(timestamp),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]

_LEADING_KEYS = ("schema", "type", "state", "id", "site", "detector", "source", "area", "time")
_MAY_BE_NULL = frozenset({"latest_alarm", "changed_range", "emptied_range"})


class Part(BaseModel):
    # Other keys are kept, since later releases and other packages' detectors add their own.
    model_config = ConfigDict(extra="allow", frozen=True, populate_by_name=True)

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, serialise: SerializerFunctionWrapHandler) -> Payload:
        null = self.model_fields_set & _MAY_BE_NULL
        fields = {k: v for k, v in serialise(self).items() if v is not None or k in null}
        return {key: fields[key] for key in _LEADING_KEYS if key in fields} | fields

    def __repr_args__(self) -> list[tuple[str | None, Any]]:
        return [(name, value) for name, value in super().__repr_args__() if value is not None]


class BaseEvent(Part):
    version: Annotated[Literal[1], Field(alias="schema", repr=False)] = 1
    """Always 1. Later releases add keys, so pass over those that you do not know."""
    site: str
    """With `type`, and a `detector`, `source` or `area`, it says what the event is about."""
    time_ns: Annotated[Time, Field(alias="time")]
    """The data's time at the decision, in UTC. It stands still while a source is silent."""
    replay: Literal[True] | None = None
    """True in a published replay, which leaves the retained topics alone."""
    shortened: Literal[True] | None = None
    """True if details were dropped to fit the broker's limit on a message's size."""

    @property
    def time(self) -> datetime:
        """The data's time at the decision, in UTC."""
        return to_datetime(self.time_ns)

    def to_dict(self) -> Payload:
        """The JSON that is published."""
        return self.model_dump(by_alias=True)
