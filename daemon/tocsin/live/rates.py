"""Noticing a sender that is faster or slower than its source's `rate_hz`.

Every band, window and time would then be wrong, although the samples look healthy.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from tocsin_detectors.arrays import Samples
from tocsin_drivers.block import Block, Layout

# A window is long enough that a packet more or less in it hardly matters.
_WINDOW_S, _WINDOW_ROWS = 4.0, 20
_WINDOWS = 3  # that must agree; after a stall of the network, one is slow and the next is fast
_TOLERANCE = 0.2


class RateCheck:
    """Measures the rate of rows by this machine's clock."""

    def __init__(self, layout: Layout, silence_s: float) -> None:
        self._stated, self._silence_s = layout.rate_hz, silence_s
        self._window_s = max(_WINDOW_S, _WINDOW_ROWS / layout.rate_hz)
        self._rates: deque[float] = deque(maxlen=_WINDOWS)
        self._began_s = self._heard_s = -np.inf
        self._last: Block | None = None
        self._rows = 0
        self.fault: str | None = None

    def add(self, blocks: Sequence[Block], counts: Mapping[str, int], now_s: float) -> None:
        """Take all the blocks that have arrived by `now_s`, and the source's counts so far."""
        if not blocks:
            return
        for block in blocks:
            last, self._last = self._last, block.rows(len(block.samples), len(block.samples))
            # Rows that were lost on the way were sent all the same.
            follows = last and last.origin_ns == block.origin_ns and last.end_row <= block.end_row
            self._rows += block.end_row - (last.end_row if last and follows else block.first_row)
        paused, self._heard_s = now_s - self._heard_s > 2 * self._silence_s, now_s
        if not paused and now_s - self._began_s < self._window_s:
            return
        if not paused:
            self._judge(self._rows / (now_s - self._began_s))
        self._began_s, self._rows = now_s, 0

    def _judge(self, rate_hz: float) -> None:
        self._rates.append(rate_hz)
        errors = np.array(self._rates) / self._stated - 1
        if (np.abs(errors) <= _TOLERANCE).all():
            self.fault = None
        elif len(errors) == _WINDOWS and max(errors.min(), -errors.max()) > _TOLERANCE:
            # The first figure stays, so that a measure which wavers does not flood the broker.
            measured = float(f"{np.median(self._rates):.2g}")
            self.fault = self.fault or (
                f"the sender's rate is about {measured:g} Hz, but rate_hz is {self._stated:g}"
            )


class ReadingRateCheck(RateCheck):
    """For a bus whose readings are put on a grid by their stamps, so that rows always keep time.

    A slow sender leaves holes in the grid, and a fast one has readings left over.
    """

    def __init__(self, layout: Layout, silence_s: float) -> None:
        super().__init__(layout, silence_s)
        self._window: list[Samples] = []
        self._left_over = 0

    def add(self, blocks: Sequence[Block], counts: Mapping[str, int], now_s: float) -> None:
        for block in blocks:
            self._rows += len(block.samples)
            self._window.append(block.samples)
        if self._rows < self._window_s * self._stated:
            return
        by_channel = np.isfinite(np.concatenate(self._window)).sum(axis=0)
        left_over = counts.get("surplus_frames", 0) + counts.get("late_frames", 0)
        if sending := np.count_nonzero(by_channel):
            # The best channel speaks for the bus. One that lags behind it is named as lossy.
            readings = by_channel.max() + (left_over - self._left_over) / sending
            self._judge(self._stated * readings / self._rows)
        self._rows, self._left_over, self._window = 0, left_over, []
