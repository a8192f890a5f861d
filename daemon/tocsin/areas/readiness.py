"""What stands in the way of an area's guarding: open doors, and places that cannot alarm."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from tocsin.areas.area_map import AreaMap, Masks
from tocsin.areas.arming import PastArmings
from tocsin.areas.remote import RemoteDetector
from tocsin.engine.contacts import ContactRunner
from tocsin.engine.runner import Runner
from tocsin.engine.states import why_unwatched
from tocsin.errors import UsageError
from tocsin.events import Disturbance, State, SuppressedState
from tocsin.site.areas import join_place, split_place
from tocsin_detectors.arrays import Mask
from tocsin_detectors.health.flags import Flag, Flags, channels_with
from tocsin_drivers.quoting import describe_names


@dataclass(slots=True)
class Readiness:
    """It goes by the detectors' latest events, which all of a site's areas share."""

    states: dict[str, State] = field(default_factory=dict)  # by detector
    disturbances: dict[str, Disturbance] = field(default_factory=dict)  # that are open, by id
    runners: dict[str, Runner] = field(default_factory=dict)  # if they are live
    remote: dict[str, RemoteDetector] = field(default_factory=dict)
    past: PastArmings = field(default_factory=PastArmings)

    def open(self, area_map: AreaMap, among: Masks) -> list[str]:
        """The doors and windows that are open, whether they are armed or not."""
        found = []
        for each in self.disturbances.values():
            if (places := area_map.detectors.get(each.detector)) and places.openings:
                channels = np.flatnonzero(area_map.heard_at(each) & among[each.detector]).tolist()
                # A door's alarm outlasts its shutting by the hold. A replay's runner is ahead of
                # its events, so only a live one can tell that.
                if isinstance(runner := self.runners.get(each.detector), ContactRunner):
                    channels = [c for c in channels if c in runner.away]
                doors = (places.layout.name(c) for c in channels if c in places.openings)
                found += [join_place(each.detector, door) for door in doors]
        return sorted(set(found))

    def unwatched(self, area_map: AreaMap, among: Masks) -> dict[str, str]:
        """The places that would miss `must_catch` even if they were armed, each with why."""
        found: dict[str, str] = {}
        for name, channels in among.items():
            for why, deaf in self._deaf(name, len(channels)):
                found = dict.fromkeys(area_map.names(name, channels & deaf), why) | found
        return dict(sorted(found.items()))

    def remote_problems(self, area_map: AreaMap) -> dict[str, str]:
        """For each detector of another site, which of its places are unwatched and why."""
        found: dict[str, str] = {}
        for name in (each for each in area_map.detectors if each in self.remote):
            parts = []
            for why, deaf in self.remote[name].unwatched().items():
                if places := area_map.names(name, area_map.watched[name] & deaf):
                    whole = deaf.all() and area_map.watched[name].all()
                    parts.append(f"{name if whole else describe_names(places, 4)} unwatched: {why}")
            found |= {name: "; ".join(parts)} if parts else {}
        return found

    def suppressed(self, area_map: AreaMap, *states: SuppressedState) -> dict[str, Mask]:
        """The area's places that are in these states apart from any area, with their channels."""
        found: dict[str, Mask] = {}
        for name, places in area_map.detectors.items():
            if name in self.remote:
                found |= self.remote[name].suppressed(area_map.watched[name])
            state = self.states.get(name)
            for each in (state and state.suppressed) or ():
                with contextlib.suppress(UsageError):  # a reload may have taken the place away
                    channels = places.channels_at(each.place) & area_map.watched[name]
                    if channels.any() and each.state in states and not each.area:
                        found[join_place(name, each.place)] = channels
        return found

    def _deaf(self, name: str, count: int) -> list[tuple[str, Mask]]:
        if name in self.remote:
            return list(self.remote[name].unwatched().items())
        state = self.states.get(name)
        flags: Flags = state.unhearing if state else {Flag.MISSING: ((0, count - 1),)}
        return [(why_unwatched(flag), channels_with(flags, [flag], count)) for flag in flags]


def without(among: Masks, excused: Mapping[str, Mask]) -> Masks:
    """These channels, less those of some places."""
    left = dict(among)
    for place, channels in excused.items():
        name, _ = split_place(place)
        left[name] = left[name] & ~channels
    return left
