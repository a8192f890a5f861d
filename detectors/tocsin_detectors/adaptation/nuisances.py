"""What one test has alarmed at, and how high it must stay to pass over the marked nuisances."""

from collections import deque
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from itertools import compress

import numpy as np

from tocsin_detectors.arrays import Arrays
from tocsin_detectors.constants import DAY_S

MOST_ALARMS = 256  # the latest ones, which can still be marked
_MOST_MARKS = 64
_HEADROOM = 2.0  # over a nuisance's peak score, since the next will not be just the same
_AROUND_S = 1800.0  # a nuisance is expected this much earlier and later in the day
_LAPSE_S = 30 * DAY_S  # marks are dropped once nothing like them has come for this long
# A nuisance that was marked on this many occasions is expected between their times of day too.
_LEAST_OCCASIONS = 3
_BY_CHANCE = 0.1  # a pause in the day is taken for real if it is less likely than this


@dataclass(slots=True)
class Episode:
    """A run of entries over the threshold. Its peak is a multiple of the calibrated threshold."""

    first_s: float
    last_s: float
    peak: float
    offset_s: float = 0.0  # the site's offset from UTC, which is set when it is marked

    def overlaps(self, first_s: float, last_s: float) -> bool:
        return self.first_s <= last_s and first_s <= self.last_s


class Nuisances:
    """A nuisance raises the threshold only at the times of day at which it is to be expected."""

    def __init__(self) -> None:
        self.episodes: deque[Episode] = deque(maxlen=MOST_ALARMS)
        self._marks: deque[Episode] = deque(maxlen=_MOST_MARKS)
        self._last_seen_s = 0.0

    def mark(self, first_s: float, last_s: float, offset_s: float, *, nuisance: bool) -> None:
        """Mark whatever was over the threshold between these times, or take its mark back."""
        kept = [each for each in self._marks if not each.overlaps(first_s, last_s)]
        found = [each for each in self.episodes if each.overlaps(first_s, last_s)]
        if nuisance and found:
            peak = max(each.peak for each in found)
            kept.append(Episode(found[0].first_s, found[-1].last_s, peak, offset_s))
            self._last_seen_s = max(self._last_seen_s, last_s)
        if len(kept) > _MOST_MARKS:
            # The weaker of the two that are closest in time goes, so that no hour is forgotten.
            kept.sort(key=lambda each: each.first_s)
            closest = int(np.diff([each.first_s for each in kept]).argmin())
            del kept[closest + (kept[closest].peak > kept[closest + 1].peak)]
        self._marks = deque(kept, _MOST_MARKS)

    def note(self, now_s: float, *, came: bool) -> None:
        """Drop the marks if their nuisance has stayed away for long.

        `came` says that there has just been a peak that only the marks kept from alarming.
        """
        if came:
            self._last_seen_s = now_s
        elif now_s - self._last_seen_s > _LAPSE_S:
            self._marks.clear()

    def due(self, clock_s: float, until_s: float) -> list[Episode]:
        """The marks whose like is to be expected between these local times."""
        if not self._marks:
            return []
        first, last, offset = np.array([(e.first_s, e.last_s, e.offset_s) for e in self._marks]).T
        begins, lengths = (first + offset - _AROUND_S) % DAY_S, last - first + 2 * _AROUND_S
        due = ((clock_s - begins) % DAY_S <= lengths) | (
            (begins - clock_s) % DAY_S <= until_s - clock_s
        )
        occasions = 1 + np.count_nonzero(np.diff(np.sort(first)) > _AROUND_S)
        if occasions >= _LEAST_OCCASIONS:
            # It keeps no timetable, but may keep to a part of the day, such as working hours.
            order = np.argsort(begins)
            pauses = np.diff(begins[order], append=begins[order[0]] + DAY_S)
            pause, before = pauses.max(), order[pauses.argmax()]
            real = occasions * (1 - pause / DAY_S) ** (occasions - 1) < _BY_CHANCE
            if not (real and lengths[before] < (clock_s - begins[before]) % DAY_S < pause):
                due[:] = True
        return list(compress(self._marks, due))

    def factor(self, due: Sequence[Episode]) -> float:
        """The multiple of the calibrated threshold that passes over the `due` marks, or else 0.

        Those may be another test's marks. This test's own count if they are of the same alarms.
        """
        for mark in sorted(self._marks, key=lambda each: -each.peak) if due else ():
            if any(mark.overlaps(each.first_s, each.last_s) for each in due):
                return _HEADROOM * mark.peak
        return 0.0

    def checkpoint(self) -> Arrays:
        lists = {"episodes": self.episodes, "marks": self._marks}
        arrays = {k: np.reshape([astuple(e) for e in each], (-1, 4)) for k, each in lists.items()}
        return arrays | {"last_seen": np.array(self._last_seen_s)}

    def resume(self, checkpoint: Arrays, rescale: float) -> None:
        """Peaks are multiples of the calibrated threshold, which a new budget may have moved.

        `rescale` is that threshold at the checkpoint, divided by its value now.
        """
        for name, episodes in (("episodes", self.episodes), ("marks", self._marks)):
            episodes.extend(Episode(*e) for e in (checkpoint[name] * [1, 1, rescale, 1]).tolist())
        self._last_seen_s = float(checkpoint["last_seen"])
