"""Which channels of a slow series cannot be trusted, judged against what is normal for each."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.base import FAULT_S, Floats, Mask, Samples

_LEAST_MISSING, _LEAST_REST = 5, 80  # samples
_REST_MARGIN = 5  # times the longest in the calibration


def run_lengths(holds: Mask, before: NDArray[np.int64]) -> NDArray[np.int64]:
    """For how many rows something has held, in each row and column."""
    row = np.arange(1, len(holds) + 1)[:, None]
    return np.asarray(row - np.maximum.accumulate(np.where(holds, -before, row), axis=0))


def _carried(rows: Floats, last: Floats) -> Floats:
    """`last` and then the rows, each missing value replaced by the one before."""
    stacked = np.vstack([last, rows])
    source = np.where(np.isnan(stacked), 0, np.arange(len(stacked))[:, None])
    return np.take_along_axis(stacked, np.maximum.accumulate(source, axis=0), axis=0)


def longest_rests(rows: Floats) -> NDArray[np.int64]:
    values = _carried(rows, np.full(rows.shape[1], np.nan))
    return np.asarray(
        run_lengths(values[1:] == values[:-1], np.zeros(rows.shape[1], int)).max(axis=0)
    )


class Faults:
    def __init__(
        self, channels: int, rate_hz: float, rails: Sequence[tuple[float, float]] | None
    ) -> None:
        self.patience = max(_LEAST_MISSING, math.ceil(FAULT_S * rate_hz))
        self._low, self._high = np.array(rails or [(-np.inf, np.inf)] * channels, float).T
        self._longest_rest = np.full(channels, np.inf)
        self._last = np.full(channels, np.nan)
        self._missing, self._resting = np.zeros((2, channels), np.int64)

    def expect_rests(self, rests: NDArray[np.int64], seen: NDArray[np.int64]) -> None:
        """A channel that hardly moved in the calibration is never taken for stuck."""
        longest = np.maximum(max(_LEAST_REST, self.patience), _REST_MARGIN * rests)
        self._longest_rest = np.where(rests < seen / 2, longest, np.inf)

    def screen(self, samples: Samples) -> tuple[Floats, dict[str, Mask]]:
        """The samples with NaN for the unusable ones, and each fault as `[row, channel]`."""
        rows = np.where(np.abs(samples, dtype=np.float64) < 1e100, samples, np.float64("nan"))
        values = _carried(rows, self._last)
        missing = run_lengths(np.isnan(rows), self._missing)
        resting = run_lengths(values[1:] == values[:-1], self._resting)
        self._last, self._missing, self._resting = values[-1], missing[-1], resting[-1]
        silent = missing >= self.patience
        stuck = (resting >= self._longest_rest) & ~silent
        railed = stuck & ((values[1:] <= self._low) | (values[1:] >= self._high))
        rows[stuck] = np.nan
        return rows, {"silent": silent, "stuck": stuck & ~railed, "railed": railed}
