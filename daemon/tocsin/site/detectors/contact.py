"""The settings of a detector with `type = "contact"`."""

from collections.abc import Iterable
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, PlainValidator, StrictBool, StrictInt

from tocsin.site.detectors.base import DetectorSettings, require_channel
from tocsin.site.values import Name, SettingError
from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.ranges import Range, runs
from tocsin_drivers.block import Layout
from tocsin_drivers.tables.words import Vocabulary

MOST_CONTACTS = 256  # every state names each of them, and must fit in a message
_Channels = Annotated[list[StrictInt | str], Field(min_length=1)]


def _at_rest(stated: object) -> float | dict[str, float]:
    def value(each: object) -> float:
        if (number := Vocabulary().read(str(each))) is None or not np.isfinite(number):
            raise ValueError(f'{each!r} is no reading; write a number, or a word such as "closed"')
        return number

    return {k: value(v) for k, v in stated.items()} if isinstance(stated, dict) else value(stated)


_Normal = Annotated[
    dict[str, float] | float,
    PlainValidator(
        _at_rest, json_schema_input_type=dict[str, float | bool | str] | float | bool | str
    ),
]


class ContactSettings(DetectorSettings):
    """Alarms while an on/off sensor is away from its value at rest."""

    learns: ClassVar[bool] = False
    device_class: ClassVar[str] = "safety"

    channels: _Channels | None = None
    """Those of the source that it watches. By default, all."""
    normal: _Normal = 0.0
    """The value at rest, by channel or for all. Any other value alarms."""
    motion: list[StrictInt | str] | StrictBool = False
    """The motion sensors, or `true` for all. The others must be shut for arming."""
    zones: dict[Name, _Channels] = Field(default_factory=dict)
    """A name for each group of channels."""

    def watched(self, layout: Layout) -> Mask:
        if self.channels is None:
            return np.ones(layout.channels, bool)
        return _mask("channels", self.channels, layout)

    def at_rest(self, layout: Layout) -> Floats:
        if not isinstance(self.normal, dict):
            return np.full(layout.channels, self.normal)
        values = np.zeros(layout.channels)
        for name, value in self.normal.items():
            values[require_channel("normal", name, layout)] = value
        return values

    def stated_zones(self, layout: Layout) -> dict[str, Mask]:
        return {zone: _mask(f"zones.{zone}", own, layout) for zone, own in self.zones.items()}

    def zone_names(self) -> list[str]:
        return list(self.zones)

    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        if not layout.channels:
            return {}
        own = {layout.name(c): ((c, c),) for c in np.flatnonzero(self.watched(layout)).tolist()}
        return {zone: runs(mask) for zone, mask in self.stated_zones(layout).items()} | own

    def ignored_channels(self, layout: Layout) -> tuple[Range, ...]:
        return runs(~self.watched(layout))

    def openings(self, layout: Layout) -> tuple[int, ...]:
        motion = self.motion
        moving = np.bool_(motion) if isinstance(motion, bool) else _mask("motion", motion, layout)
        return tuple(np.flatnonzero(self.watched(layout) & ~moving).tolist())

    def check(self, layout: Layout) -> None:
        for key in ("false_alarm", "must_catch", "learn", "mask_after"):
            if key in self.model_fields_set:
                problem = "a contact learns nothing, and alarms at every change; leave it out"
                raise SettingError(key, problem)
        if not layout.channels:
            return
        watched = self.watched(layout)
        if (count := int(watched.sum())) > MOST_CONTACTS:
            problem = f"a contact takes up to {MOST_CONTACTS}, not {count:,}; list those to watch"
            raise SettingError("channels", problem)
        if count < self.min_sensors:
            raise SettingError("min_sensors", f"the detector has only {count} channels")
        self.at_rest(layout)
        self.openings(layout)
        places = self.zone_channels(layout)
        for zone, mask in self.stated_zones(layout).items():
            if (mask & ~watched).any():
                raise SettingError(f"zones.{zone}", "has a channel that `channels` leaves out")
            if places[zone] != runs(mask):
                raise SettingError(f"zones.{zone}", "is a channel's name; give the zone another")
        for place in self.schedule or ():
            if place is not None and place not in places:
                known = ", ".join(places)
                raise SettingError(f"schedule.{place}", f"is no place; the detector has {known}")


def _mask(key: str, names: Iterable[int | str], layout: Layout) -> Mask:
    mask = np.zeros(layout.channels, bool)
    mask[[require_channel(key, name, layout) for name in names]] = True
    return mask
