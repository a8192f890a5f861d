"""Findings to alarms, so that one disturbance is one start, some updates and one end."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.alarm_events import AlarmEvents
from tocsin.engine.open_alarm import OpenAlarm, Told
from tocsin.engine.places import Places
from tocsin.engine.summary import AlarmSummary
from tocsin.engine.suppression import Suppressions
from tocsin.events import Disturbance, EndReason
from tocsin_detectors.causes.case import Case
from tocsin_detectors.causes.vehicle import Vehicle
from tocsin_detectors.decisions import Decision, Finding
from tocsin_detectors.ranges import Range, touch
from tocsin_drivers.block import NS

if TYPE_CHECKING:
    from tocsin_detectors.causes.witness import Witness

HOLD_DECISIONS = 5  # as well as the hold time, which on a slow source is less than one decision
_UPDATE_NS = NS  # at most this often, so that one alarm cannot flood its subscribers
_BLAMED = 0.25  # a sensor with this share of the score is one that the alarm rests on
_PARTED = 3  # times the reach; any less, and parts at the edge would split and merge by turns
# Tampering stays an alarm for this long, so that nobody can miss it, before it becomes a fault.
_TAMPERING_NS = 5 * NS
_LOUDER = 1.5  # times the last report's score, to be worth an update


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


def _is_widespread(finding: Finding) -> bool:
    return finding.cause == "widespread"


class Alarms:
    """The open disturbances of one detector, whether they are alarms, activity or undecided."""

    def __init__(
        self,
        events: AlarmEvents,
        places: Places,
        hold_s: float,
        reach: int,
        witness: "Witness | None",
        suppressions: Suppressions,
    ) -> None:
        self._suppressions = suppressions
        self._events, self._places, self._reach, self._witness = events, places, reach, witness
        self._hold_ns = round(hold_s * NS)
        self._open: list[OpenAlarm] = []  # oldest first

    def __bool__(self) -> bool:
        """Whether any is open as an alarm."""
        return any(alarm.told is Told.AS_ALARM for alarm in self._open)

    @property
    def busy(self) -> bool:
        """Whether anything at all is open, so that it needs every decision."""
        return bool(self._open)

    def step(self, time_ns: int, decision: Decision) -> list[Disturbance]:
        events = self._judge(time_ns, decision.findings)
        claimed: dict[OpenAlarm, list[Finding]] = {}
        fresh: list[tuple[Vehicle | None, Finding]] = []
        for vehicle, finding in self._share_out(time_ns, decision.findings):
            if not (near := self._near(vehicle, finding)):
                fresh.append((vehicle, finding))
                continue
            kept, *others = sorted(near, key=lambda alarm: -alarm.told)
            for other in others:
                claimed.setdefault(kept, []).extend(claimed.pop(other, []))
                events += self._merge(other, kept, time_ns)
            claimed.setdefault(kept, []).append(finding)

        for alarm in list(self._open):
            if parts := claimed.get(alarm):
                parts, strays = self._split(alarm, parts)
                fresh += [(None, stray) for stray in strays]
                self._continue(alarm, time_ns, parts, decision)
                events += self._tell(alarm, time_ns) or self._update(alarm, time_ns)
            else:
                events += self._tell(alarm, time_ns) + self._wait(alarm, time_ns, decision)
        started: list[OpenAlarm] = []
        for vehicle, finding in fresh:
            # One vehicle, or one digger's two kinds of finding, may come in several parts.
            if not self._witness or not set(self._near(vehicle, finding)) & set(started):
                started.append(alarm := self._new(time_ns, finding, decision.threshold, vehicle))
                self._continue(alarm, time_ns, [finding], decision)
                events += self._tell(alarm, time_ns)
        return events

    def tamper(self, time_ns: int, finding: Finding) -> list[Disturbance]:
        """Raise an alarm for tampering, or widen the open one that has the same cause."""
        same = (a for a in self._open if a.tampering and a.peak.details == finding.details)
        known = next(same, None)
        alarm = known or self._new(time_ns, finding, 1.0, None)
        alarm.tampering, alarm.told, alarm.case = True, Told.AS_ALARM, None
        alarm.latest, alarm.seen_ns, alarm.quiet_decisions = finding, time_ns, 0
        alarm.summary.add(finding.score, 1.0, finding.channels, ())
        alarm.zones |= dict.fromkeys(self._places.zones_of(finding), time_ns)
        return [self._events.now("update" if known else "start", alarm, time_ns)]

    def reconsider(self, time_ns: int) -> list[Disturbance]:
        """The suppressions have changed. An alarm that this ends goes on as a new activity."""
        events: list[Disturbance] = []
        for alarm in [each for each in self._open if not each.tampering]:
            if alarm.told is not Told.AS_ALARM:
                events += self._tell(alarm, time_ns)
            elif state := self._suppressions.over(alarm.latest, alarm.threshold):
                events += self._end(alarm, time_ns, state)
        return events

    def zones(self) -> set[str]:
        """Those that an open alarm is in, or was in within the hold time."""
        return {zone for alarm in self._open if alarm.told is Told.AS_ALARM for zone in alarm.zones}

    def end_all(self, time_ns: int, reason: EndReason) -> list[Disturbance]:
        events = [
            event for alarm in list(self._open) for event in self._end(alarm, time_ns, reason)
        ]
        if self._witness:
            self._witness.forget()
        return events

    def _cases(self) -> list[Case]:
        return [alarm.case for alarm in self._open if alarm.case]

    def _judge(self, time_ns: int, findings: Sequence[Finding]) -> list[Disturbance]:
        """Review each cause, if that is due. Alarms that turn out to be one vehicle are merged."""
        witness, events = self._witness, []
        if not witness or not (self._open or findings):
            return []
        if not witness.review(time_ns / NS, self._cases(), findings):
            return []
        by_vehicle: dict[Vehicle, OpenAlarm] = {}
        for alarm in sorted(self._open, key=lambda alarm: -alarm.told):
            if case := alarm.case:
                speed = alarm.track.measure()
                speed_mps = speed and speed * self._places.layout.spacing_m
                witness.rules.judge(time_ns / NS, case, speed_mps, self._cases())
                if case.vehicle and (first := by_vehicle.setdefault(case.vehicle, alarm)) != alarm:
                    events += self._merge(alarm, first, time_ns)
        return events

    def _share_out(
        self, time_ns: int, findings: Sequence[Finding]
    ) -> list[tuple[Vehicle | None, Finding]]:
        if not self._witness or not findings:
            return [(None, finding) for finding in findings]
        return self._witness.share_out(time_ns / NS, findings, self._cases())

    def _near(self, vehicle: Vehicle | None, finding: Finding) -> list[OpenAlarm]:
        """The alarms that a finding continues. Vehicles and weather keep apart from the rest."""
        kind = vehicle, _is_widespread(finding) and not vehicle
        return [
            alarm
            for alarm in self._open
            if (
                not alarm.case
                or (alarm.case.vehicle, alarm.case.widespread and not vehicle) == kind
            )
            and (bool(alarm.case and vehicle) or self._continues(alarm, finding))
        ]

    def _continues(self, alarm: OpenAlarm, finding: Finding) -> bool:
        """Repeated strikes also take up what ended undecided there, since it was their start."""
        place, struck = _around(finding), finding.cause == "strikes"
        resumed = struck and not alarm.told and touch(place, alarm.latest.channels, self._reach)
        return resumed or self._touches(alarm, place)

    def _touches(self, alarm: OpenAlarm, channels: Range) -> bool:
        return any(touch(channels, lately, self._reach) for lately in alarm.recent)

    def _split(self, alarm: OpenAlarm, parts: list[Finding]) -> tuple[list[Finding], list[Finding]]:
        """Parts that have moved further apart than the whole ever was wide are on their own."""
        if alarm.case and (alarm.case.vehicle or alarm.case.widespread):
            return parts, []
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

    def _new(
        self, time_ns: int, finding: Finding, threshold: float, vehicle: Vehicle | None
    ) -> OpenAlarm:
        kind = [str(finding.cause)] if finding.cause else []
        identifier = self._events.identifier(time_ns, finding, *kind)
        while any(alarm.id == identifier for alarm in self._open):  # two vehicles, side by side
            identifier = self._events.identifier(time_ns, finding, identifier)
        summary, ratio = AlarmSummary(time_ns), finding.score / threshold
        alarm = OpenAlarm(identifier, summary, finding, finding, threshold, finding, time_ns, ratio)
        if self._witness:
            alarm.case = Case.of(time_ns / NS, vehicle, finding)
        self._open.append(alarm)
        return alarm

    def _continue(
        self, alarm: OpenAlarm, time_ns: int, parts: list[Finding], decision: Decision
    ) -> None:
        strongest = max(parts, key=lambda part: part.score)
        channels = _hull(part.channels for part in parts)
        named = tuple(dict.fromkeys(zone for part in parts for zone in part.zones))
        now = replace(strongest, channels=channels, zones=named)
        if self._witness and alarm.case:
            now = replace(now, centre=self._witness.note(time_ns / NS, alarm.case, parts))
        alarm.latest, alarm.threshold = now, decision.threshold
        alarm.seen_ns, alarm.quiet_decisions = time_ns, 0
        # A finding can outlast the sensor that it rests on, which must not be forgotten for that.
        failed = alarm.key_channels[decision.unusable[alarm.key_channels]]
        alarm.key_channels = np.concatenate([failed, _key_channels(now, decision)])
        alarm.recent = {r: t for r, t in alarm.recent.items() if time_ns - t <= self._hold_ns}
        alarm.recent |= {_around(part): time_ns for part in parts}
        alarm.zones = {z: t for z, t in alarm.zones.items() if time_ns - t <= self._hold_ns}
        alarm.zones |= dict.fromkeys(self._places.zones_of(now), time_ns)
        alarm.widest = max(alarm.widest, *(b - a for a, b in map(_around, parts)))
        if alarm.summary.add(now.score, decision.threshold, channels, named):
            alarm.peak = now
        if now.centre is not None:
            alarm.track.add(time_ns, now.centre)

    def _tell(self, alarm: OpenAlarm, time_ns: int, *, must: bool = False) -> list[Disturbance]:
        """Publish it, once it is known as what. With `must`, whatever is undecided is an alarm."""
        if alarm.told is Told.AS_ALARM:
            return []
        suppressed = self._suppressions.over(alarm.latest, alarm.threshold)
        if alarm.suppressed and not suppressed and alarm.quiet_decisions:
            return []  # it may have been over in time, so it alarms only if it is found again
        must = must or bool(suppressed or alarm.suppressed)
        case, routine = alarm.case, self._places.routine_at(alarm.latest)
        if case and routine and not must and not case.vehicle and not case.settled:
            return []
        harmless = suppressed or (case and case.cause in routine)
        told = Told.AS_ACTIVITY if harmless else Told.AS_ALARM
        events = [self._events.end(alarm, time_ns, "alarm")] if 0 < alarm.told < told else []
        alarm.suppressed = suppressed
        if told is alarm.told:
            return []
        alarm.told, alarm.reported, alarm.reported_ns = told, alarm.latest, time_ns
        alarm.reported_cause = alarm.cause
        return [*events, self._events.now("start", alarm, time_ns)]

    def _update(self, alarm: OpenAlarm, time_ns: int) -> list[Disturbance]:
        """Tell subscribers, if it has changed enough since they last heard."""
        if not alarm.told or time_ns - alarm.reported_ns < _UPDATE_NS:
            return []
        alarm.reported_ns = time_ns
        now, before, speed = alarm.latest, alarm.reported, self._events.speed(alarm)
        turned = speed is not None and abs(speed - alarm.reported_speed) > abs(speed) / 4
        moved = max(abs(a - b) for a, b in zip(now.channels, before.channels, strict=True))
        entered = set(self._places.zones_of(now)) - set(self._places.zones_of(before))
        ratio = now.score / alarm.threshold
        louder, told = ratio >= _LOUDER * alarm.reported_ratio, alarm.cause == alarm.reported_cause
        if not (louder or moved > self._reach or turned or entered) and told:
            return []
        alarm.reported, alarm.reported_ratio = now, max(ratio, alarm.reported_ratio)
        alarm.reported_speed, alarm.reported_cause = speed or alarm.reported_speed, alarm.cause
        return [self._events.now("update", alarm, time_ns)]

    def _wait(self, alarm: OpenAlarm, time_ns: int, decision: Decision) -> list[Disturbance]:
        """It had no finding at this decision, and may be over."""
        alarm.quiet_decisions += 1
        if any(self._touches(alarm, channels) for channels in decision.absorbed):
            return self._end(alarm, time_ns, "masked")
        hold_ns = _TAMPERING_NS if alarm.tampering else self._hold_ns
        if time_ns - alarm.seen_ns < hold_ns or alarm.quiet_decisions < HOLD_DECISIONS:
            return []
        if not alarm.told:  # it is over, but a vehicle may yet turn out to have made it
            alarm.recent = {}
            return []
        blinded = alarm.tampering or decision.unusable[alarm.key_channels].any()
        return self._end(alarm, time_ns, "fault" if blinded else "quiet")

    def _merge(self, alarm: OpenAlarm, into: OpenAlarm, time_ns: int) -> list[Disturbance]:
        into.recent |= alarm.recent
        self._open.remove(alarm)
        return [self._events.end(alarm, time_ns, "merged", into.id)] if alarm.told else []

    def _end(self, alarm: OpenAlarm, time_ns: int, reason: EndReason) -> list[Disturbance]:
        self._open.remove(alarm)
        told = [] if alarm.told else self._tell(alarm, time_ns, must=True)
        return [*told, self._events.end(alarm, time_ns, reason)]
