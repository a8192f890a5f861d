"""Which open disturbance a finding belongs to."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from tocsin.engine.open_alarm import OpenAlarm
from tocsin.engine.places import Places
from tocsin.events import SuppressedState
from tocsin_detectors.decisions import Finding
from tocsin_detectors.parts import over_limit
from tocsin_detectors.ranges import Range, touch
from tocsin_detectors.tracks.vehicle import Vehicle

_PARTED = 3  # times the reach; any less, and parts at the edge would split and merge by turns


class Part(NamedTuple):
    """A finding, or as much of one as lies under one order and belongs to one vehicle."""

    order: SuppressedState | None
    vehicle: Vehicle | None
    finding: Finding
    beneath: OpenAlarm | None = None  # the settled disturbance over which it is something new


class Associator:
    """Findings that are at most `reach` channels apart are one thing."""

    def __init__(self, places: Places, reach: int) -> None:
        self._places, self._reach = places, reach

    def near(self, alarms: Iterable[OpenAlarm], part: Part) -> list[OpenAlarm]:
        """Those that it continues. Each order, each vehicle and the weather keep to themselves."""
        vehicle, finding = part.vehicle, part.finding
        kind = vehicle, finding.cause == "widespread" and not vehicle
        return [
            alarm
            for alarm in alarms
            if bool(alarm.order) == bool(part.order)
            if not alarm.case or (alarm.case.vehicle, alarm.case.widespread and not vehicle) == kind
            if (alarm.case and vehicle) or self._continues(alarm, finding)
        ]

    def is_new(self, settled: OpenAlarm, finding: Finding, ratio: float) -> bool:
        """Whether it is louder than a settled disturbance usually is, or on another sensor."""
        elsewhere = not self._places.in_a_line and not over_limit(finding) <= settled.sensors
        return ratio > 0 and (ratio >= (settled.usual.bar or 0) or elsewhere)

    def split(self, alarm: OpenAlarm, parts: list[Finding]) -> tuple[list[Finding], list[Finding]]:
        """Parts that have moved further apart than the whole ever was wide are on their own."""
        if alarm.case and (alarm.case.vehicle or alarm.case.widespread):
            return parts, []
        strongest = max(parts, key=lambda part: part.score).extent
        apart = alarm.widest + _PARTED * self._reach
        strays = [part for part in parts if not touch(part.extent, strongest, apart)]
        if strays:
            alarm.recent = {
                lately: time_ns
                for lately, time_ns in alarm.recent.items()
                if not any(touch(lately, stray.extent, apart // 2) for stray in strays)
            }
        return [part for part in parts if part not in strays], strays

    def joined(self, parts: list[Finding]) -> Finding:
        """The strongest, widened to them all. Among sensors the first has the method's details."""
        if len(parts) == 1:
            return parts[0]
        strongest, total = max(parts, key=lambda part: part.score), sum(p.score for p in parts)
        named = any(part.zones for part in parts)
        zones = (zone for part in parts for zone in self._places.zones_of(part) if named)
        shares: dict[int, float] = {}
        for part in parts:
            for sensor, share in (part.shares or {}).items():
                shares[sensor] = shares.get(sensor, 0) + share * part.score / total
        first = strongest if self._places.in_a_line else parts[0]
        return replace(
            strongest,
            channels=_hull(part.channels for part in parts),
            zones=tuple(dict.fromkeys(zones)),
            shares=first.shares and shares,
            details=first.details,
        )

    def surroundings(self, finding: Finding) -> Range:
        """Its place, as a mark takes it. On a fibre its like may next come a little further on."""
        if not self._places.in_a_line:
            return finding.channels
        first, last = _hull([finding.channels, finding.extent])
        return first - self._reach, last + self._reach

    def _continues(self, alarm: OpenAlarm, finding: Finding) -> bool:
        """Repeated strikes also take up what ended undecided there, since it was their start."""
        resumed = [alarm.latest.channels] if finding.cause == "strikes" and not alarm.told else []
        return any(touch(finding.extent, each, self._reach) for each in (*alarm.recent, *resumed))


def _hull(ranges: Iterable[Range]) -> Range:
    firsts, lasts = zip(*ranges, strict=True)
    return min(firsts), max(lasts)
