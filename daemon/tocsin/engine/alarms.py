"""Findings to alarms, so that one disturbance is one start, some updates and one end."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.motion import Track
from tocsin.engine.places import Places
from tocsin.engine.summary import AlarmSummary
from tocsin.events import Alarm, EndReason, rounded
from tocsin.times import timestamp
from tocsin_detectors.decisions import Decision, Finding
from tocsin_detectors.guarantee.verdict import NOT_CALIBRATED, Verdict
from tocsin_detectors.ranges import Range, touch
from tocsin_drivers.block import NS

HOLD_DECISIONS = 5  # as well as the hold time, which on a slow source is less than one decision
_UPDATE_NS = NS  # at most this often, so that one alarm cannot flood its subscribers
_BLAMED = 0.25  # a sensor with this share of the score is one that the alarm rests on
_PARTED = 3  # times the reach; any less, and parts at the edge would split and merge by turns
# Tampering stays an alarm for this long, so that nobody can miss it, before it becomes a fault.
_TAMPERING_NS = 5 * NS
_FORCED = Verdict("unsupported", "it reached must_catch, which the budget does not cover")
_LOUDER = 1.5  # times the last report's score, to be worth an update


@dataclass(slots=True)
class _Alarm:
    """One open alarm."""

    id: str
    summary: AlarmSummary
    peak: Finding
    reported: Finding  # in its last event
    reported_ns: int
    reported_ratio: float  # the highest reported score, over its threshold
    reported_speed: float = 0.0
    seen_ns: int = 0  # when it was last over the threshold
    quiet_decisions: int = 0  # since then
    key_channels: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    widest: int = 0  # the most channels that it has covered in one piece
    recent: dict[Range, int] = field(default_factory=dict)  # where it was lately, and when
    zones: dict[str, int] = field(default_factory=dict)  # the same for zones
    track: Track = field(default_factory=Track)
    tampering: bool = False  # then it has no `recent` places, so no finding joins it


def _hull(ranges: Iterable[Range]) -> Range:
    firsts, lasts = zip(*ranges, strict=True)
    return min(firsts), max(lasts)


def _around(finding: Finding) -> Range:
    return finding.skirt or finding.channels


def _key_channels(finding: Finding, decision: Decision) -> NDArray[np.intp]:
    """If one of these fails, a falling score does not mean that the disturbance is over."""
    blamed = [channel for channel, share in (finding.shares or {}).items() if share >= _BLAMED]
    channels = np.array(blamed or range(finding.channels[0], finding.channels[1] + 1), np.intp)
    return channels[~decision.unusable[channels]]


class Alarms:
    """The open alarms of one detector."""

    def __init__(self, site: str, name: str, places: Places, hold_s: float, reach: int) -> None:
        self._site, self._name, self._places, self._reach = site, name, places, reach
        self._hold_ns = round(hold_s * NS)
        self._open: list[_Alarm] = []  # oldest first
        self.verdict = NOT_CALIBRATED

    def __bool__(self) -> bool:
        return bool(self._open)

    def step(self, time_ns: int, decision: Decision) -> list[Alarm]:
        events: list[Alarm] = []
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
            hold_ns = _TAMPERING_NS if alarm.tampering else self._hold_ns
            held = time_ns - alarm.seen_ns < hold_ns or alarm.quiet_decisions < HOLD_DECISIONS
            if any(self._touches(alarm, channels) for channels in decision.absorbed):
                events.append(self._end(alarm, time_ns, "masked"))
            elif not held:
                blinded = alarm.tampering or decision.unusable[alarm.key_channels].any()
                events.append(self._end(alarm, time_ns, "fault" if blinded else "quiet"))
        return events + [self._start(time_ns, finding, decision) for finding in fresh]

    def tamper(self, time_ns: int, finding: Finding) -> list[Alarm]:
        """Raise an alarm for tampering, or widen the open one that has the same cause."""
        same = (a for a in self._open if a.tampering and a.peak.details == finding.details)
        known = next(same, None)
        alarm = known or self._new(time_ns, finding, 1.0, str((finding.details or {})["cause"]))
        alarm.tampering, alarm.seen_ns, alarm.quiet_decisions = True, time_ns, 0
        alarm.summary.add(finding.score, 1.0, finding.channels, ())
        alarm.zones |= dict.fromkeys(self._zones(finding), time_ns)
        return [self._event("update" if known else "start", alarm, time_ns, finding, 1.0)]

    def zones(self) -> set[str]:
        """Those that an open alarm is in, or was in within the hold time."""
        return {zone for alarm in self._open for zone in alarm.zones}

    def end_all(self, time_ns: int, reason: EndReason) -> list[Alarm]:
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

    def _start(self, time_ns: int, finding: Finding, decision: Decision) -> Alarm:
        alarm = self._new(time_ns, finding, decision.threshold)
        self._continue(alarm, time_ns, [finding], decision)
        return self._event("start", alarm, time_ns, finding, decision.threshold)

    def _new(self, time_ns: int, finding: Finding, threshold: float, *kind: str) -> _Alarm:
        """`kind` sets its id apart from that of an ordinary alarm at the same time and place."""
        where = self._places.numbers(finding.channels)
        key = "/".join(map(str, (self._site, self._name, timestamp(time_ns), *where, *kind)))
        identifier = hashlib.sha256(key.encode()).hexdigest()[:16]
        ratio = finding.score / threshold
        alarm = _Alarm(identifier, AlarmSummary(time_ns), finding, finding, time_ns, ratio)
        self._open.append(alarm)
        return alarm

    def _continue(
        self, alarm: _Alarm, time_ns: int, parts: list[Finding], decision: Decision
    ) -> list[Alarm]:
        threshold = decision.threshold
        strongest = max(parts, key=lambda part: part.score)
        channels = _hull(part.channels for part in parts)
        named = tuple(dict.fromkeys(zone for part in parts for zone in part.zones))
        now = replace(strongest, channels=channels, zones=named)
        alarm.seen_ns, alarm.quiet_decisions = time_ns, 0
        alarm.key_channels = _key_channels(now, decision)
        alarm.recent = {r: t for r, t in alarm.recent.items() if time_ns - t <= self._hold_ns}
        alarm.recent |= {_around(part): time_ns for part in parts}
        alarm.zones = {z: t for z, t in alarm.zones.items() if time_ns - t <= self._hold_ns}
        alarm.zones |= dict.fromkeys(self._zones(now), time_ns)
        alarm.widest = max(alarm.widest, *(b - a for a, b in map(_around, parts)))
        if alarm.summary.add(now.score, threshold, channels, named):
            alarm.peak = now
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
        return [self._event("update", alarm, time_ns, now, threshold, speed)]

    def _end(
        self, alarm: _Alarm, time_ns: int, reason: EndReason, merged_into: str | None = None
    ) -> Alarm:
        self._open.remove(alarm)
        summary, (first, last) = alarm.summary, alarm.summary.channels
        whole = replace(alarm.peak, channels=(first, last), zones=tuple(summary.zones))
        event = self._event("end", alarm, time_ns, whole, summary.threshold, alarm.track.typical)
        ending = {
            "reason": reason,
            "started_ns": summary.started_ns,
            "duration_s": round((alarm.seen_ns - summary.started_ns) / NS, 3),
            "merged_into": merged_into,
        }
        return event.model_copy(update=ending)

    def _event(
        self,
        state: Literal["start", "update", "end"],
        alarm: _Alarm,
        time_ns: int,
        finding: Finding,
        threshold: float,
        speed: float | None = None,
    ) -> Alarm:
        """`speed` is in channels a second."""
        places, layout = self._places, self._places.layout
        shares = {layout.name(s): round(share, 4) for s, share in (finding.shares or {}).items()}
        verdict = _FORCED if finding.forced and self.verdict.supported else self.verdict
        return Alarm(
            site=self._site,
            detector=self._name,
            time_ns=time_ns,
            state=state,
            id=alarm.id,
            seq=0,  # until the ledger numbers it among the site's other alarms
            score=rounded(finding.score),
            threshold=rounded(threshold),
            guarantee=verdict.grade,
            guarantee_reason=verdict.reason,
            channels=places.numbers(finding.channels),
            position_m=places.metres(finding.channels),
            centre_m=None if finding.centre is None else round(layout.metres(finding.centre), 1),
            direction=None if speed is None else "increasing" if speed > 0 else "decreasing",
            speed_mps=None if speed is None else round(abs(speed) * layout.spacing_m, 1),
            zones=self._zones(finding) if places.zones else None,
            sensors=shares or None,
            **(finding.details or {}),
        )

    def _zones(self, finding: Finding) -> list[str]:
        return list(finding.zones) or self._places.zones_at(finding.channels)
