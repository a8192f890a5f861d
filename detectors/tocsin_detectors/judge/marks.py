"""What each alarm was heard on, and the limits that pass over those that operators have marked.

A mark acts on the columns of its alarm, which are its place and its kind, and on no others.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.constants import DAY_S

HEADROOM = 2.0  # over a nuisance's peak, since the next will not be just the same
_MOST_MARKS = 64
_MOST_RUNS = 256  # of columns in one footprint; a vehicle may have crossed thousands
_AROUND_S = 1800.0  # a nuisance is expected this much earlier and later in the day
_LAPSE_S = 30 * DAY_S  # a mark is dropped once nothing like it has come for this long
# A nuisance that was marked on this many occasions is expected between their times of day too.
_LEAST_OCCASIONS = 3
_BY_CHANCE = 0.1  # a pause in the day is taken for real if it is less likely than this


def footprint(peaks: Floats) -> Floats:
    """An alarm's peak in each column, as rows of a first column, a count and their highest peak."""
    columns = np.flatnonzero(peaks)
    width = max(1, math.ceil(len(columns) / _MOST_RUNS))
    starts = np.flatnonzero((np.diff(columns, prepend=-2) > 1) | (columns % width == 0))
    counts = np.diff(starts, append=len(columns))
    return np.column_stack([columns[starts], counts, np.maximum.reduceat(peaks[columns], starts)])


@dataclass(slots=True, eq=False)
class Mark:
    """An alarm that is to be passed over. Times are the data's."""

    id: str
    first_s: float
    last_s: float
    offset_s: float  # the site's, from UTC
    seen_s: float  # when its like was last there
    footprint: Floats

    def __post_init__(self) -> None:
        self.footprint = self.footprint.reshape(-1, 3)

    @property
    def columns(self) -> Indices:
        firsts, counts = self.footprint[:, :2].astype(np.int64).T
        before = np.cumsum(counts) - counts
        return np.asarray(np.repeat(firsts - before, counts) + np.arange(counts.sum()))

    @property
    def peaks(self) -> Floats:
        return np.repeat(self.footprint[:, 2], self.footprint[:, 1].astype(np.int64))


def passing(marks: Iterable[Mark], columns: int) -> Floats:
    """The limit in each column that passes over all of these, or 0."""
    limits = np.zeros(columns)
    for mark in marks:
        np.maximum.at(limits, mark.columns, HEADROOM * mark.peaks)
    return limits


class Marks:
    """The nuisances, each expected at its times of day, and the disturbances that are accepted."""

    def __init__(self) -> None:
        self.nuisances: list[Mark] = []
        self.accepted: list[Mark] = []
        self._kin: list[list[Mark]] = []  # for each nuisance, those that share a column with it

    def __bool__(self) -> bool:
        return bool(self.nuisances or self.accepted)

    def add(self, mark: Mark) -> None:
        marks = sorted([*self.nuisances, mark], key=lambda each: each.first_s)
        if len(marks) > _MOST_MARKS:
            # The two that are closest in time become one, so that no place or hour is forgotten.
            index = int(np.diff([each.first_s for each in marks]).argmin())
            pair, later = marks[index : index + 2], marks.pop(index + 1)
            size = 1 + max(int(each.columns.max(initial=0)) for each in pair)
            marks[index].footprint = footprint(passing(pair, size) / HEADROOM)
            marks[index].last_s = max(marks[index].last_s, later.last_s)
        self.keep(marks)

    def remove(self, identifier: str, *, accepted: bool) -> None:
        """Forget that an alarm was a nuisance, and perhaps that it was `accepted` too."""
        self.keep([each for each in self.nuisances if each.id != identifier])
        if accepted:
            self.accepted = [each for each in self.accepted if each.id != identifier]

    def note(self, now_s: float, reached: Floats, unmarked: Floats) -> None:
        """Each column has lately `reached` so high, and would have these limits but for the marks.

        A thing is still there if it would have alarmed, or is half as strong where it was plainest.
        """
        for mark in (*self.nuisances, *self.accepted):
            values, limits, peaks = reached[mark.columns], unmarked[mark.columns], mark.peaks
            plainest = (peaks / limits).argsort()[-1:]
            if (values >= limits).any() or (4 * values >= peaks)[plainest].any():
                mark.seen_s = now_s

    def lapse(self, now_s: float, pause_s: float) -> None:
        """Drop what has stayed away: an accepted disturbance for a pause, a nuisance for weeks."""
        for each in self.accepted:  # the time before a restart says nothing of a pause
            each.seen_s = now_s if math.isnan(each.seen_s) else each.seen_s
        self.accepted = [each for each in self.accepted if abs(now_s - each.seen_s) < pause_s]
        if any(now_s - each.seen_s > _LAPSE_S for each in self.nuisances):
            self.keep([each for each in self.nuisances if now_s - each.seen_s <= _LAPSE_S])

    def due(self, clock_s: float, until_s: float) -> list[Mark]:
        """The nuisances that are to be expected between these local times."""
        pairs = zip(self.nuisances, self._kin, strict=True)
        return [
            mark
            for mark, kin in pairs
            if _near_its_time(mark, clock_s, until_s) or _keeps_no_timetable(kin, clock_s)
        ]

    def checkpoint(self) -> Arrays:
        marks = [*self.nuisances, *self.accepted]
        times = [(each.first_s, each.last_s, each.offset_s, each.seen_s) for each in marks]
        return {
            "ids": np.array([each.id for each in marks], str),
            "times": np.reshape(times, (-1, 4)),
            "accepted": np.array(len(self.accepted)),
            **packed([each.footprint for each in marks]),
        }

    def resume(self, checkpoint: Arrays) -> None:
        parts = checkpoint["ids"].tolist(), checkpoint["times"].tolist(), unpacked(checkpoint)
        marks = [
            Mark(name, a, b, c, d, runs) for name, (a, b, c, d), runs in zip(*parts, strict=True)
        ]
        nuisances = len(marks) - int(checkpoint["accepted"])
        self.keep(marks[:nuisances])
        self.accepted = [replace(each, seen_s=math.nan) for each in marks[nuisances:]]

    def keep(self, nuisances: list[Mark]) -> None:
        """These, in order of time, are the nuisances from now on."""
        columns = [set(each.columns.tolist()) for each in nuisances]
        self.nuisances = nuisances
        self._kin = [
            [other for other, theirs in zip(nuisances, columns, strict=True) if own & theirs]
            for own in columns
        ]


def packed(footprints: Sequence[Floats]) -> Arrays:
    """Footprints as two arrays, for a checkpoint."""
    runs = np.array([len(each) for each in footprints], np.int64)
    return {"runs": runs, "footprints": np.vstack([np.zeros((0, 3)), *footprints])}


def unpacked(arrays: Arrays) -> list[Floats]:
    return np.split(arrays["footprints"], np.cumsum(arrays["runs"]))[:-1]


def _hours(mark: Mark) -> tuple[float, float]:
    """At which second of the day it begins to be expected, and for how long."""
    begins = (mark.first_s + mark.offset_s - _AROUND_S) % DAY_S
    return begins, mark.last_s - mark.first_s + 2 * _AROUND_S


def _near_its_time(mark: Mark, clock_s: float, until_s: float) -> bool:
    begins, length = _hours(mark)
    return (clock_s - begins) % DAY_S <= length or (begins - clock_s) % DAY_S <= until_s - clock_s


def _keeps_no_timetable(kin: Sequence[Mark], clock_s: float) -> bool:
    """Whether these come at any time, except in a pause, such as the night, that is not now."""
    occasions = 1 + np.count_nonzero(np.diff([each.first_s for each in kin]) > _AROUND_S)
    if occasions < _LEAST_OCCASIONS:
        return False
    begins, lengths = np.array(sorted(map(_hours, kin))).T
    pauses = np.diff(begins, append=begins[0] + DAY_S)
    pause, before = pauses.max(), pauses.argmax()
    real = occasions * (1 - pause / DAY_S) ** (occasions - 1) < _BY_CHANCE
    return not (real and lengths[before] < (clock_s - begins[before]) % DAY_S < pause)
