"""One detector on a timed stream: its life cycle's rows become times, and its decisions events."""

import math
from bisect import bisect_left
from collections.abc import Callable

from tocsin.engine.adapting import Adapting
from tocsin.engine.alarm_events import AlarmEvents
from tocsin.engine.alarms import Alarms
from tocsin.engine.places import Places
from tocsin.engine.reviews import rows_before
from tocsin.engine.scores import PeakScores
from tocsin.engine.states import StateEvents
from tocsin.engine.suppression import Overrides, Suppressions
from tocsin.engine.tampering import tampering
from tocsin.events import EndReason, Event, StateName
from tocsin.site.detectors.base import DetectorSettings
from tocsin_detectors.adaptation.adapter import Heed
from tocsin_detectors.arrays import Indices
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.decisions import Condition, Decisions
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.health.flags import TAMPERING
from tocsin_detectors.health.loops import Loops
from tocsin_detectors.lifecycle import Lifecycle, Phase, Trigger
from tocsin_drivers.block import NS, Block, Layout

# Sees every decision, in runs through which `Runner.in_alarm` stays the same.
DecisionListener = Callable[["Runner", Indices, Decisions], None]

_NEVER_NS = 2**63


class Runner:
    """Fires the life cycle's triggers, since it knows the time and the open alarms."""

    def __init__(
        self,
        site: str,
        name: str,
        settings: DetectorSettings,
        layout: Layout,
        silence_s: float,
        time_zone: str | None = None,
    ) -> None:
        self.name, self.settings, self.layout, self._site = name, settings, layout, site
        detector = settings.build(layout)
        self.timing, self.places = detector.timing, Places(settings, layout)
        loops = Loops(
            layout.channels,
            self.places.layout.channels,
            layout.rate_hz,
            in_a_line=settings.in_a_line,
            may_repeat=settings.may_repeat,
        )
        self.lifecycle = Lifecycle(
            detector, settings.budget, settings.min_sensors, loops, adapt=settings.adapt
        )
        self.on_learnt: Callable[[Runner], None] = lambda runner: None
        self.listeners: list[DecisionListener] = []
        self.learnt_ns: int | None = None  # when it finished learning by itself
        # Rows that it learns from before it starts to watch; None to wait for `finish_learning`.
        learn_s = max(settings.learn_s(layout), self.timing.least_learn_s)
        self.learn_rows: int | None = math.ceil(round(learn_s * layout.rate_hz, 6))
        self.fitting = False
        self.has_decided = False
        self._adapting = Adapting(site, name, self.lifecycle, self.places.layout, time_zone)
        self._last_ns = 0
        self._witness = settings.witness(layout, self.timing.period_s)
        self._alarm_events = events = AlarmEvents(site, name, self.places)
        self.suppressions = Suppressions(self.places, settings.schedule or {})
        self._alarms = Alarms(
            events, self.places, settings.hold, detector.reach, self._witness, self.suppressions
        )
        self._states = StateEvents(site, name, self.places, self.suppressions)
        self._scores = PeakScores(site, name, settings.score_interval)
        self._condition = self.lifecycle.condition  # as far as its output has been dealt with
        self._patience_ns = round((silence_s + self.timing.period_s) * NS)
        self._warm_up_ns = round(self.timing.warm_up_s * NS)
        self._overdue_ns: int | None = None  # it is blind unless it has made a decision by then
        self._deciding = False  # its state comes from a decision, and not from the lack of one
        self._source_fault: str | None = None

    @property
    def verdict(self) -> Verdict:
        return self._condition.verdict

    @property
    def calibration(self) -> Calibration | None:
        return self.lifecycle.calibration

    @property
    def in_alarm(self) -> bool:
        return bool(self._alarms)

    def watch(self, calibration: Calibration) -> None:
        """Decide by this calibration from the next sample on."""
        self.lifecycle.watch(calibration)
        self._adapting.begin()
        self._take_condition(self.lifecycle.condition)

    def lose_calibration(self, why: str) -> None:
        """Before the first sample: it is in `fault` for this reason until it has learnt again."""
        self.lifecycle.failure = why
        self.lifecycle.fire(Trigger.LEARNING_FAILED)

    def fits_within(self, rows: int) -> bool:
        """Whether so many more rows would end its learning, and begin the slow work of fitting."""
        lifecycle, wanted = self.lifecycle, self.learn_rows or math.inf
        return lifecycle.is_learning and lifecycle.learnt_rows + rows >= wanted

    def finish_learning(self) -> None:
        """Raises `CalibrationError` if the data will not do."""
        self.fitting = True
        try:
            calibration = self._adapting.fit(self.layout.rate_hz)
        finally:
            self.fitting = False
        self.watch(calibration)
        self.on_learnt(self)

    def relearn(self) -> None:
        """Learn afresh from the next sample on. The old calibration watches until that is done."""
        self._adapting.relearn()

    def mark(self, alarm_id: str, nuisance: bool | None) -> list[Event]:
        """Learn from what an alarm was, or with None forget it.

        Raises `UsageError` if it is not among the recent ones.
        """
        return self._follow(self._last_ns, self._adapting.mark(self._last_ns, alarm_id, nuisance))

    def override(self, time_ns: int, overrides: Overrides) -> list[Event]:
        """Shelve, disarm and arm as an operator has ordered, in place of the earlier orders."""
        return self._change_suppression(time_ns) if self.suppressions.override(overrides) else []

    def push(self, block: Block) -> list[Event]:
        """The block is cut where learning ends, a review is due or a schedule changes."""
        events: list[Event] = []
        lifecycle = self.lifecycle
        while rows := len(block.samples):
            if self.suppressions.advance(block.start_ns):
                events += self._check_overdue(block.start_ns)
                events += self._change_suppression(block.start_ns)
            if lifecycle.phase is Phase.WATCHING:
                events += self._review(block.start_ns)
                rows = self._adapting.clock.rows_in_period(block)
            rows = min(rows, rows_before(block, self.suppressions.known_until_ns))
            if lifecycle.is_learning and self.learn_rows is not None:
                rows = min(rows, self.learn_rows - lifecycle.learnt_rows)
            part, block = block.rows(0, rows), block.rows(rows, len(block.samples))
            self._last_ns = part.last_ns
            learns = lifecycle.is_learning or lifecycle.phase is not Phase.WATCHING
            events += self._learn(part) if learns else self._watch(part)
        return events

    def gap(self) -> None:
        self.lifecycle.gap()
        self._adapting.attempt.after_gap = True

    def doubt_source(self, time_ns: int, reason: str | None) -> list[Event]:
        """While there is a reason, such as a wrong rate, it alarms but is never `clear`."""
        self._source_fault = reason
        self._adapting.note(self._condition.flags, reason)
        if self._overdue_ns == _NEVER_NS:  # it was blind already, and this may be why
            return self._fire(time_ns, Trigger.DECISION_OVERDUE, self._why_blind())
        return self._state_event(time_ns) if self._deciding and self._settle() else []

    def interrupt(self, time_ns: int, ending: EndReason, fault: str | None) -> list[Event]:
        """Input has stopped: end the alarms with `ending`, and say why it is blind, if asked."""
        self._overdue_ns = None
        events = self._end_everything(time_ns, ending)
        return events + (self._fire(time_ns, Trigger.INPUT_STOPPED, fault) if fault else [])

    def _change_suppression(self, time_ns: int) -> list[Event]:
        """People may be about wherever it is suppressed, and they are not the background."""
        some, whole = bool(self.suppressions.active), self.suppressions.whole
        # `calibrate` sets no number of rows, and there the user vouches that all is quiet.
        waits = whole and self.learn_rows is not None and not self.settings.learns_habits
        self._adapting.attempt.after_gap |= self.lifecycle.paused and not waits
        self.lifecycle.pause_learning(waits)
        self.lifecycle.heed = Heed.NOTHING if whole else Heed.ALARMS if some else Heed.ALL
        self._adapting.attempt.disturbed |= some
        alarms = self._adapting.tally(self._alarms.reconsider(time_ns))
        if self._deciding:
            self._settle()
        return [*alarms, *self._state_event(time_ns)]

    def _end_everything(self, time_ns: int, ending: EndReason) -> list[Event]:
        self._deciding = False
        return [
            *self._scores.flush(time_ns),
            *self._adapting.tally(self._alarms.end_all(time_ns, ending)),
        ]

    def _watch(self, block: Block) -> list[Event]:
        if self._overdue_ns is None:
            self._overdue_ns = block.start_ns + self._warm_up_ns + self._patience_ns
        return self._process(block) + self._check_overdue(block.last_ns)

    def _learn(self, block: Block) -> list[Event]:
        if not self.lifecycle.paused:
            self._adapting.attempt.note(self.lifecycle.learnt_rows, block.start_ns)
        if watching := self.lifecycle.relearning:
            events = self._watch(block)
        else:
            events = self._fire(block.start_ns, Trigger.SAMPLES_TO_LEARN) + self._process(block)
        if self.lifecycle.learnt_rows != self.learn_rows:
            return events
        if watching:
            return events + self._finish_relearning(block.last_ns)
        try:
            self.finish_learning()
            self.learnt_ns = block.end_ns
        except CalibrationError:
            events += self._fire(block.last_ns, Trigger.LEARNING_FAILED)
        return events

    def _finish_relearning(self, time_ns: int) -> list[Event]:
        joining = self._adapting.attempt.joining
        try:
            self.finish_learning()
        except CalibrationError as error:
            return self._adapting.failed(time_ns, joining, error)
        events = self._adapting.relearnt(time_ns, joining)
        return events + self._change_condition(time_ns, self._condition)

    def _review(self, time_ns: int) -> list[Event]:
        idle = self.settings.adapt and not (self.lifecycle.relearning or self._alarms.busy)
        events = self._adapting.review(time_ns, may_relearn=idle and not self.suppressions.active)
        return [] if events is None else self._follow(time_ns, events)

    def _follow(self, time_ns: int, adaptations: list[Event]) -> list[Event]:
        """Thresholds may have moved between two pushes, and the condition with them."""
        events = self._check_overdue(time_ns) + adaptations
        if self.lifecycle.condition != self._condition:
            events += self._change_condition(time_ns, self.lifecycle.condition)
        return events

    def _process(self, block: Block) -> list[Event]:
        events: list[Event] = []
        samples = self.settings.inputs(block)
        for item in self.lifecycle.push(samples, block.start_ns / NS, 1 / block.rate_hz):
            if isinstance(item, Decisions):
                events += self._decide(block.times_ns(item.rows), item)
                continue
            events += self._check_overdue(time_ns := block.time_ns(item.row))
            if isinstance(item, Condition):
                events += self._change_condition(time_ns, item)
            else:
                events.append(self._adapting.event(time_ns, item))
        return events

    def _change_condition(self, time_ns: int, condition: Condition) -> list[Event]:
        before, channels = self._condition.flags, self.places.layout.channels
        self._take_condition(condition)
        events: list[Event] = []
        if self.lifecycle.phase is Phase.WATCHING:
            in_a_line = self.settings.in_a_line
            for finding in tampering(before, condition.flags, channels, in_a_line=in_a_line):
                events += self._alarms.tamper(time_ns, finding)
                # Decisions may have stopped already, and then only this deadline ends the alarm.
                self._overdue_ns = time_ns + self._patience_ns
        if events or self._deciding:
            self._settle()
        return events + self._state_event(time_ns)

    def _take_condition(self, condition: Condition) -> None:
        self._condition, self._alarm_events.verdict = condition, condition.verdict
        self._adapting.note(condition.flags, self._source_fault)

    def _decide(self, times_ns: Indices, decisions: Decisions) -> list[Event]:
        """While no alarm is open, whole runs of quiet decisions are dealt with at once."""
        self.has_decided = True
        notable = decisions.have_findings()
        notable[1:] |= times_ns[1:] - times_ns[:-1] > self._patience_ns
        stops = [*notable.nonzero()[0].tolist(), len(decisions)]
        events: list[Event] = []
        start = 0
        while start < len(decisions):
            time_ns = int(times_ns[start])
            events += self._check_overdue(time_ns)
            calm = self._deciding and not self._alarms.busy and not notable[start]
            stop = stops[bisect_left(stops, start)] if calm else start + 1
            times, part = times_ns[start:stop], decisions.part(slice(start, stop))
            if self._witness and part.levels is not None:
                self._witness.observe(part.levels)
            if not calm:
                events += self._step_alarms(time_ns, decisions, start)
            self._overdue_ns = int(times[-1]) + self._patience_ns
            events += self._scores.add(times, part)
            for listen in self.listeners:
                listen(self, times, part)
            start, self._adapting.raised = stop, False
        return events

    def _step_alarms(self, time_ns: int, decisions: Decisions, index: int) -> list[Event]:
        zones = self._alarms.zones()
        decision = decisions.at(index)
        # An alarm that a risen threshold ends has been adapted to, and has not gone quiet.
        if self._adapting.raised:
            decision = decision._replace(absorbed=((0, self.places.layout.channels - 1),))
        alarms = self._adapting.tally(self._alarms.step(time_ns, decision))
        self._adapting.attempt.disturbed |= self._alarms.busy
        changed = self._settle() or zones != self._alarms.zones()
        if changed or any(each.type == "alarm" and each.state != "update" for each in alarms):
            return [*alarms, *self._state_event(time_ns)]
        return [*alarms]

    def _settle(self) -> bool:
        """Bring the state into line with the alarms. Returns whether that has changed anything."""
        reason = self._source_fault or self._condition.impairment
        calm = Trigger.IMPAIRED_DECISION if reason else Trigger.QUIET_DECISION
        resumed, self._deciding = not self._deciding, True
        changed = self.lifecycle.fire(Trigger.ALARM_DECISION if self._alarms else calm, reason)
        return changed or (resumed and bool(self.places.zones))

    def _check_overdue(self, time_ns: int) -> list[Event]:
        if self._overdue_ns is None:
            return []
        # An open alarm outlasts one refill of the window, so a brief dropout does not split it.
        deadline = self._overdue_ns + (self._warm_up_ns if self._alarms.busy else 0)
        if time_ns <= deadline:
            return []
        self._overdue_ns = _NEVER_NS
        events = self._end_everything(deadline, "fault")
        return events + self._fire(deadline, Trigger.DECISION_OVERDUE, self._why_blind())

    def _why_blind(self) -> str:
        tampered = self._condition.flags.keys() & TAMPERING and self._condition.impairment
        return self._source_fault or tampered or "too few sensors are giving usable data"

    def _fire(self, time_ns: int, trigger: Trigger, reason: str | None = None) -> list[Event]:
        return self._state_event(time_ns) if self.lifecycle.fire(trigger, reason) else []

    def _state_event(self, time_ns: int) -> list[Event]:
        """The state as it stands, unless there is none yet."""
        if (state := self.lifecycle.state) is None:
            return []
        reason, zones = self.lifecycle.reason, self._zone_states(state)
        return [self._states.make(time_ns, state, reason, self._condition, zones)]

    def _zone_states(self, state: StateName) -> dict[str, StateName]:
        """While it decides, each zone answers for itself: one before a cut is still `clear`."""
        states = dict.fromkeys(self.places.zones, state)
        if self._deciding and states:
            blind, alarmed = self.places.blind_zones(self._condition.flags), self._alarms.zones()
            for name in states:
                unsure = name in blind or self._source_fault
                states[name] = "alarm" if name in alarmed else "fault" if unsure else "clear"
        return states
