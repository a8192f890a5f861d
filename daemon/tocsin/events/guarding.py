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
    """The command's name, or `expire`. `text` has it in words."""
    door: Door
    """How it came: `command`, `console`, `mqtt`, or `daemon` for what ends by itself."""
    by: str | None = None
    """The operator, or the command line's user."""
    text: str
    place: str | None = None
    """With `alarms`, `mark`, `reason` and `until`, as far as the command has them."""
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
    """`start`, `update` or `end`, under one `id`. Incidents share the alarms' `seq`."""
    id: str
    area: str
    confirmed: bool
    """Whether a second, independent place has heard something."""
    place: str  # the last that was heard
    path: list[Step]
    """Each `place` with its `time`, in order. The incident's own `place` is the last."""
    alarms: list[str]
    """Their ids. Long lists keep their start and their end, and `omitted` counts the rest."""
    omitted: int | None = None  # alarms that are left out of a long list
    cause: Cause | None = None
    """The latest that an alarm gave. `tampered` lists the places that were tampered with."""
    tampered: list[str] | None = None  # places
    started_ns: Annotated[Time, Field(alias="started")]
    """The time of its first alarm."""
    # On an end.
    reason: Literal["quiet", "disarmed", "reloaded", "end_of_input", "stopped"] | None = None
    """On an end: `quiet`, `disarmed` (and `by` whom), `reloaded`, `end_of_input` or `stopped`."""
    by: str | None = None
    # Added by `history`.
    waiting: Literal[True] | None = None
    """With `acknowledged` and `note`, as for an alarm."""
    acknowledged: Literal[True] | None = None
    note: str | None = None
    seq: int


class Area(BaseEvent):
    """How an area stands, in the words of Home Assistant's alarm panels."""

    type: Literal["area"] = "area"
    state: str
    """`disarmed`, `arming` in the exit delay, `armed_` and its `mode`, `pending` in the entry
    delay, or `triggered` during an `incident`."""
    area: str
    mode: str | None = None  # the one that it is armed in, or is being armed in
    by: str | None = None
    """Who armed or disarmed it."""
    until_ns: Annotated[Time | None, Field(alias="until")] = None
    """The end of a delay."""
    incident: str | None = None
    open: list[str]
    """The doors and windows that are open."""
    unwatched: list[str]
    """The places that cannot hear now. An armed area guards only the others."""
    bypassed: list[str]
    """The places that are bypassed, shelved, or disarmed apart from the area."""
    reason: str | None = None
    """Why other sites' places are unwatched, or why `watch` or `subscribe` gives `fault`."""
