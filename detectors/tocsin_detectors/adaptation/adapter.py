"""All that one watching detector goes on learning. docs/learning.md describes it."""

import math
from collections.abc import Sequence
from enum import Enum, auto

from tocsin_detectors.adaptation.examples import Examples
from tocsin_detectors.adaptation.record import Record
from tocsin_detectors.adaptation.tally import NUISANCE, REAL, UNMARKED, Tally
from tocsin_detectors.adaptation.tuning import Tuning
from tocsin_detectors.arrays import Arrays
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.decisions import Change
from tocsin_detectors.guarantee.audit import AuditedTest, AuditEntries
from tocsin_detectors.guarantee.budget import Budget

PREFIX = "record/"  # begins the names of these arrays in a checkpoint
# Alarms count against the grade for this many decisions, or for a day if that is longer.
_HORIZON = 2000


def review_period_s(decision_period_s: float) -> int:
    """The time between reviews, in whole minutes.

    It is that of 256 decisions, but at most six hours, unless those would hold fewer than 32.
    """
    wanted_s = min(256 * decision_period_s, max(DAY_S / 4, 32 * decision_period_s))
    return 60 * math.ceil(round(wanted_s / 60, 6))


class Heed(Enum):
    """How much of what a detector hears goes into its record."""

    ALL = auto()
    ALARMS = auto()  # people may be about in some places, but an alarm elsewhere can be marked
    NOTHING = auto()


class Adapter:
    """Keeps a record for each test, and the tally of alarms. Times are the data's, in seconds.

    Thresholds move only at a review, which the caller starts with `digest` and `retune`. If there
    are no `tests` nothing moves, but too many alarms still withdraw the guarantee.
    """

    def __init__(self, tests: Sequence[AuditedTest], budget: Budget, period_s: float) -> None:
        self._records = [Record(test) for test in tests]
        self.examples = Examples()
        self._review_s = review_period_s(period_s)
        self.tally = Tally(budget, max(DAY_S, _HORIZON * period_s))

    @property
    def tunings(self) -> list[Tuning]:
        return [record.tuning for record in self._records]

    def add(
        self, entries: Sequence[AuditEntries], start_s: float, row_s: float, heed: Heed = Heed.ALL
    ) -> None:
        """Take each test's entries, whose row 0 is at `start_s`."""
        for record, each in zip(self._records, entries, strict=False):
            if len(each.rows) and heed is not Heed.NOTHING:
                times_s = start_s + each.rows * row_s
                record.add(times_s, each.levels, each.peaks, background=heed is Heed.ALL)

    def digest(self, now_s: float, offset_s: float, *, trusted: bool) -> None:
        """Take the entries of the review period that has just ended into the records.

        `offset_s` is the site's offset from UTC. Entries that are not `trusted` are dropped.
        """
        self.tally.watched_s += self._review_s
        for record in self._records:
            record.digest(now_s, now_s + offset_s, trusted=trusted)

    def retune(self, now_s: float, offset_s: float) -> list[Change]:
        """Set the `tunings` that hold until the next review, and return what to tell the user."""
        self.tally.watched_s = max(self.tally.watched_s, 1.0)
        self.tally.judge(now_s)
        clock_s, until_s = now_s + offset_s, now_s + offset_s + self._review_s
        # A nuisance may cross some tests only now and then. So each test expects it whenever any of
        # them does.
        due = [mark for each in self._records for mark in each.nuisances.due(clock_s, until_s)]
        changes = [record.retune(clock_s, until_s, due) for record in self._records]
        # Tests mostly move together, so only the first change of each kind is reported.
        return list({each.kind: each for each in reversed(changes) if each}.values())

    def mark(self, identifier: str, offset_s: float, *, nuisance: bool | None) -> bool:
        """Mark an alarm as a nuisance or as real, or with None take its mark back.

        Returns whether the alarm is known. The mark takes effect at the next `retune`.
        """
        if (alarm := self.tally.alarms.get(identifier)) is None:
            return False
        alarm.mark = UNMARKED if nuisance is None else NUISANCE if nuisance else REAL
        self.examples.mark(alarm.first_s, alarm.last_s, nuisance=bool(nuisance))
        for record in self._records:
            record.nuisances.mark(alarm.first_s, alarm.last_s, offset_s, nuisance=bool(nuisance))
        return True

    def checkpoint(self) -> Arrays:
        return {
            f"{PREFIX}{label}/{name}": array
            for label, part in self._parts().items()
            for name, array in part.checkpoint().items()
        }

    def resume(self, checkpoint: Arrays) -> None:
        """A checkpoint of format 1 has no record, which then starts empty."""
        for label, part in self._parts().items():
            start = f"{PREFIX}{label}/"
            if own := {
                n.removeprefix(start): a for n, a in checkpoint.items() if n.startswith(start)
            }:
                part.resume(own)

    def _parts(self) -> dict[str, Record | Tally | Examples]:
        records = {str(n): each for n, each in enumerate(self._records)}
        return {"tally": self.tally, "examples": self.examples, **records}
