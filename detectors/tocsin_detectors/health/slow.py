"""The screen for slow sensors, which may rest. Each is judged against what is normal for it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tocsin_detectors.arrays import (
    Arrays,
    Floats,
    Indices,
    Mask,
    Samples,
    carried,
    changed_rows,
    readable,
    run_lengths,
)
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import FAULT_S, Flag, Masks, raised
from tocsin_detectors.health.screen import FaultChange, Screened

_LEAST_MISSING = 5  # samples, so that a slow sensor is not silent for one lost message
_LEAST_REST = 80  # samples, as the fast screen takes at the least
_REST_MARGIN = 5  # times the longest rest in the calibration, which saw only a few long ones
_FLAGS = (Flag.SILENT, Flag.STUCK, Flag.RAILED)


def silent_after(rate_hz: float) -> int:
    """The missing samples in a row that make a channel silent."""
    return max(_LEAST_MISSING, math.ceil(FAULT_S * rate_hz))


def longest_rests(rows: Floats) -> Indices:
    """For each channel, the most times in a row that a reading repeated the one before."""
    values = carried(rows, np.full(rows.shape[1], np.nan))
    return np.asarray(
        run_lengths(values[1:] == values[:-1], np.zeros(rows.shape[1], int)).max(axis=0)
    )


def never_changed(calibration: Arrays) -> Mask:
    """The channels that gave readings in a calibration, and always the same one."""
    return np.asarray((calibration["seen"] > 0) & (calibration["rests"] >= calibration["seen"] - 1))


class SlowScreen:
    """Counts missing and repeated readings, and reports faults at the rows where decisions fall.

    Columns after the `channels`, such as the time of day, pass through. If channels `can_rest`,
    as a count of nobody does, none is ever stuck.
    """

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        rails: Sequence[tuple[float, float]] | None,
        step: int,
        can_rest: bool,
    ) -> None:
        self._channels, self._step, self._can_rest = channels, step, can_rest
        self._silent_after = silent_after(rate_hz)
        self._low, self._high = np.array(rails or [(-np.inf, np.inf)] * channels, float).T
        self._longest_rest = np.full(channels, np.inf)
        self._last = np.full(channels, np.nan)
        self._missing, self._resting = np.zeros((2, channels), np.int64)
        self._reported = np.zeros((len(_FLAGS), channels), bool)
        self._faults: Masks = {}
        self._since_gap = 0

    def expect(self, calibration: Calibration) -> None:
        """A channel that rested mostly or always, such as a valve's state, is never stuck."""
        if self._can_rest:
            return
        rests, seen = calibration.arrays["rests"], calibration.arrays["seen"]
        least = max(_LEAST_REST, self._silent_after)
        self._longest_rest = np.where(
            rests < seen / 2, np.maximum(least, _REST_MARGIN * rests), np.inf
        )

    def gap(self) -> None:
        self._since_gap = 0

    def push(self, samples: Samples) -> Iterator[Screened | FaultChange]:
        if not len(samples):
            return
        readings, faults = self._examine(readable(samples[:, : self._channels]))
        values = np.hstack([readings, samples[:, self._channels :]])
        first_due, start = (-1 - self._since_gap) % self._step, 0
        self._since_gap += len(values)
        for index in changed_rows(faults[first_due :: self._step], self._reported):
            row = first_due + index * self._step
            if start < row:
                yield Screened(values[start:row], np.arange(start, row), self._faults)
            self._reported, start = faults[row].copy(), row
            self._faults = raised(dict(zip(_FLAGS, self._reported, strict=True)))
            yield FaultChange(row, self._faults)
        yield Screened(values[start:], np.arange(start, len(values)), self._faults)

    def _examine(self, readings: Floats) -> tuple[Floats, Mask]:
        """The readings without those of stuck channels, and `[row, flag, channel]`."""
        values = carried(readings, self._last)
        missing = run_lengths(np.isnan(readings), self._missing)
        resting = run_lengths((values[1:] == values[:-1]) & (not self._can_rest), self._resting)
        self._last, self._missing, self._resting = values[-1], missing[-1], resting[-1]
        silent = missing >= self._silent_after
        stuck = (resting >= self._longest_rest) & ~silent
        railed = stuck & ((values[1:] <= self._low) | (values[1:] >= self._high))
        readings[stuck] = np.nan
        return readings, np.array([silent, stuck, railed]).swapaxes(0, 1)
