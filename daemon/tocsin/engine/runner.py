"""One detector's life: learning, then clear or alarm, and fault whenever it cannot see."""

import bisect
import math
from collections.abc import Callable

import numpy as np

from tocsin.engine.alarms import Alarms
from tocsin.engine.events import CHANNEL_LISTS, Event, Payload, flagged, timestamp
from tocsin.engine.scores import PeakScores
from tocsin.site.detectors.base import DetectorSettings
from tocsin_detectors.base import (
    FAULTS,
    MASKED,
    NOT_CALIBRATED,
    Calibration,
    CalibrationError,
    Condition,
    Decision,
    Verdict,
)
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import NS, Block, Layout, row_time

_MOST_ANCHORS = 100_000


class Runner:
    def __init__(
        self, site: str, name: str, settings: DetectorSettings, layout: Layout, silence_s: float
    ) -> None:
        self.name, self.settings, self.layout = name, settings, layout
        self.detector = settings.build(layout)
        self.calibration: Calibration | None = None
        self.on_learnt: Callable[[Runner], None] = lambda runner: None
        self.listeners: list[Callable[[Runner, int, Decision], None]] = []  # to decisions
        self.armed_ns: int | None = None  # when it finished learning by itself
        # Rows that it learns from before it arms itself; None to wait for `finish_learning`.
        learn_s = max(settings.learn_s(layout), self.detector.least_learn_s)
        self.learn_rows: int | None = math.ceil(round(learn_s * layout.rate_hz, 6))
        self.learnt_rows = 0
        self.fitting = False
        self._anchors: list[tuple[int, int]] = []  # a learnt row, and its time, after each gap
        self._channels = settings.channels_of(layout)
        self._alarms = Alarms(site, name, settings, self._channels, self.detector.reach)
        self._scores = PeakScores(name, settings.score_interval)
        self._condition = Condition(0, NOT_CALIBRATED, {})
        self._patience_ns = round((silence_s + self.detector.period_s) * NS)
        self._warm_up_ns = round(self.detector.warm_up_s * NS)
        self._blind_at_ns: int | None = None  # unless it has made a decision by then
        self._state: tuple[str, str | None] | None = None
        self.failure: str | None = None  # of the last attempt to learn
        self._after_gap = True

    @property
    def verdict(self) -> Verdict:
        return self._condition.verdict

    @property
    def in_alarm(self) -> bool:
        return bool(self._alarms)

    def arm(self, calibration: Calibration) -> None:
        self._condition = self.detector.arm(calibration)
        self._alarms.verdict = self._condition.verdict
        self.calibration = calibration

    def finish_learning(self) -> None:
        """Raises `CalibrationError` if the data will not do, and then learns afresh."""
        anchors, self._anchors, self.learnt_rows, self._after_gap = self._anchors, [], 0, True
        self.fitting = True
        try:
            calibration = self.detector.fit()
        finally:
            self.fitting = False

        def moment(row: int) -> str:
            first, time_ns = anchors[bisect.bisect_right(anchors, (row, math.inf)) - 1]
            return timestamp(row_time(time_ns, row - first, self.layout.rate_hz))

        stretches = [[moment(d.first_row), moment(d.last_row)] for d in calibration.disturbances]
        calibration.facts["disturbed"] = stretches
        self.arm(calibration)
        self.on_learnt(self)

    def push(self, block: Block) -> list[Event]:
        events: list[Event] = []
        while self.calibration is None and len(block.samples):
            rows = len(block.samples)
            if self.learn_rows is not None:
                rows = min(rows, self.learn_rows - self.learnt_rows)
            events += self._learn(block.rows(0, rows))
            block = block.rows(rows, len(block.samples))
        if len(block.samples):
            if self._blind_at_ns is None:
                self._blind_at_ns = block.start_ns + self._warm_up_ns + self._patience_ns
            events += self._process(block)
            events += self._check_sight(block.time_ns(len(block.samples) - 1))
        return events

    def gap(self) -> None:
        self.detector.gap()
        self._after_gap = True

    def interrupt(self, time_ns: int, ending: str, fault: str | None) -> list[Event]:
        """Input has stopped: end the alarms with `ending`, and say why it is blind, if asked."""
        self._blind_at_ns = None
        events = self._scores.flush(time_ns) + self._alarms.end_all(time_ns, ending)
        return events + (self._enter(time_ns, "fault", fault) if fault else [])

    def _learn(self, block: Block) -> list[Event]:
        if self._after_gap and len(self._anchors) < _MOST_ANCHORS:
            self._anchors.append((self.learnt_rows, block.start_ns))
        self._after_gap = False
        # After a failure it learns afresh, but goes on saying why it is not armed.
        state = ("fault", self.failure) if self.failure else ("learning", None)
        events = self._enter(block.start_ns, *state)
        events += self._process(block)
        self.learnt_rows += len(block.samples)
        if self.learnt_rows == self.learn_rows:
            try:
                self.finish_learning()
                self.armed_ns = block.end_ns
            except CalibrationError as error:
                last_ns = block.time_ns(len(block.samples) - 1)
                self.failure = f"cannot learn: {error}"
                events += self._enter(last_ns, "fault", self.failure)
        return events

    def _process(self, block: Block) -> list[Event]:
        events: list[Event] = []
        for item in self.detector.push(self.settings.inputs(block)):
            time_ns = block.time_ns(item.row)
            events += self._check_sight(time_ns)
            if isinstance(item, Condition):
                self._condition, self._alarms.verdict = item, item.verdict
                if self._state is not None:
                    events += self._enter(time_ns, *self._state, again=True)
            elif not math.isnan(item.score):
                events += self._decide(time_ns, item)
                for listen in self.listeners:
                    listen(self, time_ns, item)
        return events

    def _decide(self, time_ns: int, decision: Decision) -> list[Event]:
        self._blind_at_ns = time_ns + self._patience_ns
        if not decision.findings and self._state == ("clear", None):  # nearly always
            return self._scores.add(time_ns, decision)
        zones = self._alarms.zones()
        events = self._alarms.step(time_ns, decision)
        changed = any(event.body["state"] != "update" for event in events)
        changed |= zones != self._alarms.zones()
        events += self._enter(time_ns, "alarm" if self._alarms else "clear", again=changed)
        return events + self._scores.add(time_ns, decision)

    def _check_sight(self, time_ns: int) -> list[Event]:
        if self._blind_at_ns is None:
            return []
        # An open alarm outlasts one refill of the window, so a brief dropout does not split it.
        deadline = self._blind_at_ns + (self._warm_up_ns if self._alarms else 0)
        if time_ns <= deadline:
            return []
        events = self.interrupt(deadline, "fault", "too few sensors are giving usable data")
        self._blind_at_ns = 2**63
        return events

    def _enter(
        self, time_ns: int, state: str, reason: str | None = None, *, again: bool = False
    ) -> list[Event]:
        if (state, reason) == self._state and not again:
            return []
        self._state = (state, reason)
        verdict, flags = self._condition.verdict, self._condition.flags
        body: Payload = {"state": state, **({"reason": reason} if reason else {})}
        body |= {"guarantee": verdict.grade, "guarantee_reason": verdict.reason}
        for key, kinds in CHANNEL_LISTS.items():
            body[key] = flagged(flags, kinds, self._channels, self.settings.in_a_line)
        if zones := self.settings.zone_channels(self._channels):
            body["zones"] = {name: self._zone_state(state, name, zones[name]) for name in zones}
        return [Event("state", self.name, time_ns, body)]

    def _zone_state(self, state: str, name: str, zone: tuple[Range, ...]) -> str:
        if name in self._alarms.zones():
            return "alarm"
        if state not in ("clear", "alarm"):
            return state
        blind = np.zeros(self._channels.channels, bool)
        for kind in (*FAULTS, MASKED):
            for first, last in self._condition.flags.get(kind, ()):
                blind[first : last + 1] = True
        share = np.concatenate([blind[first : last + 1] for first, last in zone]).mean()
        return "fault" if share > self.settings.blind_share else "clear"
