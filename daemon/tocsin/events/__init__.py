"""The events, as types. The published JSON and its schema are both made from these.

The docstring under a field is its text in docs/events.md.
A field that is None is left out of the JSON.
"""

import json
import math
from typing import Annotated

from pydantic import Field, TypeAdapter

from tocsin.events.base import (
    SCHEMA,
    Cause,
    Door,
    EndReason,
    Grade,
    Payload,
    StateName,
    SuppressedState,
)
from tocsin.events.detectors import (
    Activity,
    Adaptation,
    Alarm,
    Disturbance,
    Flag,
    Health,
    Hearing,
    Oddity,
    Score,
    Sensitivity,
    State,
    Suppression,
    sensors_of,
)
from tocsin.events.guarding import Action, Area, Incident, Step

__all__ = [
    "EVENT",
    "SCHEMA",
    "Action",
    "Activity",
    "Adaptation",
    "Alarm",
    "Area",
    "Cause",
    "Disturbance",
    "Door",
    "EndReason",
    "Event",
    "Flag",
    "Grade",
    "Health",
    "Hearing",
    "Incident",
    "Numbered",
    "Oddity",
    "Payload",
    "Score",
    "Sensitivity",
    "State",
    "StateName",
    "Step",
    "SuppressedState",
    "Suppression",
    "rounded",
    "sensors_of",
    "to_json",
]

Numbered = Alarm | Incident  # they share one series, and are stored before they are sent
Event = Alarm | Activity | Score | State | Health | Adaptation | Action | Incident | Area
EVENT: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="type")])


def rounded(value: float) -> float:
    """Five digits, and always a number that JSON can hold."""
    return float(f"{min(value, 1e300):.5g}") if not math.isnan(value) else 0.0


def to_json(payload: Payload) -> str:
    return json.dumps(payload, allow_nan=False)
