"""What a detector's decisions, and the lack of them, mean: alarms, scores and states."""

from bisect import bisect_left
from collections.abc import Callable

from tocsin.engine.adapting import Adapting
from tocsin.engine.alarm_events import AlarmEvents
from tocsin.engine.alarms import Alarms
from tocsin.engine.places import Places
from tocsin.engine.policy import Policy
from tocsin.engine.scores import PeakScores
from tocsin.engine.states import StateEvents
from tocsin.engine.tampering import tampering
from tocsin.events import EndReason, Event
from tocsin.site.detectors.base import DetectorSettings
from tocsin_detectors.arrays import Indices
from tocsin_detectors.decisions import Condition, Decisions
from tocsin_detectors.health.flags import Flags
from tocsin_detectors.judge.forecast import Forecast
from tocsin_detectors.lifecycle import Lifecycle, Phase, Trigger
from tocsin_drivers.block import NS, Block, Layout

_Listener = Callable[[Indices, Decisions], None]

_NEVER_NS = 2**63


class Deciding:
    """Fires the life cycle's triggers, since it knows the time and the open alarms."""

    def __init__(
        self,
        site: str,
        name: str,
        settings: DetectorSettings,
        layout: Layout,
        silence_s: float,
        *,
        lifecycle: Lifecycle,
        places: Places,
        policy: Policy,
        adapting: Adapting,
    ) -> None:
        self._settings, self._lifecycle, self._places = settings, lifecycle, places
        self._adapting, self._layout, self._foretold = adapting, layout, Forecast()
        timing, reach = lifecycle.detector.timing, lifecycle.detector.reach
        self._tracker = settings.tracker(layout, timing.period_s)
        self._alarm_events = events = AlarmEvents(site, name, places)
        self.alarms = Alarms(events, places, settings.hold, reach, self._tracker, policy)
        self.states = StateEvents(site, name, settings, places, policy)
        self._scores = PeakScores(site, name, settings.score_interval)
        self.condition = lifecycle.condition  # as far as its output has been dealt with
        self.has_decided = False
        self._patience_ns = round((silence_s + timing.period_s) * NS)
        self._warm_up_ns = round(timing.warm_up_s * NS)
        self._overdue_ns: int | None = None  # it is blind unless it has made a decision by then
        self._decided = False  # its state comes from a decision, and not from the lack of one
        self._source_fault: str | None = None

    @property
    def lacking(self) -> Flags | None:
        """The places that are unwatched while it decides, or None if all of them are."""
        return None if self._source_fault else self.states.unwatched

    def watch(self, block: Block, listen: _Listener) -> list[Event]:
        """`process` a block from which decisions are due."""
        if self._overdue_ns is None:
            self._overdue_ns = block.start_ns + self._warm_up_ns + self._patience_ns
        return self.process(block, listen) + self.check_overdue(block.last_ns)

    def process(self, block: Block, listen: _Listener) -> list[Event]:
        events: list[Event] = []
        samples = self._settings.inputs(block)
        if self._places.layout.channels == self._layout.channels:
            self._lifecycle.modules.see(block.extras, block.first_row, block.rate_hz)
        for item in self._lifecycle.push(samples, block.start_ns / NS, 1 / block.rate_hz):
            if isinstance(item, Decisions):
                events += self._decide(block.times_ns(item.rows), item, listen)
                continue
            events += self.check_overdue(time_ns := block.time_ns(item.row))
            if isinstance(item, Condition):
                events += self.change_condition(time_ns, item)
            else:
                events.append(self._adapting.event(time_ns, item))
        return events

    def doubt_source(self, time_ns: int, reason: str | None) -> list[Event]:
        self._source_fault = reason
        self._adapting.note(self.condition.flags, reason)
        if self._overdue_ns == _NEVER_NS:  # it was blind already, and this may be why
            return self.fire(time_ns, Trigger.DECISION_OVERDUE, self._why_blind())
        return self._state_event(time_ns) if self._decided and self._settle() else []

    def interrupt(self, time_ns: int, ending: EndReason, fault: str | None) -> list[Event]:
        self._overdue_ns = None
        events = self._end_everything(time_ns, ending)
        return events + (self.fire(time_ns, Trigger.INPUT_STOPPED, fault) if fault else [])

    def reconsider(self, time_ns: int) -> list[Event]:
        """What is shelved or disarmed has changed."""
        self.states.cover(self.condition.flags)
        alarms = self._adapting.tally(self.alarms.reconsider(time_ns))
        if self._decided:
            self._settle()
        return [*alarms, *self._state_event(time_ns)]

    def accept(self, time_ns: int, identifier: str) -> list[Event]:
        """End an open alarm, whose disturbance the limits now pass over."""
        ended = self._adapting.tally(self.alarms.accept(time_ns, identifier))
        return [*ended, *self.change_condition(time_ns, self._lifecycle.condition)]

    def begin(self) -> None:
        """A new calibration has taken over."""
        self.states.expect(self._lifecycle.judge.scorer.expected)
        self.take_condition(self._lifecycle.condition)

    def change_condition(self, time_ns: int, condition: Condition) -> list[Event]:
        before, channels = self.condition.flags, self._places.layout.channels
        self.take_condition(condition)
        events: list[Event] = []
        if self._lifecycle.phase is Phase.WATCHING:
            in_a_line = self._settings.in_a_line
            for finding in tampering(before, condition.flags, channels, in_a_line=in_a_line):
                events += self.alarms.tamper(time_ns, finding)
                # Decisions may have stopped already, and then only this deadline ends the alarm.
                self._overdue_ns = time_ns + self._patience_ns
        if events or self._decided:
            self._settle()
        return events + self._state_event(time_ns)

    def forecast_again(self, time_ns: int) -> list[Event]:
        """The state, if the false alarms to expect are no longer about those that it gave."""
        news = self._decided and self.forecast(time_ns).is_news(self._foretold)
        return self._state_event(time_ns) if news else []

    def learnt_s(self) -> float:
        """From how much data its present calibration was made, or 0."""
        if (present := self._lifecycle.calibration) is None:
            return 0.0
        period_s = self._lifecycle.detector.timing.period_s
        return self._settings.learnt_s(present.facts, self._layout, period_s)

    def take_condition(self, condition: Condition) -> None:
        self.condition, self._alarm_events.verdict = condition, condition.verdict
        self.states.cover(condition.flags)
        self._adapting.note(condition.flags, self._source_fault)

    def check_overdue(self, time_ns: int) -> list[Event]:
        """If no decision has come in time, end the alarms and say that it is blind."""
        if self._overdue_ns is None:
            return []
        # An open alarm outlasts one refill of the window, so a brief dropout does not split it.
        deadline = self._overdue_ns + (self._warm_up_ns if self.alarms.busy else 0)
        if time_ns <= deadline:
            return []
        self._overdue_ns = _NEVER_NS
        events = self._end_everything(deadline, "fault")
        return events + self.fire(deadline, Trigger.DECISION_OVERDUE, self._why_blind())

    def fire(self, time_ns: int, trigger: Trigger, reason: str | None = None) -> list[Event]:
        return self._state_event(time_ns) if self._lifecycle.fire(trigger, reason) else []

    def _decide(self, times_ns: Indices, decisions: Decisions, listen: _Listener) -> list[Event]:
        """While no alarm is open, whole runs of quiet decisions are dealt with at once."""
        self.has_decided = True
        notable = decisions.have_findings()
        if len(notable) > 1:
            notable[1:] |= times_ns[1:] - times_ns[:-1] > self._patience_ns
        stops = [*notable.nonzero()[0].tolist(), len(decisions)]
        events: list[Event] = []
        start = 0
        while start < len(decisions):
            time_ns = int(times_ns[start])
            events += self.check_overdue(time_ns)
            calm = self._decided and not self.alarms.busy and not notable[start]
            stop = stops[bisect_left(stops, start)] if calm else start + 1
            times, part = times_ns, decisions
            if stop - start < len(decisions):
                times, part = times_ns[start:stop], decisions.part(slice(start, stop))
            if self._tracker and part.levels is not None:
                self._tracker.observe(part.levels)
            if not calm:
                events += self._step_alarms(time_ns, decisions, start)
            self._overdue_ns = int(times[-1]) + self._patience_ns
            events += self._scores.add(times, part)
            listen(times, part)
            start = stop
        return events

    def _step_alarms(self, time_ns: int, decisions: Decisions, index: int) -> list[Event]:
        zones = self.alarms.zones()
        decision = decisions.at(index)
        alarms = self._adapting.tally(self.alarms.step(time_ns, decision))
        self._adapting.note_peaks(self.alarms.found_at(time_ns), decision.peaks)
        self._adapting.attempt.disturbed |= self.alarms.busy
        changed = self._settle() or zones != self.alarms.zones()
        if changed or any(each.type == "alarm" and each.state != "update" for each in alarms):
            return [*alarms, *self._state_event(time_ns)]
        return [*alarms]

    def _settle(self) -> bool:
        """Bring the state into line with the alarms. Returns whether that has changed anything."""
        reason = self._source_fault or self.states.reason
        calm = Trigger.PARTIAL_DECISION if reason else Trigger.QUIET_DECISION
        resumed, self._decided = not self._decided, True
        changed = self._lifecycle.fire(Trigger.ALARM_DECISION if self.alarms else calm, reason)
        return changed or resumed

    def _end_everything(self, time_ns: int, ending: EndReason) -> list[Event]:
        self._decided = False
        return [
            *self._scores.flush(time_ns),
            *self._adapting.tally(self.alarms.end_all(time_ns, ending)),
        ]

    def forecast(self, time_ns: int) -> Forecast:
        """Until it has a calibration it raises no alarm, false or true."""
        lifecycle = self._lifecycle
        if lifecycle.calibration is None:
            return Forecast()
        tally, verdict = lifecycle.judge.history.tally, self.condition.verdict
        return Forecast.of(verdict, lifecycle.budget, tally, time_ns / NS, self.learnt_s())

    def _why_blind(self) -> str:
        tampered = self.states.tampered and self.states.reason
        return self._source_fault or tampered or "too few sensors are giving usable data"

    def _state_event(self, time_ns: int) -> list[Event]:
        """The state as it stands, unless there is none yet."""
        if (state := self._lifecycle.state) is None:
            return []
        self._foretold = self.forecast(time_ns)
        told = state, self._lifecycle.reason, self.condition, self.alarms.zones(), self._foretold
        return [self.states.make(time_ns, *told, hearing=self._decided and not self._source_fault)]
