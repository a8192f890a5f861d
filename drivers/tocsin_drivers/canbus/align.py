"""Readings from modules with their own clocks, to rows of one grid."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus import clocks
from tocsin_drivers.canbus.decode import READING

WAIT_S = 0.08
WINDOW_S = 0.5
GAP_S = 1.0
_MAX_BATCH = 2**16
_MOST_VALUES = 2**19


class Aligner:
    """Gives the same rows however the readings are batched.

    A row leaves when it is full, or when a reading `WAIT_S` newer has come. A jump in the stamps
    starts a new stream, but only once some module has sent twice after it. One wild stamp
    therefore moves nothing, and a module that falls silent cannot hold the others up.
    """

    def __init__(
        self, moduli: Sequence[int], rate_hz: float, counts: Counter[str], *, bulk: bool = False
    ) -> None:
        self._moduli = moduli
        self._rate_hz = rate_hz
        self._counts = counts
        self._bulk = bulk
        self._place: Callable[..., int] = clocks.compiled_place() if bulk else clocks.place
        self._limits = clocks.RowLimits(
            wait=max(2, round(WAIT_S * rate_hz)),
            window=max(8, round(WINDOW_S * rate_hz)),
            gap=max(5, round(GAP_S * rate_hz)),
        )
        self._gap_ns = round(self._limits.gap * NS / rate_hz)
        self._suspect = np.empty(0, READING)
        self._last_ns: int | None = None
        self._start(0)

    @property
    def next_row(self) -> int:
        return self._first_row

    @property
    def waiting(self) -> int:
        """Readings in the newest rows, if those are only waiting for the rest of their frames."""
        rows = self._grid[: self._newest_row + 1 - self._first_row]
        return int(np.isfinite(rows).sum()) if len(rows) < 3 else 0

    def portions(self, readings: NDArray[np.void]) -> list[NDArray[np.void]]:
        """Parts to push one at a time, since sparse readings make far more rows than they fill."""
        stamps = readings["stamp_ns"]
        span_ns = _MOST_VALUES / len(self._moduli) / self._rate_hz * NS
        if not len(stamps) or stamps.max() - stamps.min() < span_ns:
            return [readings]
        part = np.cumsum(np.diff(stamps).clip(0, self._gap_ns)) // span_ns
        return np.split(readings, np.flatnonzero(np.diff(part)) + 1)

    def push(self, readings: NDArray[np.void]) -> list[Block]:
        if len(self._suspect):
            readings = np.concatenate([self._suspect, readings])
            self._suspect = readings[:0]
        blocks: list[Block] = []
        if not len(readings):
            return blocks
        stamps = readings["stamp_ns"]
        jumps = np.flatnonzero(np.abs(stamps[1:] - stamps[:-1]) > self._gap_ns) + 1
        for start, stop in zip([0, *jumps], [*jumps, len(readings)], strict=True):
            run, first_ns = readings[start:stop], int(stamps[start])
            if self._last_ns is None or abs(first_ns - self._last_ns) > self._gap_ns:
                if np.bincount(run["channel"]).max() < 2:
                    if stop == len(readings):
                        self._suspect = run
                    else:
                        self._counts["wild_stamps"] += len(run)
                    continue
                blocks += self.flush()
                self._start(first_ns)
            for first in range(0, len(run), _MAX_BATCH):
                blocks += self._add(run[first : first + _MAX_BATCH])
            self._last_ns = int(stamps[stop - 1])
        return blocks

    def flush(self) -> list[Block]:
        return self._release(self._newest_row + 1 - self._first_row)

    def finish(self) -> list[Block]:
        """At the end of a recording, where nothing more can confirm a jump."""
        if len(self._suspect):
            self._counts["wild_stamps"] += len(self._suspect)
        return self.flush()

    def _start(self, origin_ns: int) -> None:
        self._origin_ns = origin_ns
        states = np.zeros(len(self._moduli), clocks.CLOCK)
        states["modulus"] = self._moduli
        fields = clocks.CLOCK.names or ()
        as_dicts = [dict(zip(fields, state, strict=True)) for state in states.tolist()]
        self._clocks = states if self._bulk else as_dicts
        self._grid = np.empty((0, len(self._moduli)))
        self._first_row = 0
        self._newest_row = -1

    def _add(self, readings: NDArray[np.void]) -> list[Block]:
        positions = (readings["stamp_ns"] - self._origin_ns) * (self._rate_hz / NS)
        needed = math.ceil(positions.max()) + self._limits.gap + 1 - self._first_row
        if needed > len(self._grid):
            more = np.full((needed - len(self._grid) + 256, len(self._moduli)), np.nan)
            self._grid = np.concatenate([self._grid, more])
        counts = np.zeros(len(clocks.COUNT_NAMES), np.int64)
        columns = (positions, readings["channel"], readings["counter"], readings["value"])
        self._newest_row = int(
            self._place(
                *(columns if self._bulk else [column.tolist() for column in columns]),
                self._clocks,
                self._grid,
                self._first_row,
                self._newest_row,
                self._limits,
                counts,
            )
        )
        for name, count in zip(clocks.COUNT_NAMES, counts.tolist(), strict=True):
            if count:
                self._counts[name] += count
        rows = self._newest_row + 1 - self._first_row
        ready = max(0, rows - self._limits.wait)
        holes = np.isnan(self._grid[ready:rows]).nonzero()[0]
        return self._release(ready + int(holes[0]) if len(holes) else rows)

    def _release(self, rows: int) -> list[Block]:
        if rows <= 0:
            return []
        block = Block(self._origin_ns, self._first_row, self._rate_hz, self._grid[:rows])
        self._grid = self._grid[rows:]
        self._first_row += rows
        return [block]
