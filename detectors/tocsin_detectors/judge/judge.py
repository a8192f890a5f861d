"""One detector's judge. It owns every limit, and knows nothing of the method that it serves."""

from dataclasses import replace

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask, any_of
from tocsin_detectors.decisions import Change, Decisions, Finding, Peaks, Scored
from tocsin_detectors.evidence import Columns, Evidence
from tocsin_detectors.guarantee.audit import RunningGrade
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.guarantee.verdict import UNCHECKED, Verdict
from tocsin_detectors.health.flags import Flag, Masks
from tocsin_detectors.judge.entries import Entries
from tocsin_detectors.judge.history import History
from tocsin_detectors.judge.latch import Latch
from tocsin_detectors.judge.limits import Limits, Tuning
from tocsin_detectors.judge.marks import HEADROOM, Mark
from tocsin_detectors.protocols import Scorer


class Judge:
    """Holds a scorer's evidence against limits, which move only between pushes.

    Attributes:
        threshold: The one to tell the user.
        flags: The channels that would miss `must_catch`, and those with an accepted disturbance.
    """

    def __init__(self, scorer: Scorer, budget: Budget, period_s: float, *, adapt: bool) -> None:
        self.scorer, self._budget, tests = scorer, budget, scorer.tests
        self.columns = columns = Columns(tests, len(scorer.expected))
        guarding = slice(columns.count - scorer.guard.dips.size, None)
        self.history = History(tests, columns, guarding, budget, period_s, adapt=adapt)
        self.grade = RunningGrade([test.audit for test in tests if test.audit])
        self._base = np.concatenate([test.limits for test in tests])
        self._latch, self._entries = Latch(columns), Entries(tests, columns)
        # Scores are published on the scale of the graded tests, or of the first if none is.
        graded = max(1, sum(bool(test.audit and test.audit.graded) for test in tests))
        self._scaled = slice(columns.of_test[graded - 1].stop)
        self._reached = np.zeros(columns.count)  # each column's highest value, since the last look
        self._forced = False
        self._heard: Sensitivity | None = None
        self._habits = scorer.habits
        self._adopt(self._tuning())

    @property
    def sensitivity(self) -> Sensitivity:
        """What each channel must catch, and what it does catch under the present limits."""
        assert self._heard
        return self._heard

    def weigh(
        self, item: Evidence | Scored, start_s: float, row_s: float, *, learn: bool
    ) -> Scored:
        """Row 0 is at `start_s`. Without `learn`, people may be about, so nothing is recorded."""
        if moved := self.scorer.habits is not self._habits:
            self._habits = self.scorer.habits
            self._adopt(self._tuning())
        scored = self._decide(item, start_s, row_s) if isinstance(item, Evidence) else item
        if moved:
            scored = replace(scored, resized=True)
        elif scored.resized:
            self._measure()
        if scored.reached is not None:
            np.fmax(self._reached, scored.reached, out=self._reached)
        if learn:
            self.history.add(scored.entries)
        return scored

    def gap(self) -> None:
        self.scorer.gap()
        self._latch.reset()

    def verdict(self, audited: Verdict | None, doubt: str | None) -> Verdict:
        """The grade, given the audit's and the scorer's own doubt.

        A conflict comes first, since it tells the rate to expect and what to change. A doubt
        withdraws a guarantee, but never hides why the audit withdrew it.
        """
        if conflict := self.sensitivity.conflict:
            return conflict.verdict
        if withdrawn := self.history.tally.verdict:
            return withdrawn
        if audited and doubt and (audited.supported or audited.provisional):
            return Verdict("unsupported", doubt)
        return audited or UNCHECKED

    def look(self, now_s: float, pause_s: float) -> None:
        """See which marked things are still there. One that is accepted may pause for so long."""
        marks = self.history.marks
        marks.note(now_s, self._reached, self.limits.unmarked)
        marks.lapse(now_s, pause_s)
        self._reached[:] = 0

    def retune(self, now_s: float, offset_s: float, alarmed: Mask) -> list[Change]:
        """Bring the limits into line with the history. `offset_s` is the site's, from UTC."""
        self.history.plan(now_s, offset_s, alarmed)
        before, tuning = self.limits.tuning, self._tuning()
        for number, (record, place) in enumerate(self.history.records):
            moved = any_of(before.levels[place] != tuning.levels[place])
            quietest = float(tuning.quietest[place].sum() / tuning.levels[place].sum())
            self.grade.follow(number, record.tail.threshold, quietest, afresh=moved)
        if tuning.differs_from(before):
            self._adopt(tuning)
        return self.history.changes(before, tuning)

    def accept(self, mark: Mark) -> None:
        """From the next `retune` on, pass over a disturbance for as long as it lasts."""
        self.history.accept(mark)
        self._latch.release(mark.columns)

    def cost(self, mark: Mark, *, accepted: bool) -> tuple[Mask, Sensitivity]:
        """The channels that a nuisance bears on, and the sensitivity while it is passed over."""
        present, raised = self.limits.tuning, np.zeros(self.columns.count)
        raised[mark.columns], before = 1, self._heard
        self._adopt(self.history.tuning(present.habits, [mark], [mark] * accepted))
        heard = self.sensitivity
        self._adopt(present)
        self._heard = before
        return self.columns.by_channel(raised) > 0, heard

    def checkpoint(self) -> Arrays:
        return self.scorer.checkpoint() | self.history.checkpoint()

    def resume(self, checkpoint: Arrays) -> None:
        """What it lacks stays as it is. The limits follow at the next `retune`."""
        whole = self.checkpoint() | checkpoint
        self.scorer.resume(whole)
        self.history.resume(whole)
        self._habits = self.scorer.habits
        self._adopt(self._tuning())

    def _tuning(self) -> Tuning:
        habits = self._habits
        return self.history.tuning(np.zeros(self.columns.count) if habits is None else habits)

    def _adopt(self, tuning: Tuning) -> None:
        self.limits = Limits(self._base, self.columns, self.scorer.guard, tuning)
        self.threshold = self.scorer.adopt(self.limits)
        self._measure()

    def _measure(self) -> None:
        """A channel hears `must_catch` if the guard makes sure of it, or planting has found it."""
        limits, heard = self.limits, self.scorer.hearing(self.limits)
        sure = limits.guarded & (heard.sizes > heard.must_catch)
        sizes = np.where(sure, heard.must_catch, heard.sizes)
        conflict = heard.conflict or limits.conflict(self._budget)
        if (now := replace(heard, sizes=sizes, conflict=conflict)).differs_from(self._heard):
            self._heard = now
        deaf, bars = sizes > heard.must_catch, limits.tuning.accepted
        around, raised = (self.columns.by_channel(bars > low) > 0 for low in (0, limits.unmarked))
        accepted = around & (raised | deaf) if any_of(raised) else around
        self.flags: Masks = {Flag.DEAF: deaf, Flag.MASKED: accepted}

    def _decide(self, evidence: Evidence, start_s: float, row_s: float) -> Scored:
        limits, values, rows = self.limits.values, evidence.values, evidence.rows
        ratios = values / limits
        np.fmax(ratios, 0, out=ratios)
        findings: dict[int, tuple[Finding, ...]] = {}
        peaks: dict[int, Peaks] = {}
        unmarked = values if evidence.unmarked is None else evidence.unmarked
        over, tops = ratios.max(axis=1) >= 1, ratios[:, self._scaled].max(axis=1)
        index = 0 if any_of(over) or not self._latch.idle else len(rows)
        while index < len(rows):
            if self._latch.idle and not over[index]:
                index += int(over[index:].argmax()) or len(rows)
                continue
            held = None if evidence.held is None else evidence.held[index]
            own, ratios[index] = ratios[index].copy(), self._latch.step(values[index], limits, held)
            # A score is what was measured. The other tests give it only while they are over.
            shown = np.minimum(own, ratios[index])
            tops[index] = shown.max() if shown.max() >= 1 else shown[self._scaled].max()
            if any_of(self._latch.on):
                row = int(rows[index])
                findings[row] = self._describe(index, values[index], ratios[index])
                peaks[row] = self._peaks(unmarked[index], ratios[index])
                if evidence.examples is not None:
                    self.history.examples.offer(
                        start_s + row * row_s,
                        float(ratios[index].max()),
                        evidence.examples[index],
                        self.scorer.tests[0].entry,
                    )
            else:
                self.history.examples.pause()
            index += 1
        thresholds = limits[self._scaled][ratios[:, self._scaled].argmax(axis=1)]
        for row, found in findings.items():
            scale = float(thresholds[rows.searchsorted(row)])
            findings[row] = tuple(replace(each, score=each.score * scale) for each in found)
        scores = tops * thresholds
        return Scored(
            Decisions(rows, scores, thresholds, evidence.unusable, findings, peaks, ratios=ratios),
            evidence.working,
            evidence.unheard,
            self._entries.push(evidence, self.limits),
            evidence.remarks,
            evidence.changes,
            reached=np.fmax.reduce(unmarked) if self.history.marks else None,
        )

    def _describe(self, index: int, values: Floats, ratios: Floats) -> tuple[Finding, ...]:
        """The scorer's findings. They are `forced` if the budget's limits would have had none."""
        on = self._latch.on
        if any_of(on & (values >= self.limits.values)):
            self._forced = not any_of(on & (values >= self.limits.wanted))
        found = self.scorer.findings(index, ratios, self.columns)
        return tuple(replace(each, forced=True) for each in found) if self._forced else found

    def _peaks(self, values: Floats, ratios: Floats) -> Peaks:
        """The columns, at the places that are on, which the next of its like might take over."""
        here = self.columns.at(self.columns.by_channel(ratios) >= 1)
        near = np.flatnonzero(here & (self._latch.on | (HEADROOM * values >= self.limits.unmarked)))
        return Peaks(near, values[near], self._latch.standing)
