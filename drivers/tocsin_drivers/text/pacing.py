"""Gives each line a row, although lines carry no time and arrive in bursts.

Each line is the next row. A line can arrive late but never early, so the least delay in a window
shows how far the board's pace has strayed from the stated rate. A row is then doubled or dropped.
"""

import math
from collections import Counter

import numpy as np

from tocsin_drivers.block import NS, Block
from tocsin_drivers.logs import log
from tocsin_drivers.tables.grid import Values

# Each limit is a time with a floor in rows, since a slow sender's period is longer than the time.
_WINDOW_S, _WINDOW_ROWS = 0.5, 8  # long enough to hold a line that was not delayed
_SLACK_S, _SLACK_ROWS = 0.1, 0.75  # a steady delay below this is left alone
_PAUSE_S, _PAUSE_ROWS = 1.0, 1.75  # a longer pause is a gap, and not a hold-up on the way
_CHECK_S, _CHECK_ROWS = 10.0, 20  # the rate is measured over this long, which outlasts any burst
# Rows are doubled or dropped at least this far apart. That keeps up with a loop that calls delay(),
# and so runs some per cent slow, but no run of samples is ever lost.
_SLIP_ROWS = 5
_WRONG_RATE = 1.2  # a pace that is off by this factor is a wrong rate_hz, and no drift


class LinePacer:
    """Turns lines into blocks at `rate_hz`, keeping their times near the clock's."""

    def __init__(self, rate_hz: float, counts: Counter[str]) -> None:
        self._rate_hz, self._counts = rate_hz, counts
        self._window = max(_WINDOW_S * rate_hz, _WINDOW_ROWS)
        self._slack = max(_SLACK_S * rate_hz, _SLACK_ROWS)
        self._pause = max(_PAUSE_S * rate_hz, _PAUSE_ROWS)
        self._check = max(_CHECK_S * rate_hz, _CHECK_ROWS)
        self._warned = False
        self.problem: str | None = None  # in words, while lines come too fast to be used
        self._origin_ns: int | None = None
        # A position is a time of arrival, counted in rows from the origin.
        self._position = self._window_end = self._checked_at = 0.0
        self._least_delay = math.inf
        self._row = self._lines = self._owed = self._since_slip = 0

    def place(self, values: Values, now_ns: int) -> list[Block]:
        """Return the blocks for lines that have just come together, as `[line, channel]`."""
        count = len(values)
        if self._origin_ns is None or self._position_of(now_ns) < self._position - self._pause:
            self._start(now_ns, count)  # the first lines, or this machine's clock has gone back
        position = self._position_of(now_ns)
        if position - self._position > self._pause + count - 1:
            self._row = max(self._row, round(position) - count + 1)
            self._checked_at, self._lines = position, -count
            self._begin_window(position)
        self._position, self._lines = position, self._lines + count
        if position - self._checked_at >= self._check:
            self._check_rate(now_ns, count)
        if self.problem:
            return []
        values = self._slipped(values)
        assert self._origin_ns is not None
        block = Block(self._origin_ns, self._row, self._rate_hz, values)
        self._row += len(values)
        self._least_delay = min(self._least_delay, self._position - (self._row - 1))
        if self._position >= self._window_end:
            self._correct()
        return [block] if len(values) else []

    def _position_of(self, now_ns: int) -> float:
        return (now_ns - (self._origin_ns or 0)) * self._rate_hz / NS

    def _start(self, now_ns: int, count: int) -> None:
        self._origin_ns = now_ns - round((count - 1) * NS / self._rate_hz)
        self._position = self._checked_at = count - 1
        self._row, self._lines = 0, -count
        self._begin_window(self._position)

    def _begin_window(self, position: float) -> None:
        self._window_end, self._least_delay, self._owed = position + self._window, math.inf, 0

    def _correct(self) -> None:
        """Plan the slips that undo the last window's delay, or skip rows if lines were lost."""
        delay = self._least_delay
        self._begin_window(self._position)
        if delay > self._slack + self._window / _SLIP_ROWS + 1:
            self._row += round(delay)
        elif abs(delay) > self._slack:
            self._owed = round(math.copysign(math.ceil(abs(delay) - self._slack), delay))

    def _slipped(self, values: Values) -> Values:
        """Double or drop the rows that are owed, well apart, so that no event is lost whole."""
        if not self._owed:
            self._since_slip += len(values)
            return values
        copies = np.ones(len(values), np.intp)
        for index in range(len(values)):
            self._since_slip += 1
            if self._owed and self._since_slip >= _SLIP_ROWS:
                slip = 1 if self._owed > 0 else -1
                copies[index] += slip
                self._owed, self._since_slip = self._owed - slip, 0
                self._counts["clock_slips"] += 1
        return np.repeat(values, copies, axis=0)

    def _check_rate(self, now_ns: int, count: int) -> None:
        ratio = self._lines / (self._position - self._checked_at)
        self._checked_at, self._lines = self._position, 0
        found = f"lines come at {ratio * self._rate_hz:.3g} Hz, but rate_hz is {self._rate_hz:g}"
        if ratio > _WRONG_RATE:
            # Counting them as rows would put alarms ever further into the future.
            self.problem = self.problem or f'{found}; mend that, or set combine = "mean"'
        elif self.problem:
            self.problem = None
            self._start(now_ns, count)
        elif ratio < 1 / _WRONG_RATE and not self._warned:
            self._warned = True
            log.warning(f"{found}, so rows are missing; mend that, or set stale to hold each line")
