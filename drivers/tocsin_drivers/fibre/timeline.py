"""Joins arrays that carry only a time stamp, and no row number, into blocks of one stream."""

from collections import Counter
from typing import Any

from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block
from tocsin_drivers.rejects import Reject

# A stamp may be off by this much and still follow on. More would hide short losses, and less would
# turn jitter into gaps.
_JITTER_S = 0.002
# When counting rows gives a time this far from the stamps, a new stream starts. That interrupts the
# detectors, but keeps the times of alarms true.
_MOST_DRIFT_NS = NS // 2


def jitter_rows(rows: int, rate_hz: float) -> float:
    """Return by how many rows the stamp of an array of `rows` rows may be off.

    Half a row is always allowed, for rounding. Beyond that the limit is at most a quarter of the
    array, so that a lost array is never taken for jitter.
    """
    return max(0.5, min(rows / 4, _JITTER_S * rate_hz))


class Timeline:
    """Numbers the rows of successive arrays by their stamps, allowing for jitter."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._last: tuple[int, Block] | None = None

    def place(self, stamp_ns: int, samples: NDArray[Any]) -> Block:
        """Return the array as a block: straight after the last, after a gap, or in a new stream."""
        block = Block(stamp_ns, 0, self._rate_hz, samples)
        if self._last is not None:
            last_ns, last = self._last
            rows = len(last.samples)
            skipped = (stamp_ns - last_ns) * self._rate_hz / NS - rows
            if abs(skipped) <= jitter_rows(rows, self._rate_hz):
                skipped = 0
            following = Block(last.origin_ns, last.end_row + round(skipped), self._rate_hz, samples)
            if skipped >= 0 and abs(following.start_ns - stamp_ns) < _MOST_DRIFT_NS:
                block = following
        self._last = (stamp_ns, block)
        return block


class LiveTimeline:
    """A `Timeline` for a live stream, in which one wrong stamp must not cause a restart.

    An array whose stamp does not follow on is held until the next one comes. If that confirms the
    jump, both are used. Otherwise the held array is dropped and counted.
    """

    def __init__(self, rate_hz: float, counts: Counter[str]) -> None:
        self._timeline = Timeline(rate_hz)
        self._rate_hz, self._counts = rate_hz, counts
        self._due_ns: int | None = None  # the stamp that the next array should have
        self._suspect: Block | None = None  # the array that waits for confirmation

    def place(self, stamp_ns: int, samples: NDArray[Any]) -> list[Block]:
        array, believed = Block(stamp_ns, 0, self._rate_hz, samples), []
        if (suspect := self._suspect) is not None:
            assert self._due_ns is not None
            length_ns = suspect.end_ns - suspect.start_ns
            off_ns = abs(stamp_ns - suspect.end_ns)
            # If the suspect's stamp was wrong, this array resumes the old stream. It lies one array
            # later if the suspect was a part of that stream, and is due now if it was an extra.
            resumed_ns = min(abs(stamp_ns - self._due_ns - ns) for ns in (0, length_ns))
            # A confirmation may be off by a second or four arrays, since more may have been lost.
            if off_ns < resumed_ns and off_ns <= max(NS, 4 * length_ns):
                believed.append(suspect)
                self._due_ns = suspect.end_ns
            else:
                self._counts[Reject.WILD_STAMPS] += 1
            self._suspect = None
        off_rows = 0 if self._due_ns is None else abs(stamp_ns - self._due_ns) * self._rate_hz / NS
        if off_rows <= jitter_rows(len(samples), self._rate_hz):
            believed.append(array)
            self._due_ns = array.end_ns
        else:
            self._suspect = array
        return [self._timeline.place(each.start_ns, each.samples) for each in believed]

    def accept_next(self) -> None:
        """Believe the next stamp, because the stream was interrupted for a known reason."""
        self._due_ns = self._suspect = None
