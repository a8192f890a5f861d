"""Findings to alarms, so that one disturbance is one start, some updates and one end."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.events import Event, Payload, place, rounded, timestamp
from tocsin.engine.motion import Track
from tocsin.site.detectors.base import DetectorSettings
from tocsin_detectors.base import NOT_CALIBRATED, Decision, Finding
from tocsin_detectors.ranges import Range, touch
from tocsin_drivers.block import NS, Layout

HOLD_DECISIONS = 5
_UPDATE_NS = NS  # at most this often
_BLAMED = 0.25  # of the score
_PARTED = 3  # times the reach
_LOUDER = 1.5  # than the last report, to be worth an update


@dataclass(slots=True)
class _Alarm:
    id: str
    started_ns: int
    peak: Finding
    threshold: float
    extent: Range  # all that it has covered
    reported: Finding
    reported_ns: int
    seen_ns: int = 0
    quiet_decisions: int = 0
    witnesses: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    widest: int = 0  # the most channels that it has covered in one piece
    recent: dict[Range, int] = field(default_factory=dict)  # where it was lately, and when
    zones: dict[str, int] = field(default_factory=dict)  # likewise
    named: dict[str, None] = field(default_factory=dict)  # every zone that a finding has named
    track: Track = field(default_factory=Track)
    reported_speed: float = 0.0
    reported_ratio: float = 0.0  # of the score to its threshold


def _hull(ranges: Iterable[Range]) -> Range:
    firsts, lasts = zip(*ranges, strict=True)
    return min(firsts), max(lasts)


def _around(finding: Finding) -> Range:
    return finding.skirt or finding.channels


def _witnesses(finding: Finding, decision: Decision) -> NDArray[np.intp]:
    """If one of these fails, a falling score does not mean that the disturbance is over."""
    blamed = [channel for channel, share in (finding.shares or {}).items() if share >= _BLAMED]
    channels = np.array(blamed or range(finding.channels[0], finding.channels[1] + 1), np.intp)
    return channels if decision.unusable is None else channels[~decision.unusable[channels]]


class Alarms:
    """The open alarms of one detector."""

    def __init__(
        self, site: str, name: str, settings: DetectorSettings, layout: Layout, reach: int
    ) -> None:
        self._site, self._name, self._settings = site, name, settings
        self._layout, self._reach = layout, reach
        self._zone_channels = settings.zone_channels(layout)
        self._hold_ns = round(settings.hold * NS)
        self._open: list[_Alarm] = []  # oldest first
        self.verdict = NOT_CALIBRATED

    def __bool__(self) -> bool:
        return bool(self._open)

    def step(self, time_ns: int, decision: Decision) -> list[Event]:
        events: list[Event] = []
        claimed: dict[str, list[Finding]] = {}
        fresh = []
        for finding in decision.findings:
            near = [alarm for alarm in self._open if self._touches(alarm, _around(finding))]
            if not near:
                fresh.append(finding)
                continue
            for younger in near[1:]:
                near[0].recent |= younger.recent
                claimed.setdefault(near[0].id, []).extend(claimed.pop(younger.id, []))
                events.append(self._end(younger, time_ns, "merged", merged_into=near[0].id))
            claimed.setdefault(near[0].id, []).append(finding)

        for alarm in list(self._open):
            if parts := claimed.get(alarm.id):
                parts, strays = self._split(alarm, parts)
                fresh += strays
                events += self._continue(alarm, time_ns, parts, decision)
                continue
            alarm.quiet_decisions += 1
            held = time_ns - alarm.seen_ns < self._hold_ns or alarm.quiet_decisions < HOLD_DECISIONS
            if any(self._touches(alarm, channels) for channels in decision.absorbed):
                events.append(self._end(alarm, time_ns, "masked"))
            elif not held:
                blinded = decision.unusable is not None and decision.unusable[alarm.witnesses].any()
                events.append(self._end(alarm, time_ns, "fault" if blinded else "quiet"))
        return events + [self._start(time_ns, finding, decision) for finding in fresh]

    def zones(self) -> set[str]:
        """Those that an open alarm is in, or was in within the hold time."""
        return {zone for alarm in self._open for zone in alarm.zones}

    def end_all(self, time_ns: int, reason: str) -> list[Event]:
        return [self._end(alarm, time_ns, reason) for alarm in list(self._open)]

    def _touches(self, alarm: _Alarm, channels: Range) -> bool:
        return any(touch(channels, lately, self._reach) for lately in alarm.recent)

    def _split(self, alarm: _Alarm, parts: list[Finding]) -> tuple[list[Finding], list[Finding]]:
        """Parts that have moved further apart than the whole ever was wide are on their own."""
        strongest = _around(max(parts, key=lambda part: part.score))
        apart = alarm.widest + _PARTED * self._reach
        strays = [part for part in parts if not touch(_around(part), strongest, apart)]
        if strays:
            alarm.recent = {
                lately: time_ns
                for lately, time_ns in alarm.recent.items()
                if not any(touch(lately, _around(stray), apart // 2) for stray in strays)
            }
        return [part for part in parts if part not in strays], strays

    def _start(self, time_ns: int, finding: Finding, decision: Decision) -> Event:
        threshold = decision.threshold
        where = map(self._layout.number, finding.channels)
        key = "/".join(map(str, (self._site, self._name, timestamp(time_ns), *where)))
        identifier = hashlib.sha256(key.encode()).hexdigest()[:16]
        alarm = _Alarm(identifier, time_ns, finding, threshold, finding.channels, finding, time_ns)
        alarm.reported_ratio = finding.score / threshold
        self._open.append(alarm)
        self._continue(alarm, time_ns, [finding], decision)
        return self._event("start", alarm, time_ns, finding, threshold)

    def _continue(
        self, alarm: _Alarm, time_ns: int, parts: list[Finding], decision: Decision
    ) -> list[Event]:
        threshold = decision.threshold
        strongest = max(parts, key=lambda part: part.score)
        channels = _hull(part.channels for part in parts)
        named = tuple(dict.fromkeys(zone for part in parts for zone in part.zones))
        now = replace(strongest, channels=channels, zones=named)
        alarm.named |= dict.fromkeys(named)
        alarm.seen_ns, alarm.quiet_decisions = time_ns, 0
        alarm.witnesses = _witnesses(now, decision)
        alarm.recent = {r: t for r, t in alarm.recent.items() if time_ns - t <= self._hold_ns}
        alarm.recent |= {_around(part): time_ns for part in parts}
        alarm.zones = {z: t for z, t in alarm.zones.items() if time_ns - t <= self._hold_ns}
        alarm.zones |= dict.fromkeys(self._zones(now), time_ns)
        alarm.widest = max(alarm.widest, *(b - a for a, b in map(_around, parts)))
        alarm.extent = _hull([alarm.extent, channels])
        if now.score / threshold > alarm.peak.score / alarm.threshold:  # tests' thresholds differ
            alarm.peak, alarm.threshold = now, threshold
        if now.centre is not None:
            alarm.track.add(time_ns, now.centre)
        if time_ns - alarm.reported_ns < _UPDATE_NS:
            return []

        alarm.reported_ns = time_ns
        before, speed = alarm.reported, alarm.track.measure()
        turned = speed is not None and abs(speed - alarm.reported_speed) > abs(speed) / 4
        moved = max(abs(a - b) for a, b in zip(channels, before.channels, strict=True))
        entered = set(self._zones(now)) - set(self._zones(before))
        louder = now.score / threshold >= _LOUDER * alarm.reported_ratio
        if not (louder or moved > self._reach or turned or entered):
            return []
        alarm.reported, alarm.reported_ratio = now, max(now.score / threshold, alarm.reported_ratio)
        alarm.reported_speed = speed or alarm.reported_speed
        return [self._event("update", alarm, time_ns, now, threshold, self._motion(speed))]

    def _end(self, alarm: _Alarm, time_ns: int, reason: str, **more: str) -> Event:
        self._open.remove(alarm)
        whole = replace(alarm.peak, channels=alarm.extent, zones=tuple(alarm.named))
        fields = {
            "reason": reason,
            "started": timestamp(alarm.started_ns),
            "duration_s": round((alarm.seen_ns - alarm.started_ns) / NS, 3),
            **self._motion(alarm.track.typical),
            **more,
        }
        return self._event("end", alarm, time_ns, whole, alarm.threshold, fields)

    def _event(
        self,
        state: str,
        alarm: _Alarm,
        time_ns: int,
        finding: Finding,
        threshold: float,
        more: Payload | None = None,
    ) -> Event:
        body: Payload = {
            "state": state,
            "id": alarm.id,
            "score": rounded(finding.score),
            "threshold": rounded(threshold),
            "guarantee": self.verdict.grade,
            "guarantee_reason": self.verdict.reason,
            **place(finding.channels, self._layout, self._settings.in_a_line),
        }
        if finding.centre is not None:
            body["centre_m"] = round(self._layout.metres(finding.centre), 1)
        if self._zone_channels:
            body["zones"] = self._zones(finding)
        if finding.shares:
            shares = finding.shares.items()
            body["sensors"] = {self._layout.name(s): round(share, 4) for s, share in shares}
        return Event(
            "alarm", self._name, time_ns, {**body, **(finding.details or {}), **(more or {})}
        )

    def _zones(self, finding: Finding) -> list[str]:
        touched = (
            n
            for n, zone in self._zone_channels.items()
            if any(touch(part, finding.channels) for part in zone)
        )
        return list(finding.zones or touched)

    def _motion(self, speed: float | None) -> Payload:
        if speed is None:
            return {}
        return {
            "direction": "increasing" if speed > 0 else "decreasing",
            "speed_mps": round(abs(speed) * self._layout.spacing_m, 1),
        }
