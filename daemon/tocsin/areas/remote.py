"""A detector of another site, as far as its events tell of it. Anybody may have written those."""

import contextlib
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    Field,
    FiniteFloat,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from tocsin.engine.places import Places
from tocsin.errors import UsageError
from tocsin.events import Alarm, Cause, Payload, sensors_of
from tocsin.events.base import Time
from tocsin.news import news_in
from tocsin.site.areas import check_zone, join_place, split_site
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.values import suggest
from tocsin_detectors.arrays import Mask
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import Layout

UNHEARD = "its site has yet to be heard"
# Of zones, open alarms, and entries in a list. A state with more is not believed.
_MOST = 1000
_SUPPRESSED = ("shelved", "disarmed")
_HEARING = ("clear", "alarm", *_SUPPRESSED)
_LONGEST_REASON = 200  # characters


def _or_none(value: object, read: ValidatorFunctionWrapHandler) -> Any:
    try:
        return read(value)
    except (ValueError, OverflowError):
        return None


# An alarm counts even if a detail of it cannot be read, such as a later release's new cause.
_DETAIL = WrapValidator(_or_none)
_Zone = Annotated[str, AfterValidator(check_zone)]


class _Alarm(BaseModel):
    id: Annotated[str, Field(pattern=r"^[\w-]{1,64}$")]
    state: str
    seq: Annotated[int, Field(gt=0, lt=2**62)]
    time: Annotated[Time | None, _DETAIL] = None
    zones: Annotated[list[_Zone] | None, Field(max_length=_MOST), _DETAIL] = None
    sensors: Annotated[dict[str, FiniteFloat] | None, _DETAIL] = None
    position_m: Annotated[tuple[FiniteFloat, FiniteFloat] | None, _DETAIL] = None
    cause: Annotated[Cause | None, _DETAIL] = None


class _Flag(BaseModel):
    sensor: str | None = None


class _Suppression(BaseModel):
    place: _Zone | None = None


class _State(BaseModel):
    state: str
    reason: str | None = None
    zones: dict[_Zone, str] = Field({}, max_length=_MOST)
    unwatched: list[_Flag] | None = Field(None, max_length=_MOST)
    partly_watched: bool = False
    faulty: list[_Flag] = Field([], max_length=_MOST)
    masked: list[_Flag] = Field([], max_length=_MOST)
    suppressed: list[_Suppression] = Field([], max_length=_MOST)
    open_alarms: list[_Alarm] = Field(max_length=_MOST)
    latest_alarm: _Alarm | None = None
    shortened: bool = False

    def hears(self, zone: str) -> bool:
        """Whether all of a zone surely does, or with "" all that is in none."""
        # Released daemons list nothing as unwatched, and say `clear` over these.
        holes = [*self.faulty, *self.masked] if self.unwatched is None else self.unwatched
        if (self.reason or self.state not in _HEARING) and not (holes and self.partly_watched):
            return False
        own = self.zones.get(zone)
        if own not in (None, "alarm") and self.unwatched is not None:
            return own in _HEARING
        # Nothing says whose a hole is, unless it is a sensor that is a zone by itself.
        return own != "fault" and all(h.sensor != zone and h.sensor in self.zones for h in holes)


class _Zones(DetectorSettings):
    def zone_channels(self, layout: Layout) -> dict[str, tuple[Range, ...]]:
        return {layout.name(each): ((each, each),) for each in range(1, layout.channels)}


class RemotePlaces(Places):
    """Only names are known here. So each zone is one channel, and channel 0 is all the rest."""

    def __init__(self, zones: Iterable[str]) -> None:
        names = ("", *zones)
        super().__init__(_Zones(type="remote", source=""), Layout(len(names), 0.0, names))

    def channels_at(self, place: str | None) -> Mask:
        if place is not None and place not in self.zones:
            raise UsageError(f"has no zone {place!r}; {suggest(place, self.zones)}")
        return super().channels_at(place)


class RemoteDetector:
    """Turns its events into alarms on its `places`, and says which of those cannot alarm."""

    def __init__(self, name: str) -> None:
        self.name, self.places = name, RemotePlaces(())
        self.seq = 0  # of the last of its alarm events that was taken
        self.caught_up = False  # it is heard, and none of its alarms is on the way
        self._stated: set[str] = set()  # the zones that the site file names
        self._open: dict[str, Alarm] = {}
        self.told: Payload | str = UNHEARD  # its state event, or why there is none to believe
        self._state: _State | None = None

    def expect(self, zones: list[str]) -> None:
        self._stated = set(zones)
        self.learn(zones)

    def learn(self, zones: Iterable[str], most: int | None = None) -> None:
        """Zones are only ever added, so that each keeps its channel. It stops at `most` in all."""
        room = None if most is None else max(0, most - len(self.places.zones))
        if new := [zone for zone in zones if zone not in self.places.zones][:room]:
            self.places = RemotePlaces(dict.fromkeys([*self.places.zones, *new]))

    def take_alarm(self, event: Payload, now_ns: int) -> list[Alarm]:
        """Raises `ValueError` for one without a usable id, state or seq."""
        read = _Alarm.model_validate(event)
        # Its clock may be ahead of ours, and nothing that has been heard lies in the future.
        time_ns = read.time if read.time and 0 < read.time < now_ns else now_ns
        alarm, self.seq = self._translated(read, time_ns), read.seq
        if alarm.state == "end":
            self._open.pop(alarm.id, None)
            return [alarm]
        self._open[alarm.id] = alarm
        return [alarm, *self._end(list(self._open)[:-_MOST], now_ns)]

    def take_state(self, told: Payload | str, now_ns: int, *, complete: bool) -> list[Alarm]:
        """Gives the alarms that it shows to be open or over, if their own events have not.

        `complete` says that no alarm event of its site is known to be missing.
        """
        if told is not self.told:
            self.told, self._state = told, None
            with contextlib.suppress(ValueError):
                self._state = None if isinstance(told, str) else _State.model_validate(told)
            self.learn(self._state.zones if self._state else (), _MOST)
        self.caught_up = complete and self._state is not None
        if (state := self._state) is None:  # or a dead site would keep its incident open for ever
            return self._end(list(self._open), now_ns)
        if not complete:
            return []
        latest = state.latest_alarm.seq if state.latest_alarm else 0
        if latest < self.seq:  # alarms are sent before states, so this one is out of date
            return []
        listed = {each.id: each for each in state.open_alarms}
        found = [] if state.shortened else self._end(self._open.keys() - listed, now_ns)
        for read in (each for each in listed.values() if each.id not in self._open):
            self._open[read.id] = alarm = self._translated(read, now_ns)
            # Tampering counts in any mode, so it would undo the disarming that has answered it.
            found += [] if news_in(alarm) == "tampering" and read.seq <= self.seq else [alarm]
        self.seq = latest
        return found

    def unwatched(self) -> dict[str, Mask]:
        """Its channels that would miss `must_catch`, by why."""
        names = [self.places.layout.name(each) for each in range(self.places.layout.channels)]
        whys = [self._why(name) for name in names]
        return {why: np.array([each == why for each in whys]) for why in dict.fromkeys(whys) if why}

    def suppressed(self, watched: Mask) -> dict[str, Mask]:
        """What its own site has shelved or disarmed of these. A part of a zone has no channel."""
        if (state := self._state) is None:
            return {}
        own = {None: watched} | {z: mask & watched for z, mask in self.places.zone_masks.items()}
        places = [each.place for each in state.suppressed]
        # Zones overlap, and only a zone's own state shows that it shares a part with one of those.
        parts = [] if watched.all() else [z for z, it in state.zones.items() if it in _SUPPRESSED]
        found = {p: np.zeros_like(watched) for p in [*places, *parts] if own.get(p, watched).any()}
        found |= {place: own[place] for place in places if place in found and place in own}
        return {join_place(self.name, place): mask for place, mask in found.items()}

    def _why(self, zone: str) -> str | None:
        if (state := self._state) is None:
            return self.told if isinstance(self.told, str) else "its state cannot be read"
        if zone and zone not in state.zones:
            return "its detector has no such zone" if zone in self._stated else None
        own = state.zones.get(zone, state.state)
        if own in _SUPPRESSED and not state.suppressed:
            return f"it is {own} at its own site"
        if own == "learning":
            return "it is still learning"
        if state.hears(zone):
            return None
        said = "".join(filter(str.isprintable, (state.reason or "")[:_LONGEST_REASON]))
        return said or "it reports a fault"

    def _translated(self, read: _Alarm, time_ns: int) -> Alarm:
        alarm = Alarm(
            site=split_site(self.name)[0],
            detector=self.name,
            time_ns=time_ns,
            state="end" if read.state == "end" else "update",
            id=read.id,
            channels=[0, len(self.places.zones)],  # unless it says where, it may be anywhere
            sensors=read.sensors if read.zones is not None else None,
            position_m=sorted(read.position_m) if read.position_m else None,
            cause=read.cause,
            # An area has no use for these, and this event is never published.
            score=0,
            threshold=0,
            guarantee="unsupported",
            guarantee_reason="",
            seq=0,
        )
        if read.zones is None:
            return alarm
        self.learn(read.zones, _MOST)
        # A contact is a zone by itself, but its alarm names only a zone that it has been put into.
        named = [*read.zones, *sorted(sensors_of(alarm) & self._stated)]
        zones = [zone for zone in named if zone in self.places.zones]
        channels = list(self.places.zones[zones[0]][0]) if zones else [0, 0]
        return alarm.model_copy(update={"channels": channels, "zones": zones, "sensors": None})

    def _end(self, ids: Iterable[str], now_ns: int) -> list[Alarm]:
        ending = {"state": "end", "time_ns": now_ns}
        return [self._open.pop(each).model_copy(update=ending) for each in ids]
