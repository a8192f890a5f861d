"""When a watching detector reviews its record, and when it learns afresh by itself."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from tocsin_detectors.arrays import Mask
from tocsin_detectors.health.flags import TAMPERING, Flag, Flags, channels_with
from tocsin_detectors.judge.history import review_period_s
from tocsin_drivers.block import NS, Block

_BROKEN = (Flag.SILENT, Flag.STUCK, Flag.RAILED, Flag.LOSSY)
_MOST_WAIT_NS = 6 * 3600 * NS  # between attempts to take a sensor in


def rows_before(block: Block, end_ns: int) -> int:
    """How many of the block's rows are earlier than this time, which is after its first."""
    if block.last_ns < end_ns:
        return len(block.samples)
    rows = max(1, int((end_ns - block.start_ns) * block.rate_hz / NS) - 1)
    while block.time_ns(rows) < end_ns:
        rows += 1
    return rows


class ReviewClock:
    """Reviews fall on whole periods of the data's time, however the stream is cut."""

    def __init__(self, decision_period_s: float, time_zone: str | None) -> None:
        self.period_ns = review_period_s(decision_period_s) * NS
        self._zone = ZoneInfo(time_zone) if time_zone else None
        self.period: int | None = None  # the number of the period that was last reviewed

    def offset_s(self, time_ns: int) -> float:
        """By how much the site's wall clock is ahead of UTC."""
        offset = self._zone and datetime.fromtimestamp(time_ns // NS, self._zone).utcoffset()
        return offset.total_seconds() if offset else 0.0


class Newcomers:
    """Notices sensors that the calibration does not know: new ones, and replacements.

    A replacement is one that was gone for a while, and has come back with other noise.
    """

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._was_gone = np.zeros(channels, bool)
        self._flags: Flags = {}
        self._not_before_ns, self._wait_ns = 0, 60 * NS

    def note(self, flags: Flags) -> None:
        self._flags = flags
        self._was_gone |= channels_with(flags, [Flag.SILENT], self._channels)

    def waiting(self, time_ns: int) -> Mask | None:
        """Those that give data now, if there are any and it is time to try."""
        if not self._flags or time_ns < self._not_before_ns or self._flags.keys() & TAMPERING:
            return None
        unknown, changed, broken = (
            channels_with(self._flags, kinds, self._channels)
            for kinds in ([Flag.UNCALIBRATED], [Flag.LOUDER, Flag.QUIETER], _BROKEN)
        )
        found = (unknown | (changed & self._was_gone)) & ~broken
        return found if found.any() else None

    def failed(self, time_ns: int) -> None:
        """Each failure doubles the wait, since a fit is costly."""
        self._not_before_ns = time_ns + self._wait_ns
        self._wait_ns = min(2 * self._wait_ns, _MOST_WAIT_NS)
