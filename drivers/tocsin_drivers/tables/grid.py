"""Readings that come at any times, to rows that come at even ones."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block
from tocsin_drivers.tables.options import Combine

Times = NDArray[np.int64]
Values = NDArray[np.float64]

_PIECE_VALUES = 2**18
_MOST_WAITING_VALUES = 2**23
_AFRESH_ROWS = 1000  # after so long a gap, rows fall where the next reading does


class Grid:
    """A row takes the readings nearest to it, or else the last one, until that is stale.

    By default a reading is stale within one period, so only jitter is covered and no loss is.
    """

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        counts: Counter[str],
        stale_s: float | None = None,
        combine: Combine = "mean",
    ) -> None:
        self._channels, self._rate_hz, self._counts, self._combine = (
            channels,
            rate_hz,
            counts,
            combine,
        )
        self.period_ns = NS / rate_hz
        self._stale_ns = 0.95 * self.period_ns if stale_s is None else stale_s * NS
        self._origin_ns: int | None = None
        self._next_row = 0
        self._times: list[Times] = []
        self._values: list[Values] = []
        self._waiting = 0
        self._last = np.full(channels, np.nan)
        self._last_ns = np.zeros(channels, np.int64)

    def add(self, times: Times, values: Values) -> None:
        """`values` is `[reading, channel]`, with NaN for the channels that one does not have."""
        if self._origin_ns is not None and (late := self._rows(times) < self._next_row).any():
            self._counts["late_readings"] += int(late.sum())
            times, values = times[~late], values[~late]
        if self._waiting > _MOST_WAITING_VALUES:
            self._counts["overrun_samples"] += int(np.count_nonzero(~np.isnan(values)))
        elif len(times):
            self._times.append(times)
            self._values.append(values)
            self._waiting += values.size + 32

    def release(self, until_ns: int | None = None) -> Iterator[Block]:
        """The rows that no reading from `until_ns` on can fall in, or else all that have one."""
        if (
            self._origin_ns is not None
            and until_ns is not None
            and self._row(until_ns) <= self._next_row
        ):
            return
        times = np.concatenate([np.zeros(0, np.int64), *self._times])
        order = np.argsort(times, kind="stable")
        times, values = (
            times[order],
            np.vstack([np.zeros((0, self._channels)), *self._values])[order],
        )
        self._times, self._values, self._waiting = [], [], 0
        if until_ns is None:
            if not len(times):
                return
            until_ns = int(times[-1]) + math.ceil(self.period_ns)
        while (end := self._next_piece(times, until_ns)) is not None:
            taken = int(self._rows(times).searchsorted(end))
            yield self._fill(times[:taken], values[:taken], end)
            times, values = times[taken:], values[taken:]
        self.add(times, values)

    def skip_to(self, time_ns: int) -> None:
        if self._origin_ns is not None:
            self._next_row = max(self._next_row, self._row(time_ns))
            waiting, self._times, self._values, self._waiting = (
                zip(self._times, self._values, strict=True),
                [],
                [],
                0,
            )
            for times, values in waiting:
                self.add(times, values)

    def _rows(self, times: Times) -> Times:
        assert self._origin_ns is not None
        return np.floor((times - self._origin_ns) / self.period_ns + 0.5).astype(np.int64)

    def _row(self, time_ns: float) -> int:
        return int(self._rows(np.array([int(time_ns)]))[0])

    def _next_piece(self, times: Times, until_ns: int) -> int | None:
        """Skip the rows that would be empty. Returns where the next piece ends, if there is one."""
        reach = math.ceil(self._stale_ns / self.period_ns) + 1
        started = self._origin_ns is not None and self._last_ns.any()
        if not started or self._row(self._last_ns.max()) + reach <= self._next_row:
            if not len(times):
                return None
            if self._origin_ns is None or self._row(times[0]) - self._next_row > _AFRESH_ROWS:
                self._origin_ns, self._next_row = int(times[0]), 0
            self._next_row = min(self._row(times[0]), max(self._next_row, self._row(until_ns)))
        rows = np.concatenate([[self._next_row], self._rows(times)])
        breaks = np.flatnonzero(np.diff(rows) > reach + _AFRESH_ROWS)
        end = min(
            int(rows[breaks[0] if len(breaks) else -1]) + reach,
            self._next_row + max(1, _PIECE_VALUES // self._channels),
            self._row(until_ns),
        )
        return end if end > self._next_row else None

    def _fill(self, times: Times, values: Values, end: int) -> Block:
        assert self._origin_ns is not None
        first, self._next_row = self._next_row, end
        reading, channel = np.nonzero(~np.isnan(values))
        cell = (self._rows(times)[reading] - first, channel)
        shape, given = (end - first, self._channels), values[reading, channel]
        newest = np.full(shape, -1)
        np.maximum.at(newest, cell, reading)
        latest = np.maximum.accumulate(newest)
        columns = np.arange(self._channels)
        held = np.vstack([values, self._last])[latest, columns]
        held_ns = np.where(latest < 0, self._last_ns, np.append(times, 0)[latest])
        self._last, self._last_ns = (
            held[-1],
            np.where(np.isnan(held[-1]), 0, np.maximum(held_ns[-1], 1)),
        )
        age_ns = np.arange(first, end)[:, None] * self.period_ns - (held_ns - self._origin_ns)
        rows = np.where((newest >= 0) | (age_ns <= self._stale_ns), held, np.nan)
        if self._combine == "sum":  # a count is not counted again
            rows[~np.isnan(rows)] = 0
        if self._combine != "last":
            total, count = (
                np.full(shape, -np.inf if self._combine == "max" else 0.0),
                np.zeros(shape),
            )
            with np.errstate(all="ignore"):
                (np.maximum if self._combine == "max" else np.add).at(total, cell, given)
                np.add.at(count, cell, 1)
                rows = np.where(count > 0, total / (count if self._combine == "mean" else 1), rows)
        return Block(self._origin_ns, first, self._rate_hz, rows)


def usual_rate_hz(times: Times) -> float | None:
    """The roundest rate or period that the commonest step between the times allows."""
    steps = np.diff(np.unique(times)).astype(float) / NS
    if not len(steps):
        return None
    middle = float(np.quantile(steps, 0.5, method="lower"))
    steps = steps[(steps > middle / 2) & (steps < 1.6 * middle)]
    period = float(steps.mean())
    slack = max(2e-5, 3 * float(steps.std()) / period / math.sqrt(len(steps)))
    candidates = (
        rate
        for digits in range(10)
        for rate in (1 / float(f"{period:.{digits}e}"), float(f"{1 / period:.{digits}e}"))
    )
    return next(rate for rate in candidates if abs(rate * period - 1) <= slack)
