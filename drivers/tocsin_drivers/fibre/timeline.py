"""Arrays that carry only a time stamp, to blocks of one stream."""

from typing import Any

from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block

_JITTER_S = 0.002
_MOST_DRIFT_NS = NS // 2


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
            if abs(skipped) <= max(0.5, min(rows / 4, _JITTER_S * self._rate_hz)):
                skipped = 0
            following = Block(last.origin_ns, last.end_row + round(skipped), self._rate_hz, samples)
            if skipped >= 0 and abs(following.start_ns - stamp_ns) < _MOST_DRIFT_NS:
                block = following
        self._last = (stamp_ns, block)
        return block
