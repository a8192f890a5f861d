"""The `[areas.NAME]` tables."""

import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator, Field

from tocsin.site.schedule import Schedule, Schedules
from tocsin.site.values import Delay, Duration, Settings

AWAY = "away"  # the mode that arms all that an area watches


def split_place(text: str) -> tuple[str, str | None]:
    """The detector, and the zone, sensor or stretch of it. None stands for all of it."""
    detector, slash, place = text.partition("/")
    return detector, place if slash else None


def join_place(detector: str, place: str | None) -> str:
    return detector if place is None else f"{detector}/{place}"


def split_site(detector: str) -> tuple[str, str]:
    """Another site's detector is written SITE:DETECTOR."""
    site, _, name = detector.partition(":")
    return site, name


def check_zone(name: str) -> str:
    """A contact is a zone under its sensor's name, which may hold what other names may not."""
    if not (name.isprintable() and 0 < len(name) <= 200):
        raise ValueError(f"{name!r} cannot be a name; use up to 200 printable characters")
    return name


def _check_mode(name: str) -> str:
    if name == AWAY:
        raise ValueError("away is all that the area watches, and is not listed")
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name):
        raise ValueError(f"{name!r} cannot name a mode; use a short lower-case word, as in night")
    return name


def _whole(schedules: Mapping[str | None, Schedule]) -> Mapping[str | None, Schedule]:
    if None not in schedules:
        raise ValueError('must list when the whole area is armed, as in ["mon-fri 18:00-07:00"]')
    return schedules


def _check_topic(topic: str) -> str:
    if not (topic and topic.isprintable() and len(topic.encode()) <= 1000) or {"+", "#"} & {*topic}:
        raise ValueError(f"{topic!r} is no topic to publish on; it can hold neither + nor #")
    return topic


class Siren(Settings):
    """An MQTT topic, and what to publish there to sound it and to stop it."""

    topic: Annotated[str, AfterValidator(_check_topic)]
    """Where to publish."""
    on: str = "ON"
    """What sounds the siren."""
    off: str = "OFF"
    """What silences it."""
    longest: Duration = 180.0
    """How long it may sound."""


_Places = Annotated[tuple[str, ...], Field(min_length=1)]


class AreaSettings(Settings):
    """Places that are armed together, and whose alarms become one incident.

    Each place is a detector, and then perhaps a slash and a zone, a sensor or a stretch. A detector
    of another site is SITE:DETECTOR, and of its places only zones can be named.
    """

    watches: _Places
    """Detectors, or places of them. Another site's is `SITE:DETECTOR`, or `SITE:DETECTOR/ZONE`.
    The other keys name places within these."""
    confirm: Duration = 1800.0
    """An incident ends so long after its last alarm. Until then it can be confirmed."""
    entry: tuple[str, ...] = ()
    """The places on the way in."""
    entry_delay: Delay = 30.0
    """The time to disarm after coming in."""
    exit_delay: Delay = 30.0
    """The time to leave after arming."""
    modes: dict[Annotated[str, AfterValidator(_check_mode)], _Places] = Field(default_factory=dict)
    """The places that each mode arms, as `{ night = ["doors"] }`. `away` arms all."""
    schedule: Annotated[Schedules, AfterValidator(_whole)] | None = None
    """When it is armed `away` by itself, written as a detector's."""
    siren: Siren | None = None
    """A table of the keys below."""

    @property
    def hours(self) -> Schedule | None:
        return self.schedule[None] if self.schedule else None

    @property
    def named(self) -> list[str]:
        """The places in all of its lists."""
        return [*self.watches, *self.entry, *(p for each in self.modes.values() for p in each)]

    def armed_in(self, mode: str | None) -> tuple[str, ...]:
        """The places that a mode arms. None, which stands for disarmed, arms none."""
        return self.watches if mode == AWAY else self.modes.get(mode or "", ())
