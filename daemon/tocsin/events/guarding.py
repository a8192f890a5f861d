"""The events of areas and operators."""

from typing import Annotated, Literal

from pydantic import (
    Field,
)

from tocsin.events.base import BaseEvent, Cause, Door, Part, Time


class Action(BaseEvent):
    """Something that an operator has done, or the end of it. Its time is the wall clock's."""

    type: Literal["action"] = "action"
    detector: str  # or an area
    action: str
    door: Door
    by: str | None = None  # None only in what an earlier release has stored
    text: str
    place: str | None = None
    alarms: list[str] | None = None
    mark: str | None = None
    reason: str | None = None
    until_ns: Annotated[Time | None, Field(alias="until")] = None


class Step(Part):
    """A place that has begun to hear something."""

    place: str
    time_ns: Annotated[Time, Field(alias="time")]


class Incident(BaseEvent):
    """An area's alarms, taken as one. Its start, updates and end share its `id`."""

    type: Literal["incident"] = "incident"
    state: Literal["start", "update", "end"]
    id: str
    area: str
    confirmed: bool
    place: str  # the last that was heard
    path: list[Step]
    alarms: list[str]
    omitted: int | None = None  # alarms that are left out of a long list
    cause: Cause | None = None  # the latest that an alarm has told
    tampered: list[str] | None = None  # places
    started_ns: Annotated[Time, Field(alias="started")]
    # On an end.
    reason: Literal["quiet", "disarmed", "reloaded", "end_of_input", "stopped"] | None = None
    by: str | None = None
    # Added by `history`.
    waiting: Literal[True] | None = None
    acknowledged: Literal[True] | None = None
    note: str | None = None
    seq: int


class Area(BaseEvent):
    """How an area stands, in the words of Home Assistant's alarm panels."""

    type: Literal["area"] = "area"
    state: str  # disarmed, arming, armed_ and its mode, pending or triggered; see `reason`
    area: str
    mode: str | None = None  # the one that it is armed in, or is being armed in
    by: str | None = None  # who chose that, or disarmed it
    until_ns: Annotated[Time | None, Field(alias="until")] = None  # the end of a delay
    incident: str | None = None
    open: list[str]  # doors and windows
    unwatched: list[str]
    bypassed: list[str]
    # Why other sites' places are unwatched, or why a subscriber says `fault`.
    reason: str | None = None
