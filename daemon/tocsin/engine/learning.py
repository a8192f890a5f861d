"""One attempt to learn, in the data's time."""

import bisect
import math
from dataclasses import dataclass, field

from tocsin.times import timestamp
from tocsin_detectors.arrays import Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_drivers.block import row_time

_MOST_ANCHORS = 100_000  # gaps in one calibration; after that, left-out stretches are timed roughly


@dataclass(slots=True)
class Attempt:
    """Knows when each learnt row was taken, and what the attempt is for."""

    joining: Mask | None = None  # the sensors for whose sake the detector began it by itself
    rows: int | None = None  # how many it takes, if not the usual number
    disturbed: bool = False  # an alarm was open at some time during it
    after_gap: bool = True
    _anchors: list[tuple[int, int]] = field(default_factory=list)  # a row and its time, after gaps

    def note(self, row: int, time_ns: int) -> None:
        """The next samples to be learnt begin with this row."""
        if self.after_gap and len(self._anchors) < _MOST_ANCHORS:
            self._anchors.append((row, time_ns))
        self.after_gap = False

    def left_out(self, calibration: Calibration, rate_hz: float) -> list[list[str]]:
        """The first and last time of each stretch that was not quiet."""

        def moment(row: int) -> str:
            first, time_ns = self._anchors[bisect.bisect_right(self._anchors, (row, math.inf)) - 1]
            return timestamp(row_time(time_ns, row - first, rate_hz))

        return [[moment(d.first_row), moment(d.last_row)] for d in calibration.disturbances]
