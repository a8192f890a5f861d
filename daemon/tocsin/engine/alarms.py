"""Findings to alarms, so that one disturbance is one start, some updates and one end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tocsin.engine.alarm_events import AlarmEvents
from tocsin.engine.announcer import Announcer
from tocsin.engine.associator import Associator, Part
from tocsin.engine.open_alarm import OpenAlarm, Told
from tocsin.engine.places import Places
from tocsin.engine.policy import Policy
from tocsin.events import Disturbance, EndReason
from tocsin_detectors.arrays import Mask
from tocsin_detectors.decisions import Decision, Finding
from tocsin_detectors.ranges import Range
from tocsin_detectors.tracks.case import Case
from tocsin_drivers.block import NS

if TYPE_CHECKING:
    from tocsin_detectors.tracks.tracker import Tracker

HOLD_DECISIONS = 5  # as well as the hold time, which on a slow source is less than one decision
# Tampering stays an alarm for this long, so that nobody can miss it, before it becomes a fault.
_TAMPERING_NS = 5 * NS


class Alarms:
    """The open disturbances of one detector, whether they are alarms, activity or undecided."""

    def __init__(
        self,
        events: AlarmEvents,
        places: Places,
        hold_s: float,
        reach: int,
        tracker: "Tracker | None",
        policy: Policy,
    ) -> None:
        self._events, self._places, self._tracker, self._policy = events, places, tracker, policy
        self._associator, self._announcer = (
            Associator(places, reach),
            Announcer(events, places, policy, reach),
        )
        self._hold_ns = round(hold_s * NS)
        self._open: list[OpenAlarm] = []  # oldest first
        self._claimed: dict[OpenAlarm, list[Finding]] = {}  # the present decision's findings

    def __bool__(self) -> bool:
        """Whether any is open as an alarm."""
        return any(alarm.told is Told.AS_ALARM for alarm in self._open)

    @property
    def busy(self) -> bool:
        """Whether anything at all is open, so that it needs every decision."""
        return bool(self._open or (self._tracker and self._tracker.unexplained.waiting))

    def step(self, time_ns: int, decision: Decision) -> list[Disturbance]:
        events, fresh = self._review(time_ns, decision), []
        self._claimed = {}
        for part in self._parts(time_ns, decision.findings):
            fresh += self._assign(part, time_ns, decision, events)
        for alarm in list(self._open):
            if parts := self._claimed.get(alarm):
                parts, strays = self._associator.split(alarm, parts)
                fresh += [Part(alarm.order, None, stray) for stray in strays]
                self._continue(alarm, time_ns, parts, decision)
                events += self._announcer.tell(alarm, time_ns) or self._announcer.update(
                    alarm, time_ns
                )
            else:
                events += self._announcer.tell(alarm, time_ns) + self._wait(
                    alarm, time_ns, decision
                )
        started: dict[OpenAlarm, list[Finding]] = {}
        for part in fresh:
            # One vehicle, or one thing that several tests have found, may come in several parts.
            same = self._associator.near(started, part)
            alarm = same[0] if same else self._new(time_ns, part, decision.threshold)
            started.setdefault(alarm, []).append(part.finding)
            self._continue(alarm, time_ns, started[alarm], decision)
        return events + [
            event for alarm in started for event in self._announcer.tell(alarm, time_ns)
        ]

    def tamper(self, time_ns: int, finding: Finding) -> list[Disturbance]:
        """Raise an alarm for tampering, or widen the open one that has the same cause."""
        same = (a for a in self._open if a.tampering and a.peak.details == finding.details)
        known = next(same, None)
        alarm = known or self._new(time_ns, Part(None, None, finding), 1.0)
        alarm.tampering, alarm.told, alarm.case = True, Told.AS_ALARM, None
        alarm.latest, alarm.seen_ns, alarm.quiet_decisions = finding, time_ns, 0
        alarm.summary.add(finding.score, 1.0, finding.channels, ())
        alarm.zones |= dict.fromkeys(self._places.zones_of(finding), time_ns)
        return [self._events.now("update" if known else "start", alarm, time_ns)]

    def reconsider(self, time_ns: int) -> list[Disturbance]:
        """The orders have changed. An alarm that this ends goes on as a new activity."""
        events: list[Disturbance] = []
        for alarm in [each for each in self._open if not each.tampering]:
            alarm.order = self._policy.order_over(alarm.latest)
            if alarm.told is not Told.AS_ALARM:
                events += self._announcer.tell(alarm, time_ns)
            elif alarm.order:
                events += self._end(alarm, time_ns, alarm.order)
        return events

    def accept(self, time_ns: int, identifier: str) -> list[Disturbance]:
        known = [alarm for alarm in self._open if alarm.id == identifier]
        return [event for alarm in known for event in self._end(alarm, time_ns, "masked")]

    def end_all(self, time_ns: int, reason: EndReason) -> list[Disturbance]:
        if self._tracker:
            self._tracker.conclude(time_ns / NS, self._cases())
        return [event for alarm in list(self._open) for event in self._end(alarm, time_ns, reason)]

    def since(self, *, staying: bool = False) -> dict[str, int]:
        """When each alarm but tampering was raised. Vehicles and weather are not `staying`."""
        return {
            alarm.id: alarm.told_ns
            for alarm in self._open
            if alarm.told is Told.AS_ALARM and not alarm.tampering
            if not (staying and alarm.cause in ("vehicle", "widespread"))
        }

    def found_at(self, time_ns: int) -> dict[str, Range | None]:
        """What is or may become an alarm, each with its place if it was found at this time."""
        return {
            alarm.id: self._associator.surroundings(alarm.latest)
            if alarm.seen_ns == time_ns
            else None
            for alarm in self._open
            if alarm.told is not Told.AS_ACTIVITY
        }

    def sensors(self) -> Mask:
        """Those of all that is open."""
        found = np.zeros(self._places.layout.channels, bool)
        found[[sensor for alarm in self._open for sensor in alarm.sensors]] = True
        return found

    def zones(self) -> set[str]:
        """Those that an open alarm is in, or was in within the hold time."""
        return {zone for alarm in self._open if alarm.told is Told.AS_ALARM for zone in alarm.zones}

    def _cases(self) -> list[Case]:
        alarms = sorted(self._open, key=lambda alarm: -alarm.told)
        return [alarm.case for alarm in alarms if alarm.case]

    def _review(self, time_ns: int, decision: Decision) -> list[Disturbance]:
        """Let the tracker judge each case. Those that turn out to be one vehicle are merged."""
        if not self._tracker or not (self.busy or decision.findings):
            return []
        sources = self._tracker.review(time_ns / NS, self._cases(), decision.findings)
        if sources is None:
            return []
        events: list[Disturbance] = []
        first_of: dict[object, OpenAlarm] = {}
        for alarm in sorted(self._open, key=lambda alarm: -alarm.told):
            if alarm.case and alarm.case.vehicle:
                first = first_of.setdefault((alarm.case.vehicle, alarm.order), alarm)
                events += [] if first is alarm else self._merge(alarm, first, time_ns)
        for then_s, whole in sources:
            for order, finding in self._policy.divide(whole):
                alarm = self._new(
                    round(then_s * NS), Part(order, None, finding), decision.threshold
                )
                self._continue(alarm, time_ns, [finding], decision)
                assert alarm.case
                alarm.case.settled = True
        # What is known now is told at its own place, before a passing finding can move it.
        settled = [each for each in self._open if each.case and each.case.settled and not each.told]
        return events + [event for each in settled for event in self._announcer.tell(each, time_ns)]

    def _parts(self, time_ns: int, findings: Sequence[Finding]) -> Iterator[Part]:
        """The findings, divided by the orders at their places, and then among the vehicles."""
        for order, each in (part for whole in findings for part in self._policy.divide(whole)):
            if not self._tracker:
                yield Part(order, None, each)
                continue
            for vehicle, share in self._tracker.share_out(time_ns / NS, each, self._cases()):
                yield Part(order, vehicle, share)

    def _assign(
        self, part: Part, time_ns: int, decision: Decision, events: list[Disturbance]
    ) -> list[Part]:
        """Give it to what it continues, and return it if it is something new.

        What is new over a settled disturbance continues that too.
        """
        near = self._associator.near(self._open, part)
        standing = decision.peaks and decision.peaks.standing
        ratio = 0.0 if standing else part.finding.score / decision.threshold
        if settled := [alarm for alarm in near if alarm.usual.bar is not None]:
            beneath = self._claim(settled, part.finding, time_ns, events)
            if not self._associator.is_new(beneath, part.finding, ratio):
                beneath.usual.add(time_ns, ratio)
                return []
            part, near = part._replace(beneath=beneath), [a for a in near if a not in settled]
        if not near:
            return [part]
        self._claim(near, part.finding, time_ns, events).usual.add(time_ns, ratio)
        return []

    def _claim(
        self, near: list[OpenAlarm], finding: Finding, time_ns: int, events: list[Disturbance]
    ) -> OpenAlarm:
        """Give a finding to the best known of these, and merge in the rest."""
        kept, *others = sorted(near, key=lambda alarm: -alarm.told)
        claimed = self._claimed.setdefault(kept, [])
        for other in others:
            claimed += self._claimed.pop(other, [])
            events += self._merge(other, kept, time_ns)
            kept.usual = other.usual if other.beneath is kept else kept.usual
        claimed.append(finding)
        return kept

    def _new(self, time_ns: int, part: Part, threshold: float) -> OpenAlarm:
        finding = part.finding
        kind = [str(finding.cause)] if finding.cause else []
        identifier = self._events.identifier(time_ns, finding, *kind)
        while any(alarm.id == identifier for alarm in self._open):  # two vehicles, side by side
            identifier = self._events.identifier(time_ns, finding, identifier)
        alarm = OpenAlarm.of(identifier, time_ns, finding, threshold, self._places.layout.spacing_m)
        alarm.order, alarm.beneath = part.order, part.beneath
        if self._tracker:
            alarm.case = Case.of(time_ns / NS, alarm.path, part.vehicle, finding)
        self._open.append(alarm)
        return alarm

    def _continue(
        self, alarm: OpenAlarm, time_ns: int, parts: list[Finding], decision: Decision
    ) -> None:
        now = self._associator.joined(parts)
        if self._tracker and alarm.case:
            now = replace(now, centre=self._tracker.note(time_ns / NS, alarm.case, parts))
        elif now.centre is not None:
            alarm.path.add(time_ns / NS, *[now.centre * self._places.layout.spacing_m] * 2)
        alarm.find(time_ns, now, parts, decision, self._places, self._hold_ns)

    def _wait(self, alarm: OpenAlarm, time_ns: int, decision: Decision) -> list[Disturbance]:
        """It had no finding at this decision, and may be over."""
        alarm.quiet_decisions += 1
        hold_ns = _TAMPERING_NS if alarm.tampering else self._hold_ns
        # An alarm that is told late stays open for its hold, so that the state shows it.
        since_ns = max(alarm.seen_ns, alarm.told_ns * (alarm.told is Told.AS_ALARM))
        if time_ns - since_ns < hold_ns or alarm.quiet_decisions < HOLD_DECISIONS:
            return []
        if not alarm.told:  # it is over, but a vehicle may yet turn out to have made it
            alarm.recent = {}
            return []
        if alarm.beneath in self._open:  # what is left of it goes on as that
            return self._merge(alarm, alarm.beneath, time_ns)
        blinded = alarm.tampering or decision.unusable[alarm.key_channels].any()
        return self._end(alarm, time_ns, "fault" if blinded else "quiet")

    def _merge(self, alarm: OpenAlarm, into: OpenAlarm, time_ns: int) -> list[Disturbance]:
        into.recent |= alarm.recent
        into.sensors |= alarm.sensors
        self._open.remove(alarm)
        return [self._events.end(alarm, time_ns, "merged", into.id)] if alarm.told else []

    def _end(self, alarm: OpenAlarm, time_ns: int, reason: EndReason) -> list[Disturbance]:
        self._open.remove(alarm)
        told = [] if alarm.told else self._announcer.tell(alarm, time_ns, must=True)
        return [*told, self._events.end(alarm, time_ns, reason)]
