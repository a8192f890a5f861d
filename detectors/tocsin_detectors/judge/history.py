"""What a watching detector learns, and the tuning that follows. See docs/promise.md."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask, any_of
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.decisions import Change, Peaks
from tocsin_detectors.evidence import Columns, Test
from tocsin_detectors.guarantee.audit import AuditEntries
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.judge.examples import Examples
from tocsin_detectors.judge.limits import Tuning
from tocsin_detectors.judge.marks import Mark, Marks, footprint, passing
from tocsin_detectors.judge.record import Record
from tocsin_detectors.judge.steady import LEAST_RISE
from tocsin_detectors.judge.tally import NUISANCE, REAL, UNMARKED, Tally
from tocsin_detectors.ranges import Range

PREFIX = "record/"  # begins the names of these arrays in a checkpoint
# Alarms count against the grade for this many decisions, or for a day if that is longer.
_HORIZON = 2000


def review_period_s(decision_period_s: float) -> int:
    """The time between reviews, in whole minutes.

    It is that of 256 decisions, but at most six hours, unless those would hold fewer than 32.
    """
    wanted_s = min(256 * decision_period_s, max(DAY_S / 4, 32 * decision_period_s))
    return 60 * math.ceil(round(wanted_s / 60, 6))


class History:
    """The tests' records, the tally of alarms, and the marks. Times are the data's, in seconds.

    Without `adapt` it keeps no record and learns no nuisance. Too many alarms still withdraw the
    guarantee, and a lasting disturbance can still be accepted.
    """

    def __init__(
        self,
        tests: Sequence[Test],
        columns: Columns,
        guarding: slice,
        budget: Budget,
        period_s: float,
        *,
        adapt: bool,
    ) -> None:
        """`guarding` are the guard's columns."""
        self._columns, self._guarding, self._adapt = columns, guarding, adapt
        self.records = [
            (Record(test), place)
            for test, place in zip(tests, columns.of_test, strict=True)
            if test.audit and adapt
        ]
        self.marks, self.examples = Marks(), Examples()
        self.tally = Tally(budget, max(DAY_S, _HORIZON * period_s))
        self._review_s, self._joint = review_period_s(period_s), columns.each("joint") > 0
        self._open: dict[str, Floats] = {}  # each open alarm's peak in each column
        self._due: list[Mark] = []
        self._levels, self._told_db = np.zeros(columns.count), 0.0

    def add(self, entries: Sequence[AuditEntries]) -> None:
        for (record, _), each in zip(self.records, entries, strict=False):
            if len(each.rows):
                record.add(each)

    def note(self, found: Mapping[str, Range | None], peaks: Peaks | None) -> None:
        """`found` has each open disturbance, with its channels if it is among these `peaks`."""
        self._open = {name: each for name, each in self._open.items() if name in found}
        for name, channels in found.items():
            if channels and peaks:
                if (known := self._open.get(name)) is None:
                    known = self._open[name] = np.zeros(self._columns.count, np.float32)
                own = self._columns.within(peaks.columns, channels)
                columns, values = peaks.columns[own], np.minimum(peaks.values[own], 1e37)
                known[columns] = np.fmax(known[columns], values)

    def close(self, identifier: str) -> None:
        """An alarm is over."""
        peaks, alarm = self._open.pop(identifier, None), self.tally.alarms.get(identifier)
        if alarm and peaks is not None:
            alarm.footprint = footprint(peaks)

    def as_mark(self, identifier: str, now_s: float, offset_s: float) -> Mark | None:
        """What marking this alarm would pass over, or None if it is not among the recent ones."""
        if (alarm := self.tally.alarms.get(identifier)) is None:
            return None
        heard = footprint(self._open[identifier]) if identifier in self._open else alarm.footprint
        last_s = alarm.last_s if math.isfinite(alarm.last_s) else now_s
        return Mark(identifier, alarm.first_s, last_s, offset_s, now_s, heard)

    def mark(self, mark: Mark, *, nuisance: bool | None) -> None:
        """Mark an alarm as a nuisance or as real, or with None take its mark back."""
        label = UNMARKED if nuisance is None else NUISANCE if nuisance else REAL
        self.tally.alarms[mark.id].mark = label
        self.marks.remove(mark.id, accepted=not nuisance)
        if nuisance and self._adapt:
            self.marks.add(mark)
            raised = passing([mark], self._columns.count) > 0
            for record, place in self.records:
                if record.level:
                    first_s, last_s = mark.first_s + mark.offset_s, mark.last_s + mark.offset_s
                    record.level.forget(first_s, last_s, raised[place])
        self.examples.keep([*self.marks.nuisances, *self.marks.accepted])

    def accept(self, mark: Mark) -> None:
        self.marks.accepted.append(mark)
        self.examples.keep([*self.marks.nuisances, *self.marks.accepted])

    def digest(self, clock_s: float, tuning: Tuning, *, trusted: bool) -> None:
        """End a review period. Its entries go into the records if they can be `trusted`."""
        self.tally.watched_s += self._review_s
        lowered = self._joint & (np.maximum(tuning.marked, tuning.accepted) > 0)
        for record, place in self.records:
            record.digest(clock_s, trusted=trusted, marked=any_of(lowered[place]))

    def plan(self, now_s: float, offset_s: float, alarmed: Mask) -> None:
        """Settle the levels and the nuisances to expect until the next review.

        No level rises at an `alarmed` channel, which would end its alarm for the wrong reason.
        """
        self.tally.watched_s = max(self.tally.watched_s, 1.0)
        self.tally.judge(now_s)
        times = now_s + offset_s, now_s + offset_s + self._review_s
        self._due = self.marks.due(*times)
        if any(record.level for record, _ in self.records):
            wanted = self._expected(*times)
            held = self._columns.at(alarmed)
            self._levels = np.where(held, np.minimum(wanted, self._levels), wanted)

    def tuning(
        self, habits: Floats, due: Sequence[Mark] = (), accepted: Sequence[Mark] = ()
    ) -> Tuning:
        """As things stand, or as they would with these further marks."""
        count, due = self._columns.count, [*self._due, *due]
        factors, quietest = np.ones((2, count))
        for record, place in self.records:
            factors[place] = record.tail.factor
            quietest[place] = np.exp(record.level.quietest()) if record.level else 1
        levels, accepted = np.exp(self._levels), [*self.marks.accepted, *accepted]
        marks = [(each, self.examples.of(each)) for each in (*due, *accepted)]
        marked = passing(due, count), passing(accepted, count)
        return Tuning(factors, levels, np.minimum(quietest, levels), habits, *marked, marks)

    def changes(self, before: Tuning, now: Tuning) -> list[Change]:
        """What to tell the user of the difference."""
        changes = []
        if any_of(before.marked != now.marked):
            does = "passes over" if (now.marked > before.marked).any() else "no longer passes over"
            changes.append(("nuisance", f"the threshold {does} what was marked as a nuisance"))
        decibels = 10 * math.log10(now.levels.max() if now.levels.max() > 1 else now.levels.min())
        if abs(decibels - self._told_db) >= 1 or bool(decibels) != bool(self._told_db):
            text = f"it expects a background up to {decibels:+.1f} dB from the calibration's"
            changes.append(("level", text))
            self._told_db = decibels
        if any_of(before.factors != now.factors):
            way = "higher" if (now.factors > before.factors).any() else "tighter"
            changes.append(
                ("tail", f"the record of the background's peaks calls for a {way} threshold")
            )
        return [Change(0, *each) for each in changes]

    def checkpoint(self) -> Arrays:
        return {
            f"{PREFIX}{label}/{name}": array
            for label, part in self._parts().items()
            for name, array in part.checkpoint().items()
        }

    def resume(self, checkpoint: Arrays) -> None:
        for label, part in self._parts().items():
            part.resume({name: checkpoint[f"{PREFIX}{label}/{name}"] for name in part.checkpoint()})
        if not self._adapt:
            self.marks.keep([])

    def _parts(self) -> dict[str, Record | Tally | Examples | Marks]:
        records = {str(number): record for number, (record, _) in enumerate(self.records)}
        return {"tally": self.tally, "examples": self.examples, "marks": self.marks, **records}

    def _expected(self, clock_s: float, until_s: float) -> Floats:
        """Each column's level, as a logarithm.

        A guard's column shows a change only roughly, if at all. It takes the rise of the other
        tests at its channel, unless its own record speaks against that.
        """
        levels, most = np.zeros(self._columns.count), np.full(self._columns.count, np.inf)
        least_move = np.full(self._columns.count, LEAST_RISE)
        for record, place in self.records:
            if level := record.level:
                own = level.expected(clock_s, until_s)
                levels[place], most[place] = level.clear_of_doubt(own), own + level.doubt
                least_move[place] = max(LEAST_RISE, level.doubt / 2)
        others, guarding = levels.copy(), self._guarding
        others[guarding] = 0
        rises = np.resize(self._columns.by_channel(others), len(levels[guarding]))
        borrows = (rises > np.maximum(levels[guarding], 0)) & (rises < most[guarding])
        levels[guarding] = np.where(borrows, rises, levels[guarding])
        # A small move is ignored, so that not every wobble is published.
        return np.where(
            (levels == 0) | (np.abs(levels - self._levels) >= least_move), levels, self._levels
        )
