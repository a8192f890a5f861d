"""The slower detectors' test signal, a jump in one channel, and a plain measure of it."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, windows_of
from tocsin_detectors.evidence import Guard
from tocsin_detectors.guarantee.exceedance import Exceedance
from tocsin_detectors.level import quantiles

HELD = 3  # readings for which a jump must last, so that a glitch is none
# The rows that show a jump: those, and the five before them, from whose median it is measured.
SPAN = HELD + 5
SIGNAL = f"a jump in one channel, held for {HELD} readings"
_STRETCH = 2 * SPAN  # rows, within which two jumps would be one alarm
_MOST_VALUES = 2**19  # that are measured while it learns, which bounds the time and memory
_RANKS = 32  # how many of a channel's largest jumps are kept, at ever wider intervals of rank
_RANGES = 3.0  # a derived `must_catch` is this many times the range of all that was learnt
_SPARED = 0.75  # its limit leaves this share, so that noise which has grown since cannot hide it
# Fewer rows show too little of a range, which is then widened by the square root of the shortfall.
_ENOUGH_ROWS = 400
_LEAST_STEPS = 3  # the range of a coarse sensor is taken to be this many of its steps at least


def departures(readings: Floats) -> Floats:
    """`[row, channel, reading]`: the last `HELD` readings, less the median of those before them.

    There is a result for each row but the first `SPAN - 1`.
    """
    windows = np.moveaxis(windows_of(readings, SPAN), -1, 0)
    (median,), known = quantiles(windows[:-HELD], [0.5])
    apart: Floats = windows[-HELD:] - np.where(known > 1, median, np.nan)
    return np.moveaxis(apart, 0, -1)


def held(apart: Floats) -> Floats:
    """How far all of the `departures` went the same way, or 0."""
    return np.asarray(np.fmax(np.maximum(apart.min(axis=-1), -apart.max(axis=-1)), 0))


def packed(rows: Floats) -> Floats:
    """Each channel's readings in order, followed by as many NaNs as it has missed."""
    return np.take_along_axis(rows, np.isnan(rows).argsort(axis=0, kind="stable"), axis=0)


class Jumps:
    """Each channel's jump at its latest reading. Rows that it has missed do not count."""

    def __init__(self, channels: int) -> None:
        self._before = np.full((SPAN, channels), np.nan)  # the latest readings
        self._pending = np.zeros(channels)  # the largest jumps since the last decision

    def spreads(self, readings: Floats, due: Indices) -> Floats:
        """`[decision, channel]`: the range of the last `SPAN` rows. Ask before `push`."""
        windows = windows_of(np.vstack([self._before[1:], readings]), SPAN)[due]
        return np.asarray(np.fmax.reduce(windows, axis=-1) - np.fmin.reduce(windows, axis=-1))

    def push(self, readings: Floats, due: Indices, excused: Mask | None = None) -> Floats:
        """`[decision, channel]`: the largest jump since the decision before."""
        if (missing := np.isnan(readings)).any():
            rows, counts = np.vstack([self._before, packed(readings)]), (~missing).cumsum(axis=0)
            jumps = np.take_along_axis(held(departures(rows)), counts, axis=0)
            self._before = np.take_along_axis(rows, counts[-1] + np.arange(SPAN)[:, None], axis=0)
        else:
            rows = np.vstack([self._before[1:], readings])
            jumps, self._before = held(departures(rows)), rows[-SPAN:].copy()
        jumps = np.vstack([jumps if excused is None else jumps * ~excused, 0 * self._pending])
        jumps[0] = np.maximum(jumps[0], self._pending)
        largest = np.maximum.reduceat(jumps, np.append(0, due + 1))
        self._pending = largest[-1]
        return np.asarray(largest[:-1])

    def forget(self, channels: Mask | slice) -> None:
        """Their next readings do not follow on from their last."""
        self._before[:, channels] = np.nan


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
            apart = departures(packed(rows))
            self._wobbles.append(np.abs(apart).max(axis=-1))
            self._peaks.append(np.maximum.reduceat(held(apart), range(0, len(apart), _STRETCH)))

    def arrays(self) -> Arrays:
        """The keys are part of the stored format. A channel that never moved has no range."""
        ranges = np.maximum(self._high - self._low, _LEAST_STEPS * self._step)
        ranges *= max(1, _ENOUGH_ROWS / max(1, self._rows)) ** 0.5
        peaks, wobbles = np.vstack(self._peaks), np.vstack(self._wobbles)
        if not len(peaks):
            return unmeasured(ranges)
        ranks = np.unique(np.geomspace(1, len(peaks), _RANKS).round().astype(int))
        return {
            "jump_ranges": ranges,
            # The background takes more than this off a jump once in twenty times, at the most.
            "jump_wobbles": quantiles(wobbles, [0.95])[0][0],
            "jump_peaks": np.sort(peaks, axis=0)[-ranks],
            "jump_shares": ranks / len(wobbles),  # the share of rows that begin so large a jump
        }


def unmeasured(ranges: Floats) -> Arrays:
    """What a calibration holds of jumps, if it knows only the channels' ranges."""
    peaks = {"jump_peaks": np.zeros((0, len(ranges))), "jump_shares": np.zeros(0)}
    return peaks | {"jump_ranges": ranges, "jump_wobbles": np.full(len(ranges), np.nan)}


def guard_of(arrays: Arrays, stated: float | None, rate_hz: float) -> Guard:
    """The limit on jumps that keeps `must_catch`, whatever the method and the budget."""
    ranges, wobbles = arrays["jump_ranges"], arrays["jump_wobbles"]
    # Without a measure of the background, it is taken to reach half of the range either way.
    dips = np.where(np.isnan(wobbles), np.fmin(ranges, stated or np.inf) / 2, wobbles)
    peaks = Exceedance(arrays["jump_peaks"], rate_hz * arrays["jump_shares"])
    return Guard(
        stated,
        derived=_RANGES * ranges[None],
        gain=1.0 if stated else _SPARED,
        dips=np.nan_to_num(dips, posinf=0)[None],
        enough=peaks.reach[None],
        crossings=lambda limits: peaks(limits[0]),
        advice=lambda _: "raise must_catch, or calibrate again when it is quiet",
    )
