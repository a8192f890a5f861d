"""One detector on a timed stream: when it learns, watches and reviews, and what it is told."""

import contextlib
import math
from collections.abc import Callable

from tocsin.engine.adapting import Adapting
from tocsin.engine.costs import describe_cost
from tocsin.engine.deciding import Deciding
from tocsin.engine.places import Places
from tocsin.engine.policy import Overrides, Policy
from tocsin.engine.reviews import rows_before
from tocsin.errors import UsageError
from tocsin.events import EndReason, Event
from tocsin.site.detectors.base import DetectorSettings
from tocsin_detectors.arrays import Indices
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.decisions import Decisions
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.health.flags import Flags
from tocsin_detectors.health.loops import Loops
from tocsin_detectors.judge.forecast import Forecast
from tocsin_detectors.lifecycle import Lifecycle, Phase, Trigger
from tocsin_drivers.block import NS, Block, Layout

# Sees every decision, in runs through which `Runner.in_alarm` stays the same.
DecisionListener = Callable[["Runner", Indices, Decisions], None]


class Runner:
    """Steers one detector through its life. `Deciding` turns what it finds into events."""

    def __init__(
        self,
        site: str,
        name: str,
        settings: DetectorSettings,
        layout: Layout,
        silence_s: float,
        time_zone: str | None = None,
    ) -> None:
        self.name, self.settings, self.layout = name, settings, layout
        self.setup: dict[str, str] = {}  # how its interrogator measures, as far as that is known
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
        self.learn_rows: int | None = self._rows_to_learn(settings.learn_s(layout))
        self.fitting = False
        self._adapting = Adapting(site, name, self.lifecycle, self.places.layout, time_zone)
        self._last_ns = 0
        self.policy = Policy(self.places, settings)
        self._deciding = Deciding(
            site,
            name,
            settings,
            layout,
            silence_s,
            lifecycle=self.lifecycle,
            places=self.places,
            policy=self.policy,
            adapting=self._adapting,
        )

    @property
    def has_decided(self) -> bool:
        return self._deciding.has_decided

    @property
    def verdict(self) -> Verdict:
        return self._deciding.condition.verdict

    @property
    def forecast(self) -> Forecast:
        return self._deciding.forecast(self._last_ns)

    @property
    def calibration(self) -> Calibration | None:
        return self.lifecycle.calibration

    @property
    def unwatched(self) -> str | None:
        """Which places cannot hear `must_catch` now, why, and how to mend or excuse them."""
        return self._deciding.states.reason

    @property
    def lacking(self) -> Flags | None:
        """The same as channels, or None if its whole source is in doubt."""
        return self._deciding.lacking

    @property
    def in_alarm(self) -> bool:
        return bool(self._deciding.alarms)

    def watch(self, calibration: Calibration) -> None:
        """Decide by this calibration from the next sample on."""
        self.lifecycle.watch(calibration)
        self._adapting.begin()
        self._deciding.begin()

    def lose_calibration(self, why: str) -> None:
        """Before the first sample: it is in `fault` for this reason until it has learnt again."""
        self.lifecycle.failure = why
        self.lifecycle.fire(Trigger.LEARNING_FAILED)

    def fits_within(self, rows: int) -> bool:
        """Whether so many more rows would end its learning, and begin the slow work of fitting."""
        lifecycle, wanted = self.lifecycle, self._wanted_rows or math.inf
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

    def relearn_s(self, asked_s: float | None) -> float:
        """How long to learn afresh. Unless asked, a shorter calibration never replaces a longer."""
        if asked_s is None:
            asked_s = max(self.settings.learn_s(self.layout), self._deciding.learnt_s())
        return self._rows_to_learn(asked_s) / self.layout.rate_hz

    def relearn(self, for_s: float | None = None) -> None:
        """Learn afresh from the next sample on. The old calibration watches until that is done."""
        self._adapting.relearn(rows=None if for_s is None else self._rows_to_learn(for_s))

    def mark(self, alarm_id: str, nuisance: bool | None) -> list[Event]:
        """Learn from what an alarm was, or with None forget it. An open nuisance is accepted too.

        Raises `UsageError` if it is not among the recent ones.
        """
        time_ns = self._last_ns
        mark = self._adapting.as_mark(time_ns, alarm_id)
        self.lifecycle.judge.history.mark(mark, nuisance=nuisance)
        if nuisance and alarm_id in self._deciding.alarms.since():
            return self._accept(time_ns, alarm_id)
        return self._follow(
            time_ns, self._adapting.retune(time_ns, self._deciding.alarms.sensors())
        )

    def cost(self, alarm_id: str) -> str | None:
        """What hearing a nuisance mark on this alarm would cost, or None if it would do nothing."""
        mark, judge = self._adapting.as_mark(self._last_ns, alarm_id), self.lifecycle.judge
        lasting = alarm_id in self._deciding.alarms.since()
        if not (len(mark.footprint) and (lasting or self.settings.adapt)):
            return None
        channels, after = judge.cost(mark, accepted=lasting)
        return describe_cost(self.places, channels, judge.sensitivity, after, lasting=lasting)

    def override(self, time_ns: int, overrides: Overrides) -> list[Event]:
        """Shelve, disarm and arm as an operator has ordered, in place of the earlier orders."""
        return self._change_suppression(time_ns) if self.policy.override(overrides) else []

    def push(self, block: Block) -> list[Event]:
        """The block is cut where learning ends, a review is due or a schedule changes."""
        events: list[Event] = []
        lifecycle = self.lifecycle
        while rows := len(block.samples):
            if self.policy.advance(block.start_ns):
                events += self._deciding.check_overdue(block.start_ns)
                events += self._change_suppression(block.start_ns)
            if lifecycle.phase is Phase.WATCHING:
                events += self._review(block.start_ns)
                rows = rows_before(block, self._next_review_ns(block.start_ns))
            rows = min(rows, rows_before(block, self.policy.known_until_ns))
            if lifecycle.is_learning and self._wanted_rows is not None:
                rows = min(rows, self._wanted_rows - lifecycle.learnt_rows)
            part, block = block.rows(0, rows), block.rows(rows, len(block.samples))
            self._last_ns = part.last_ns
            learns = lifecycle.is_learning or lifecycle.phase is not Phase.WATCHING
            events += self._learn(part) if learns else self._deciding.watch(part, self._tell)
        return events

    def gap(self) -> None:
        self.lifecycle.gap()
        self._adapting.attempt.after_gap = True

    def doubt_source(self, time_ns: int, reason: str | None) -> list[Event]:
        """While there is a reason, such as a wrong rate, it alarms but is never `clear`."""
        return self._deciding.doubt_source(time_ns, reason)

    def interrupt(self, time_ns: int, ending: EndReason, fault: str | None) -> list[Event]:
        """Input has stopped: end the alarms with `ending`, and say why it is blind, if asked."""
        return self._deciding.interrupt(time_ns, ending, fault)

    @property
    def _wanted_rows(self) -> int | None:
        return self._adapting.attempt.rows or self.learn_rows

    def _rows_to_learn(self, seconds: float) -> int:
        rows = max(seconds, self.timing.least_learn_s) * self.layout.rate_hz
        return max(1, math.ceil(round(rows, 6)))

    def _change_suppression(self, time_ns: int) -> list[Event]:
        """People may be about wherever it is suppressed, and they are not the background."""
        some, whole = bool(self.policy.active), self.policy.whole
        # `calibrate` sets no number of rows, and there the user vouches that all is quiet.
        waits = whole and self.learn_rows is not None and not self.settings.learns_habits
        self._adapting.attempt.after_gap |= self.lifecycle.paused and not waits
        self.lifecycle.pause_learning(waits)
        self.lifecycle.recording = not some
        self._adapting.attempt.disturbed |= some
        return self._deciding.reconsider(time_ns)

    def _learn(self, block: Block) -> list[Event]:
        if not self.lifecycle.paused:
            self._adapting.attempt.note(self.lifecycle.learnt_rows, block.start_ns)
        if watching := self.lifecycle.relearning:
            events = self._deciding.watch(block, self._tell)
        else:
            events = self._deciding.fire(block.start_ns, Trigger.SAMPLES_TO_LEARN)
            events += self._deciding.process(block, self._tell)
        if self.lifecycle.learnt_rows != self._wanted_rows:
            return events
        if watching:
            return events + self._finish_relearning(block.last_ns)
        try:
            self.finish_learning()
            self.learnt_ns = block.end_ns
        except CalibrationError:
            events += self._deciding.fire(block.last_ns, Trigger.LEARNING_FAILED)
        return events

    def _finish_relearning(self, time_ns: int) -> list[Event]:
        joining, old_s = self._adapting.attempt.joining, self._deciding.learnt_s()
        try:
            self.finish_learning()
        except CalibrationError as error:
            return self._adapting.failed(time_ns, joining, error)
        events = self._adapting.relearnt(time_ns, joining, old_s, self._deciding.learnt_s())
        return events + self._deciding.change_condition(time_ns, self._deciding.condition)

    def _review(self, time_ns: int) -> list[Event]:
        alarms, events = self._deciding.alarms, []
        for alarm_id, masked_ns in self._masking().items():
            events += self._accept(time_ns, alarm_id) if masked_ns <= time_ns else []
        idle = self.settings.adapt and not (self.lifecycle.relearning or alarms.busy)
        changes = self._adapting.review(
            time_ns, alarms.sensors, may_relearn=idle and not self.policy.active
        )
        return events if changes is None else events + self._follow(time_ns, changes)

    def _masking(self) -> dict[str, int]:
        """When each open alarm will have lasted for `mask_after`."""
        if not (after_s := self.settings.mask_after):
            return {}
        since = self._deciding.alarms.since(staying=True)
        return {alarm_id: began_ns + round(after_s * NS) for alarm_id, began_ns in since.items()}

    def _next_review_ns(self, time_ns: int) -> int:
        """Limits move only between pushes, so a push may not run past the next time they might."""
        soonest = (
            [time_ns + max(1, round(after_s * NS))] if (after_s := self.settings.mask_after) else []
        )
        return min([self._adapting.next_look_ns(time_ns), *soonest, *self._masking().values()])

    def _accept(self, time_ns: int, alarm_id: str) -> list[Event]:
        """End an open alarm, and pass over its disturbance for as long as that lasts."""
        events = self._deciding.check_overdue(time_ns)
        with contextlib.suppress(UsageError):  # an alarm may be older than a new calibration
            self.lifecycle.judge.accept(self._adapting.as_mark(time_ns, alarm_id))
        events += self._adapting.retune(time_ns, self._deciding.alarms.sensors())
        return events + self._deciding.accept(time_ns, alarm_id)

    def _follow(self, time_ns: int, adaptations: list[Event]) -> list[Event]:
        """Thresholds may have moved between two pushes, and the condition with them."""
        events = self._deciding.check_overdue(time_ns) + adaptations
        if self.lifecycle.condition != self._deciding.condition:
            events += self._deciding.change_condition(time_ns, self.lifecycle.condition)
        return events + self._deciding.forecast_again(time_ns)

    def _tell(self, times_ns: Indices, decisions: Decisions) -> None:
        for listen in self.listeners:
            listen(self, times_ns, decisions)
