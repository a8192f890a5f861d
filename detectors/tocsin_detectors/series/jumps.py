"""The slower detectors' test signal, a jump in one channel, and a plain measure of it."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, windows_of

HELD = 3  # readings for which a jump must last, so that a glitch is none
# The rows that show a jump: those, and the five before them, from whose median it is measured.
SPAN = HELD + 5
SIGNAL = f"a jump in one channel, held for {HELD} readings"
_STRETCH = 2 * SPAN  # rows, within which two jumps would be one alarm
_MOST_VALUES = 2**19  # that are measured while it learns, which bounds the time and memory
_RANKS = 32  # how many of a channel's largest jumps are kept, at ever wider intervals of rank
# Jumps of over this many times the largest that was learnt are taken never to come by chance.
_REACH = 2.0
# Fewer rows show too little of a range, which is then widened by the square root of the shortfall.
_ENOUGH_ROWS = 400
_LEAST_STEPS = 3  # the range of a coarse sensor is taken to be this many of its steps at least


def departures(rows: Floats) -> Floats:
    """`[row, channel, reading]`: the last `HELD` readings, less the median of those before them.

    There is a result for each row but the first `SPAN - 1`.
    """
    windows = windows_of(rows, SPAN)
    before = np.sort(windows[..., :-HELD], axis=-1)  # the missing come last
    known = np.count_nonzero(~np.isnan(before), axis=-1, keepdims=True)
    median = np.take_along_axis(before, np.maximum(known - 1, 0) // 2, axis=-1)
    return np.asarray(windows[..., -HELD:] - np.where(known > 1, median, np.nan))


def held(apart: Floats) -> Floats:
    """How far all of the `departures` went the same way, or 0. One of them may be missing."""
    size = np.maximum(np.fmin.reduce(apart, axis=-1), -np.fmax.reduce(apart, axis=-1))
    return np.where(np.count_nonzero(np.isnan(apart), axis=-1) > 1, 0, np.maximum(size, 0))


class JumpLearner:
    """Learns each channel's range, and how far its background jumps by itself."""

    def __init__(self, channels: int, *, counts: bool) -> None:
        self._low, self._high = np.full((2, channels), np.nan)
        self._step = np.full(channels, 1.0 if counts else np.nan)
        self._peaks, self._wobbles = [np.zeros((0, channels))], [np.zeros((0, channels))]
        self._room = max(8 * _STRETCH, _MOST_VALUES // channels)  # rows
        self._rows = 0

    def add(self, rows: Floats) -> None:
        """Take one unbroken stretch of quiet readings."""
        self._rows += len(rows)
        self._low = np.fmin(self._low, np.fmin.reduce(rows))
        self._high = np.fmax(self._high, np.fmax.reduce(rows))
        steps = np.abs(np.diff(rows, axis=0))
        self._step = np.fmin(self._step, np.fmin.reduce(steps, where=steps > 0, initial=np.nan))
        if len(rows := rows[: self._room]) >= SPAN:
            self._room -= len(rows)
            apart = departures(rows)
            self._wobbles.append(np.fmax.reduce(np.abs(apart), axis=-1))
            self._peaks.append(np.maximum.reduceat(held(apart), range(0, len(apart), _STRETCH)))

    def arrays(self) -> Arrays:
        """The keys are part of the stored format. A channel that never moved has no range."""
        ranges = np.maximum(self._high - self._low, _LEAST_STEPS * self._step)
        ranges *= max(1, _ENOUGH_ROWS / max(1, self._rows)) ** 0.5
        peaks, wobbles = np.vstack(self._peaks), np.sort(np.vstack(self._wobbles), axis=0)
        if not len(peaks):
            return {"jump_ranges": ranges}
        ranks = np.unique(np.geomspace(1, len(peaks), _RANKS).round().astype(int))
        known = np.count_nonzero(~np.isnan(wobbles), axis=0, keepdims=True)
        return {
            "jump_ranges": ranges,
            # The background takes more than this off a jump once in twenty times, at the most.
            "jump_wobbles": np.take_along_axis(wobbles, (0.95 * known).astype(int), axis=0)[0],
            "jump_peaks": np.sort(peaks, axis=0)[-ranks],
            "jump_shares": ranks / len(wobbles),  # the share of rows that begin so large a jump
        }


def jumps_per_row(arrays: Arrays, limits: Floats) -> float:
    """How often the background passes these limits. Past its largest, the tail is exponential."""
    if "jump_peaks" not in arrays:
        return 0.0
    peaks, shares, total = arrays["jump_peaks"], arrays["jump_shares"], 0.0
    fitted = min(len(shares) - 1, int(np.searchsorted(shares, 16 * shares[0])))
    for sizes, limit in zip(peaks.T, limits.tolist(), strict=True):
        if limit <= sizes[0]:
            total += float(np.interp(limit, sizes[::-1], shares[::-1]))
        elif limit < _REACH * sizes[0] and (fall := sizes[0] - sizes[fitted]) > 0:
            total += shares[0] * (shares[0] / shares[fitted]) ** ((limit - sizes[0]) / fall)
    return float(total)
