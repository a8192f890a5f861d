"""The life of every detector: it learns a background, and then it watches."""

from collections.abc import Iterator
from enum import Enum, auto
from itertools import zip_longest
from typing import Literal

import numpy as np

from tocsin_detectors.adaptation.adapter import PREFIX, Adapter, Heed
from tocsin_detectors.adaptation.examples import LearnsShapes
from tocsin_detectors.adaptation.tuning import Tunable
from tocsin_detectors.arrays import Arrays, Samples, any_of
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.decisions import Change, Condition, Decisions
from tocsin_detectors.guarantee.audit import RunningGrade
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.verdict import NOT_CALIBRATED, Verdict
from tocsin_detectors.health.flags import Flag, Masks, published
from tocsin_detectors.health.impairment import impairment
from tocsin_detectors.health.loops import PERIODIC, Loops, LoopScreen
from tocsin_detectors.health.screen import FaultChange, Screened, WorksAhead
from tocsin_detectors.protocols import Detector, Learner, Remarks, Scored, Scorer
from tocsin_detectors.ring import RecentValues

Output = Decisions | Condition | Change
State = Literal["learning", "clear", "alarm", "fault"]  # what subscribers are told


class Phase(Enum):
    """What the detector does with its samples."""

    LEARNING = auto()
    RETRYING = auto()  # learning again, after an attempt that failed
    WATCHING = auto()


class Trigger(Enum):
    """What can happen to a detector."""

    SAMPLES_TO_LEARN = auto()
    LEARNING_FAILED = auto()
    CALIBRATED = auto()  # by learning, or from a stored calibration
    QUIET_DECISION = auto()  # after which no alarm is open
    IMPAIRED_DECISION = auto()  # the same, by a detector that might not have heard
    ALARM_DECISION = auto()  # after which an alarm is open
    DECISION_OVERDUE = auto()
    INPUT_STOPPED = auto()


# For each phase and trigger: the next phase, and the state to publish (None: leave it as it is).
# A trigger that a phase does not list is a mistake in the program. The invariants:
#
# 1. Only a decision leads to `clear`, and a decision needs `min_sensors` working channels.
#    Being calibrated is not enough, and nor is the return of the input.
# 2. When decisions stop, for whatever cause, the state becomes `fault`, with a reason.
#    So it does while the detector is impaired (health/impairment.py), but alarms then still flow.
# 3. No fault outlasts its cause. Each ends with the next sound decision, and learning that fails,
#    or that finds fewer than `min_sensors` channels, starts again by itself.
# 4. A failure to learn stays in view: the next attempt is published as `fault`, not `learning`.
# 5. An alarm is open only in the state `alarm`. Whoever fires a fault ends the open alarms first.
TRANSITIONS: dict[Phase, dict[Trigger, tuple[Phase, State | None]]] = {
    Phase.LEARNING: {
        Trigger.SAMPLES_TO_LEARN: (Phase.LEARNING, "learning"),
        Trigger.LEARNING_FAILED: (Phase.RETRYING, "fault"),
        Trigger.CALIBRATED: (Phase.WATCHING, None),
        Trigger.INPUT_STOPPED: (Phase.LEARNING, "fault"),
    },
    Phase.RETRYING: {
        Trigger.SAMPLES_TO_LEARN: (Phase.RETRYING, "fault"),
        Trigger.LEARNING_FAILED: (Phase.RETRYING, "fault"),
        Trigger.CALIBRATED: (Phase.WATCHING, None),
        Trigger.INPUT_STOPPED: (Phase.RETRYING, "fault"),
    },
    Phase.WATCHING: {
        Trigger.CALIBRATED: (Phase.WATCHING, None),
        Trigger.QUIET_DECISION: (Phase.WATCHING, "clear"),
        Trigger.IMPAIRED_DECISION: (Phase.WATCHING, "fault"),
        Trigger.ALARM_DECISION: (Phase.WATCHING, "alarm"),
        Trigger.DECISION_OVERDUE: (Phase.WATCHING, "fault"),
        Trigger.INPUT_STOPPED: (Phase.WATCHING, "fault"),
    },
}


class Lifecycle:
    """Takes one detector through its phases, on one stream.

    It counts in rows and has no clock. Whoever knows the time and the alarms fires the triggers
    that depend on them, says when learning has gone on long enough, and calls for each review.
    """

    def __init__(
        self,
        detector: Detector,
        budget: Budget,
        min_sensors: int = 1,
        loops: Loops | None = None,
        *,
        adapt: bool = True,
    ) -> None:
        self.detector, self.budget, self._min_sensors = detector, budget, min_sensors
        self.phase = Phase.LEARNING
        self.state: State | None = None  # None until something has happened
        self.reason: str | None = None  # for a fault, or for an impairment during an alarm
        self.failure: str | None = None  # of the last attempt to learn
        self.condition = Condition(0, NOT_CALIBRATED, {})
        self.calibration: Calibration | None = None
        self.learnt_rows = 0
        self.relearning = False  # it learns afresh while the old calibration keeps watch
        self.paused = False  # people may be about, so a new calibration waits
        self.heed = Heed.ALL
        self.adapter = Adapter((), budget, detector.timing.period_s)
        self._loops, self._adapt = loops, adapt
        self._times = (0.0, 0.0)  # of the first row of this push, and from row to row
        screen = detector.screen()
        self.screen_ahead = (
            screen if isinstance(screen, WorksAhead) and screen.works_ahead else None
        )
        self._screen = LoopScreen(screen, loops) if loops else screen
        self._learner: Learner | None = None
        self._scorer: Scorer | None = None
        self._recent = RecentValues(detector.timing.memory, detector.timing.step)
        self._grade = RunningGrade(())
        self._faults: Masks = {}
        self._remarks = Remarks(0, {})
        self._audited: Verdict | None = NOT_CALIBRATED

    @property
    def scorer(self) -> Scorer:
        assert self._scorer is not None, "there is a scorer only while it watches"
        return self._scorer

    def fire(self, trigger: Trigger, reason: str | None = None) -> bool:
        """Make a transition. Returns whether the state or its reason has changed."""
        self.phase, state = TRANSITIONS[self.phase][trigger]
        if state is None:
            return False
        before = self.state, self.reason
        self.state, self.reason = state, (reason or self.failure) if state == "fault" else reason
        return (self.state, self.reason) != before

    @property
    def is_learning(self) -> bool:
        return (self.phase is not Phase.WATCHING or self.relearning) and not self.paused

    def pause_learning(self, paused: bool) -> None:
        """Keep the samples from the learner, or let it go on from where it stopped."""
        if paused and not self.paused and self._learner:
            self._learner.gap()
            self._recent.take()
        self.paused = paused

    def push(self, samples: Samples, start_s: float = 0.0, row_s: float = 0.0) -> list[Output]:
        """The decisions that these samples complete, and any changes, in order.

        The time of the first row, and that between rows, serve to tell which scores an alarm had.
        """
        self._times = (start_s, row_s)
        items = list(self._run(samples))
        if self.is_learning:
            self.learnt_rows += len(samples)
        output: list[Output] = []
        for item, following in zip_longest(items, items[1:]):
            if isinstance(item, Condition):
                superseded = isinstance(following, Condition) and following.row == item.row
                if superseded or item == self.condition:
                    continue
                self.condition = item
            output.append(item)
        return output

    def gap(self) -> None:
        """The next samples do not follow on from the last."""
        self._recent.clear()
        for part in (self._screen, self._learner, self._scorer):
            if part is not None:
                part.gap()

    def fit(self) -> Calibration:
        """End this attempt to learn. After a `CalibrationError` the next push begins another."""
        learner, self._learner, self.learnt_rows = self._learner, None, 0
        self.relearning = False
        try:
            calibration = (learner or self.detector.learner()).fit()
            self._require_enough_sensors(calibration)
        except CalibrationError as error:
            if self.phase is not Phase.WATCHING:
                self.failure = f"cannot learn: {error}"
            raise
        if self._loops and (periodic := self._loops.periodic()):
            calibration.facts[PERIODIC] = periodic
        return calibration

    def watch(self, calibration: Calibration) -> None:
        """Decide by this calibration from the next sample on."""
        scorer = self.detector.scorer(calibration, self.budget)
        self._screen.expect(calibration)
        self._scorer = scorer
        if (recent := self._recent.take()) is not None:
            scorer.prime(recent)  # so that the end of learning leaves no blind moment
        self.calibration, self._learner, self.failure = calibration, None, None
        self._grade, self._remarks = RunningGrade(scorer.tests), scorer.remarks
        tests = scorer.tests if self._adapt and isinstance(scorer, Tunable) else ()
        self.adapter = Adapter(tests, self.budget, self.detector.timing.period_s)
        self._audited, self.relearning = self._grade.verdict, False
        self.condition = self._condition_at(0)
        self.fire(Trigger.CALIBRATED)

    def relearn(self) -> None:
        """Begin to learn afresh. A detector that is watching goes on doing so until `fit`."""
        self.abandon_learning()
        self.relearning = self.phase is Phase.WATCHING

    def abandon_learning(self) -> None:
        self._learner, self.learnt_rows, self.relearning = None, 0, False
        self._recent.take()

    def retune(self, now_s: float, offset_s: float) -> list[Change]:
        """Bring the thresholds and `condition` into line with the record, between two pushes."""
        before, withdrawn = self.adapter.tunings, self.adapter.tally.verdict
        changes, tunings = self.adapter.retune(now_s, offset_s), self.adapter.tunings
        if moved := [test for test, old in enumerate(before) if tunings[test] is not old]:
            assert isinstance(self._scorer, Tunable)
            self._scorer.retune(tunings)
            for test in moved:
                tuning = tunings[test]
                self._grade.follow(test, tuning.threshold, tuning.level, tuning.quietest)
            self._audited = self._grade.verdict
        marked = self.adapter.examples.take_change()
        if marked is not None and isinstance(self._scorer, LearnsShapes):
            self._scorer.ignore(marked)
        if moved or marked is not None or withdrawn != self.adapter.tally.verdict:
            self.condition = self._condition_at(0)
        return changes

    def checkpoint(self) -> Arrays:
        """All that it has learnt since its calibration."""
        return self.scorer.checkpoint() | self.adapter.checkpoint()

    def resume(self, checkpoint: Arrays) -> None:
        """The thresholds follow at the next `retune`."""
        self.scorer.resume({n: a for n, a in checkpoint.items() if not n.startswith(PREFIX)})
        self.adapter.resume(checkpoint)

    def _require_enough_sensors(self, calibration: Calibration) -> None:
        learnt = np.count_nonzero(self.detector.learnt_channels(calibration))
        if learnt < self._min_sensors:
            raise CalibrationError(
                f"only {learnt} of the sensors gave usable data; min_sensors is {self._min_sensors}"
            )

    def _run(self, samples: Samples) -> Iterator[Output]:
        for item in self._screen.push(samples):
            if isinstance(item, FaultChange):
                self._faults = item.faults
                yield self._condition_at(item.row)
                continue
            if self.is_learning:
                self._learn(item)
            else:
                self._recent.skip(len(item.values))
            for scored in self._scorer.push(item) if self._scorer else ():
                self.adapter.add(scored.entries, *self._times, self.heed)
                if scored.examples and self._adapt:
                    (start_s, row_s), (rows, vectors) = self._times, scored.examples
                    self.adapter.examples.add(start_s + rows * row_s, vectors)
                yield from self._decide(scored)

    def _learn(self, screened: Screened) -> None:
        self._learner = self._learner or self.detector.learner()
        self._learner.push(screened.values, self.learnt_rows + screened.rows)
        self._recent.push(screened.values)

    def _decide(self, scored: Scored) -> Iterator[Output]:
        """The decisions that count, cut wherever something changes."""
        decisions = scored.decisions
        if any_of(scored.working < self._min_sensors):
            decisions = decisions.part(scored.working >= self._min_sensors)
        verdicts = self._grade.add(scored.entries)
        remarks = {each.row: each for each in scored.remarks}
        changes = {each.row: each for each in scored.changes}
        for row in sorted(verdicts.keys() | remarks.keys() | changes.keys()):
            if earlier := int(decisions.rows.searchsorted(row)):
                yield decisions.part(slice(earlier))
                decisions = decisions.part(slice(earlier, None))
            self._audited = verdicts.get(row, self._audited)
            self._remarks = remarks.get(row, self._remarks)
            if row in changes:
                yield changes[row]
            if row in verdicts or row in remarks:
                yield self._condition_at(row)
        if len(decisions):
            yield decisions

    def _condition_at(self, row: int) -> Condition:
        faults = dict(self._faults)
        if (scorer := self._scorer) is None or self.calibration is None:
            return Condition(row, NOT_CALIBRATED, published(faults))
        if Flag.REPEATING in faults:
            faults[Flag.REPEATING] = looped = faults[Flag.REPEATING] & scorer.expected
            looped[self.calibration.facts.get(PERIODIC, [])] = False
        flags = published(faults, self._remarks.flags)
        sensitivity = scorer.sensitivity
        verdict, doubt = self._audited, self._remarks.doubt
        # A conflict comes first, since it tells the rate to expect and what to change. A scorer's
        # doubt withdraws a guarantee, but never hides why the audit withdrew it.
        if sensitivity and sensitivity.conflict:
            verdict = sensitivity.conflict.verdict
        elif withdrawn := self.adapter.tally.verdict:
            verdict = withdrawn
        elif verdict is None or (doubt and (verdict.supported or verdict.provisional)):
            verdict = Verdict("unsupported", doubt or "its threshold is not checked")
        return Condition(row, verdict, flags, sensitivity, impairment(flags, scorer.expected))
