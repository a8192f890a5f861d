"""Lines up the readings of modules that each have their own clock, in the rows of one grid.

Without a counter, a repeated or late frame can put a module one sample out for up to a second.
Frames must come at their true rate or carry their true stamps, since faster ones are dropped.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus import clocks
from tocsin_drivers.canbus.decode import READING
from tocsin_drivers.rejects import Reject

# How long a row waits for a missing frame. A longer wait would save more late frames, but every
# decision comes this much later while a module is absent.
WAIT_S = 0.08
# How often a module's clock is corrected. A longer window is more likely to hold a frame that was
# not delayed, but follows drift more slowly.
WINDOW_S = 0.5
# A larger jump in the stamps starts a new stream. A smaller one is filled with missing samples.
GAP_S = 1.0
_MAX_BATCH = 2**16  # readings placed at once, which bounds how far the grid grows in one step
_MOST_VALUES = 2**19  # roughly the most cells of the grid that one of the `portions` may span


class Aligner:
    """Turns readings into blocks, and gives the same rows however the readings are batched.

    A row leaves when it is full, or when a reading `WAIT_S` newer has come. A jump in the stamps
    starts a new stream, but only once some module has sent twice after it. One wild stamp therefore
    moves nothing, and a module that falls silent cannot hold the others up.

    `moduli` gives the number of values that each channel's counter runs through, or 0 if it has
    none. `bulk` selects the compiled loop, which suits recordings.
    """

    def __init__(
        self, moduli: Sequence[int], rate_hz: float, counts: Counter[str], *, bulk: bool = False
    ) -> None:
        self._moduli = moduli
        self._rate_hz = rate_hz
        self._counts = counts
        self._bulk = bulk
        self._place: Callable[..., int] = clocks.compiled_place() if bulk else clocks.place
        # The floors keep each limit at a few rows on a slow bus, where its time is under one row.
        self._limits = clocks.RowLimits(
            wait=max(2, round(WAIT_S * rate_hz)),
            window=max(8, round(WINDOW_S * rate_hz)),
            gap=max(5, round(GAP_S * rate_hz)),
        )
        self._gap_ns = round(self._limits.gap * NS / rate_hz)
        self._suspect = np.empty(0, READING)  # readings after a jump that is not yet confirmed
        self._last_ns: int | None = None
        self._start(0)

    @property
    def next_row(self) -> int:
        return self._first_row

    @property
    def waiting(self) -> int:
        """How many readings are in rows that have not left, and so need not be waited for.

        It is 0 when three rows or more are held, since that shows a missing frame and not merely a
        row that is still arriving.
        """
        held = self._newest_row + 1 - self._first_row
        return int(np.isfinite(self._grid[:held]).sum()) if 0 < held < 3 else 0

    def feed(self, readings: NDArray[np.void]) -> Iterator[Block]:
        """Do as `push` does, but in portions, for a batch that may span a long time."""
        for part in self.portions(readings):
            yield from self.push(part)

    def portions(self, readings: NDArray[np.void]) -> list[NDArray[np.void]]:
        """Split readings into parts to push one at a time.

        Sparse readings span far more rows than they fill, so pushing them all at once could take
        too much memory.
        """
        stamps = readings["stamp_ns"]
        span_ns = _MOST_VALUES / len(self._moduli) / self._rate_hz * NS
        if len(stamps) * self._gap_ns < span_ns or stamps.max() - stamps.min() < span_ns:
            return [readings]
        part = np.cumsum(np.diff(stamps).clip(0, self._gap_ns)) // span_ns
        return np.split(readings, np.flatnonzero(np.diff(part)) + 1)

    def push(self, readings: NDArray[np.void]) -> list[Block]:
        """Place readings on the grid, and return the rows that are ready to leave."""
        if len(self._suspect):
            readings = np.concatenate([self._suspect, readings])
            self._suspect = readings[:0]
        blocks: list[Block] = []
        if not len(readings):
            return blocks
        stamps = readings["stamp_ns"]
        jumps = [i + 1 for i in (abs(stamps[1:] - stamps[:-1]) > self._gap_ns).nonzero()[0]]
        for start, stop in zip([0, *jumps], [*jumps, len(readings)], strict=True):
            run, first_ns = readings[start:stop], int(stamps[start])
            if self._last_ns is None or abs(first_ns - self._last_ns) > self._gap_ns:
                # No module has sent twice since the jump. The next batch may still confirm it,
                # unless the stamps have already jumped again.
                if np.bincount(run["channel"]).max() < 2:
                    if stop == len(readings):
                        self._suspect = run
                    else:
                        self._counts[Reject.WILD_STAMPS] += len(run)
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
        """Flush at the end of a recording, where an unconfirmed jump counts as wild stamps."""
        if len(self._suspect):
            self._counts[Reject.WILD_STAMPS] += len(self._suspect)
        return self.flush()

    def _start(self, origin_ns: int) -> None:
        """Begin a new stream, whose row 0 is at `origin_ns`."""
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
        """Place readings that have no jump among them, and release the rows that are ready."""
        positions = (readings["stamp_ns"] - self._origin_ns) * (self._rate_hz / NS)
        needed = math.ceil(positions[positions.argmax()]) + self._limits.gap + 1 - self._first_row
        if needed > len(self._grid):
            # The 256 spare rows save copying the grid for every small batch.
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
