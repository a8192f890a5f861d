"""A contact detector on a stream of changes. It has nothing to learn, and no judge."""

import numpy as np

from tocsin.engine.alarm_events import AlarmEvents
from tocsin.engine.announcer import Announcer
from tocsin.engine.open_alarm import OpenAlarm, Told
from tocsin.engine.places import Places
from tocsin.engine.policy import Overrides, Policy
from tocsin.engine.runner import Runner
from tocsin.engine.states import StateEvents
from tocsin.errors import UsageError
from tocsin.events import EndReason, Event, Score
from tocsin.site.detectors.contact import ContactSettings
from tocsin_detectors.arrays import Floats, Indices
from tocsin_detectors.decisions import Condition, Decisions, Finding
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.health.flags import Flag, Flags, published
from tocsin_detectors.judge.forecast import Forecast
from tocsin_detectors.lifecycle import NothingToLearn, Trigger
from tocsin_detectors.protocols import Timing
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.changes import AT_REST, JITTER_NS, Changes, differs

LEARNS_NOTHING = "a contact detector learns nothing"
_VERDICT = Verdict("modelled", "a contact has no noise, so it alarms only when its sensor does")
_THRESHOLD = 0.5  # between the scores of 0, at rest, and 1
_PERIODS_S = 0.1, 1.0  # how finely its score is drawn and evaluated, at the most and the least
_MOST_DECISIONS = 2**16  # that listeners are told of at once, which bounds the memory
_LONGEST_NS = 60 * 86_400 * NS  # of one pause that they are told of, since a stamp may be wild


class ContactRunner(Runner):
    """Acts at each change, and at the very time that a hold ends or a schedule turns.

    So its events depend neither on the source's rate, nor on how often it is told the time.
    """

    def __init__(self, site: str, name: str, settings: ContactSettings, layout: Layout) -> None:
        self.name, self.settings, self.layout, self._site = name, settings, layout, site
        self.timing = Timing(float(np.clip(1 / layout.rate_hz, *_PERIODS_S)), 0.0, 0.0, 1, 1, 0)
        self.places, self.lifecycle = Places(settings, layout), NothingToLearn(_VERDICT)
        self.policy = Policy(self.places, settings)
        self.listeners, self.learnt_ns, self.learn_rows, self.fitting = [], None, None, False
        self._events = AlarmEvents(site, name, self.places)
        self._events.verdict = _VERDICT
        self._announcer = Announcer(self._events, self.places, self.policy, 0)
        self._states = StateEvents(site, name, settings, self.places, self.policy)
        self._watched, self._rest = settings.watched(layout), settings.at_rest(layout)
        zones = settings.stated_zones(layout)
        self._findings = {
            c: Finding(
                (c, c),
                1.0,
                shares={c: 1.0},
                zones=tuple(zone for zone in zones if zones[zone][c]) or (layout.name(c),),
            )
            for c in np.flatnonzero(self._watched).tolist()
        }
        self._hold_ns = round(settings.hold * NS)
        self.readings = np.full(layout.channels, np.nan)  # as they stand
        self._active: list[int] = []  # the channels that are away from rest
        self._lately: set[int] = set()  # those that were at any time since the last decision
        self._unknown = np.zeros(layout.channels, bool)
        self._open: dict[int, OpenAlarm] = {}  # by channel
        self._ends: dict[int, tuple[int, EndReason]] = {}  # of those that only their hold keeps
        self._started: dict[int, tuple[int, int]] = {}  # each one's last start, and how many then
        self._now_ns: int | None = None
        self._hearing = self._decided = False
        self._told: object = None  # what its last state rested on

    @property
    def has_decided(self) -> bool:
        return self._decided

    @property
    def verdict(self) -> Verdict:
        return _VERDICT

    @property
    def unwatched(self) -> str | None:
        return self._states.reason

    @property
    def lacking(self) -> Flags:
        return self._states.unwatched

    @property
    def in_alarm(self) -> bool:
        return any(alarm.told is Told.AS_ALARM for alarm in self._open.values())

    @property
    def away(self) -> list[int]:
        """The channels that are away from rest now. Their alarms outlast that by the hold."""
        return self._active

    def push(self, block: Block) -> list[Event]:
        return self.follow(Changes.of(block))

    def follow(self, changes: Changes) -> list[Event]:
        if changes.fault:
            events = self._pass_time(changes.last_ns)
            return events + self._stop(changes.last_ns, "silent", changes.fault)
        values = np.where(changes.values == AT_REST, self._rest, changes.values)
        # For each channel: 1 away from rest, 0 at rest, and NaN if that is not known.
        away = np.where(np.isnan(values), np.nan, values != self._rest)[:, self._watched]
        notable = np.ones(len(values), bool)
        notable[1:-1] = differs(away[1:-1], away[:-2]).any(axis=1)
        events = []
        for time_ns, row in zip(changes.times_ns[notable].tolist(), values[notable], strict=True):
            events += self._pass_time(time_ns) + self._read(row)
        return events

    def override(self, time_ns: int, overrides: Overrides) -> list[Event]:
        changed = self.policy.override(overrides)
        if self._now_ns is not None:  # or `_pass_time` would follow the schedules from 1970 on
            changed |= self.policy.advance(self._now_ns)
        return self._reconsider(self._own(time_ns)) if changed else []

    def interrupt(self, time_ns: int, ending: EndReason, fault: str | None) -> list[Event]:
        return self._stop(self._own(time_ns), ending, fault)

    def gap(self) -> None:
        """Each change stands by itself."""

    def doubt_source(self, time_ns: int, reason: str | None) -> list[Event]:
        """A wrong rate does it no harm."""
        return []

    def fits_within(self, rows: int) -> bool:
        return False

    def relearn_s(self, asked_s: float | None) -> float:
        raise UsageError(f"{self.name}: {LEARNS_NOTHING}")

    def relearn(self, for_s: float | None = None) -> None:
        """An order may be left from when a detector of another type had this name."""

    def cost(self, alarm_id: str) -> str | None:
        return None

    def mark(self, alarm_id: str, nuisance: bool | None) -> list[Event]:
        """A mark is only a label: an open door must not be passed over."""
        return []

    def _own(self, time_ns: int) -> int:
        """The pipeline's time may be that of a row, which is up to a period away from its own."""
        return time_ns if self._now_ns is None else self._now_ns

    def _pass_time(self, until_ns: int) -> list[Event]:
        """Do all that falls due up to this time."""
        events: list[Event] = []
        if self._now_ns is None or until_ns < self._now_ns - JITTER_NS:
            if self._hearing:
                events += self._stop(self._own(0), "restart", "the source's time went backwards")
            self._now_ns = until_ns
        if not self._hearing:
            self._now_ns = max(self._now_ns, until_ns)
            return events + (self._reconsider(until_ns) if self.policy.advance(until_ns) else [])
        while True:
            due_ns = min([self.policy.known_until_ns, *(end for end, _ in self._ends.values())])
            self._reach(min(due_ns, until_ns))
            if due_ns > until_ns:
                return events
            for channel, (end_ns, reason) in list(self._ends.items()):
                events += [self._end(channel, end_ns, reason)] if end_ns == due_ns else []
            turned = self.policy.advance(due_ns)
            events += self._reconsider(due_ns) if turned else self._state(due_ns)

    def _read(self, readings: Floats) -> list[Event]:
        """Take what the channels hold from now on."""
        time_ns, self.readings = self._own(0), readings
        unknown = np.isnan(readings) & self._watched
        active = np.flatnonzero((readings != self._rest) & self._watched & ~unknown).tolist()
        changed = (unknown != self._unknown).any()
        if self._hearing and active == self._active and not changed:
            return []
        if changed:
            flags = published({Flag.SILENT: unknown})
            self.lifecycle.condition = Condition(0, _VERDICT, flags)
            self._states.cover(flags)
        for channel in set(self._active) - set(active):
            self._open[channel].seen_ns, self._open[channel].quiet_decisions = time_ns, 1
            self._ends[channel] = time_ns + self._hold_ns, "fault" if unknown[channel] else "quiet"
        risen, scored = set(active) - set(self._active), bool(active) != bool(self._active)
        scored |= not self._hearing
        self._active, self._unknown, self._hearing = active, unknown, True
        self._lately |= risen
        events = [event for channel in sorted(risen) for event in self._raise(channel, time_ns)]
        if not self._decided and (self._watched & ~unknown).any():
            self._decided = True
            self._decide(np.array([time_ns]))
        if scored:
            names = {"site": self._site, "detector": self.name, "time_ns": time_ns}
            score = {"score": float(bool(active)), "threshold": _THRESHOLD}
            events.append(Score.model_validate(names | score))
        return events + self._state(time_ns)

    def _raise(self, channel: int, time_ns: int) -> list[Event]:
        """The channel is away from rest: begin its alarm, or go on with the one in its hold."""
        finding = self._findings[channel]
        if channel not in self._open:
            # Orders may end and begin several at one moment, and each needs an id of its own.
            last_ns, count = self._started.get(channel, (None, 0))
            self._started[channel] = time_ns, (count := count + 1 if last_ns == time_ns else 0)
            identifier = self._events.identifier(time_ns, finding, *["again"] * count)
            self._open[channel] = OpenAlarm.of(identifier, time_ns, finding, _THRESHOLD, 1.0)
            self._open[channel].summary.add(1.0, _THRESHOLD, finding.channels, finding.zones)
        alarm = self._open[channel]
        self._ends.pop(channel, None)
        alarm.seen_ns, alarm.quiet_decisions = time_ns, 0
        alarm.order = self.policy.order_over(Finding(finding.channels, 1.0))
        return [*self._announcer.tell(alarm, time_ns)]

    def _reconsider(self, time_ns: int) -> list[Event]:
        """What is shelved or disarmed has changed. An alarm that this ends goes on as activity."""
        self._states.cover(self.lifecycle.condition.flags)
        events: list[Event] = []
        for channel, alarm in list(self._open.items()):
            order = self.policy.order_over(Finding((channel, channel), 1.0))
            if order and alarm.told is Told.AS_ALARM:
                events.append(self._end(channel, time_ns, order))
            if channel in self._active:
                events += self._raise(channel, time_ns)
        self._told = None
        return events + self._state(time_ns)

    def _end(self, channel: int, time_ns: int, reason: EndReason) -> Event:
        alarm = self._open.pop(channel)
        if not self._ends.pop(channel, None):
            alarm.seen_ns = time_ns
        return self._events.end(alarm, time_ns, reason)

    def _stop(self, time_ns: int, ending: EndReason, fault: str | None) -> list[Event]:
        events = [self._end(channel, time_ns, ending) for channel in list(self._open)]
        self._active, self._hearing = [], False
        if not fault:
            return events
        self.lifecycle.fire(Trigger.INPUT_STOPPED, fault)
        return events + self._state(time_ns)

    def _state(self, time_ns: int) -> list[Event]:
        """The state, if it is not as it was last told."""
        lifecycle, reason = self.lifecycle, self._states.reason
        alarms = [c for c, alarm in self._open.items() if alarm.told is Told.AS_ALARM]
        if self._hearing:
            calm = Trigger.PARTIAL_DECISION if reason else Trigger.QUIET_DECISION
            lifecycle.fire(Trigger.ALARM_DECISION if alarms else calm, reason)
        state, reason, condition = lifecycle.state, lifecycle.reason, lifecycle.condition
        before, self._told = self._told, (state, reason, condition, alarms)
        if state is None or self._told == before:
            return []
        zones = {zone for c in alarms for zone in (self.layout.name(c), *self._findings[c].zones)}
        told = state, reason, condition, zones, Forecast()
        return [self._states.make(time_ns, *told, hearing=self._hearing)]

    def _reach(self, time_ns: int) -> None:
        """Move its time on. Listeners hear of a decision at each whole period on the way."""
        since_ns, period_ns = self._own(0), round(self.timing.period_s * NS)
        self._now_ns = max(since_ns, time_ns)
        if not self.listeners:  # a walk test that begins later must not hear of earlier pulses
            self._lately = set(self._active)
        elif (self._watched & ~self._unknown).any():
            end = min(time_ns, since_ns + _LONGEST_NS) // period_ns + 1
            for first in range(since_ns // period_ns + 1, end, _MOST_DECISIONS):
                self._decide(np.arange(first, min(first + _MOST_DECISIONS, end)) * period_ns)

    def _decide(self, times_ns: Indices) -> None:
        """The first also has the pulses that were over before it."""
        count, found = len(times_ns), tuple(map(self._findings.__getitem__, sorted(self._lately)))
        self._lately = set(self._active)
        if self.listeners:
            decisions = Decisions(
                np.arange(count),
                np.where(np.arange(count), float(bool(self._active)), float(bool(found))),
                np.full(count, _THRESHOLD),
                np.broadcast_to(self._unknown, (count, len(self._unknown))),
                {0: found} if found else {},
            )
            self._tell(times_ns, decisions)
