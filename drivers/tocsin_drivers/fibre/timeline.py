"""Arrays that carry only a time stamp, to blocks of one stream."""

from collections import Counter
from typing import Any

from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block

_JITTER_S = 0.002
_MOST_DRIFT_NS = NS // 2


def _jitter_rows(rows: int, rate_hz: float) -> float:
    return max(0.5, min(rows / 4, _JITTER_S * rate_hz))


class Timeline:
    """An array follows on from the last if its stamp says so, give or take the stamp's jitter."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._last: tuple[int, Block] | None = None

    def place(self, stamp_ns: int, samples: NDArray[Any]) -> Block:
        block = Block(stamp_ns, 0, self._rate_hz, samples)
        if self._last is not None:
            last_ns, last = self._last
            rows = len(last.samples)
            skipped = (stamp_ns - last_ns) * self._rate_hz / NS - rows
            if abs(skipped) <= _jitter_rows(rows, self._rate_hz):
                skipped = 0
            following = Block(last.origin_ns, last.end_row + round(skipped), self._rate_hz, samples)
            if skipped >= 0 and abs(following.start_ns - stamp_ns) < _MOST_DRIFT_NS:
                block = following
        self._last = (stamp_ns, block)
        return block


class LiveTimeline:
    """For a live stream: an array that does not follow on waits for the next to bear it out."""

    def __init__(self, rate_hz: float, counts: Counter[str]) -> None:
        self._timeline = Timeline(rate_hz)
        self._rate_hz, self._counts = rate_hz, counts
        self._due_ns: int | None = None
        self._suspect: Block | None = None

    def place(self, stamp_ns: int, samples: NDArray[Any]) -> list[Block]:
        array, believed = Block(stamp_ns, 0, self._rate_hz, samples), []
        if (suspect := self._suspect) is not None:
            assert self._due_ns is not None
            length_ns = suspect.end_ns - suspect.start_ns
            off_ns = abs(stamp_ns - suspect.end_ns)
            # If its stamp is wild, it either came in another array's place or came as well.
            resumed_ns = min(abs(stamp_ns - self._due_ns - ns) for ns in (0, length_ns))
            if off_ns < resumed_ns and off_ns <= max(NS, 4 * length_ns):
                believed.append(suspect)
                self._due_ns = suspect.end_ns
            else:
                self._counts["wild_stamps"] += 1
            self._suspect = None
        off_rows = 0 if self._due_ns is None else abs(stamp_ns - self._due_ns) * self._rate_hz / NS
        if off_rows <= _jitter_rows(len(samples), self._rate_hz):
            believed.append(array)
            self._due_ns = array.end_ns
        else:
            self._suspect = array
        return [self._timeline.place(each.start_ns, each.samples) for each in believed]

    def accept_next(self) -> None:
        """The stream has been interrupted for a known reason."""
        self._due_ns = self._suspect = None
