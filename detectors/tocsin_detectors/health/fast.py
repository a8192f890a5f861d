"""The screen for fast sensors, whose noise never lets them rest. It judges a second at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tocsin_detectors.arrays import Floats, Mask, Samples, any_of, readable
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import FAULT_S, Flag, Masks, raised, same
from tocsin_detectors.health.screen import FaultChange, Screened
from tocsin_detectors.ring import Ring

# A straight line stands in well for a sample or two, but not for more, nor for much of a window.
LONGEST_BRIDGE = 2
MOST_BRIDGED = 1 / 16
_LEAST_INTERVAL = 16  # samples; fewer could be equal by chance
_INTERVALS = round(FAULT_S)  # that must all show a symptom
_MOST_LAGS = 1024  # how far back a loop is looked for, since each lag costs a comparison
_BATCH_VALUES = 2**15  # small enough to stay in the processor's cache
_WORD = 8  # samples that must recur to be a partial repeat
_WEIGHTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])  # unrelated, so equal sums mean equal words


class FastScreen:
    """Looks for symptoms in each interval of about a second, and names those that persist."""

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        rails: Sequence[tuple[float, float]] | None = None,
        *,
        partial_repeats: bool = True,
    ) -> None:
        """The search for `partial_repeats` is costly, and only ever gives a warning."""
        self._partial_repeats = partial_repeats
        self._interval = max(_LEAST_INTERVAL, round(rate_hz))
        self._lags = min(_INTERVALS * self._interval, _MOST_LAGS)
        self._batch = self._interval * max(1, _BATCH_VALUES // (self._interval * channels))
        self._history = Ring(self._lags + self._interval + self._batch, channels)
        self._filled = 0
        self._low, self._high = np.array(rails or [(-np.inf, np.inf)] * channels, float).T
        # For each symptom, one bit for each recent interval, the newest lowest.
        self._symptoms = np.zeros((6, channels), np.uint16)
        self._lossy = np.zeros(channels, bool)
        self._faults: Masks = {}

    def push(self, samples: Samples) -> Iterator[Screened | FaultChange]:
        values, start = readable(samples), 0
        for row, faults in self._changes(values):
            yield self._blanked(values, start, row + 1)
            self._faults, start = faults, row + 1
            yield FaultChange(row, faults)
        if start < len(values):
            yield self._blanked(values, start, len(values))

    def expect(self, calibration: Calibration) -> None:
        """These faults look the same on any sensor, so the calibration adds nothing."""

    def _changes(self, values: Floats) -> list[tuple[int, Masks]]:
        changes, latest = [], self._faults
        for first in range(0, len(values), self._batch):
            part = values[first : first + self._batch]
            self._history.push(part)
            end = first - self._filled
            intervals, self._filled = divmod(self._filled + len(part), self._interval)
            if not intervals:
                continue
            examined = self._examine(intervals)
            if not (examined.any() or self._symptoms.any()):  # nearly always
                continue
            for symptoms in examined:
                end += self._interval
                if not same(faults := self._judge(symptoms), latest):
                    changes.append((end - 1, latest := faults))
        return changes

    def _blanked(self, values: Floats, start: int, stop: int) -> Screened:
        for flag in self._faults.keys() & {Flag.STUCK, Flag.RAILED, Flag.REPEATING}:
            values[start:stop, self._faults[flag]] = np.nan
        return Screened(values[start:stop], np.arange(start, stop), self._faults)

    def gap(self) -> None:
        self._history.clear()
        self._filled = 0

    def _examine(self, count: int) -> Mask:
        """The symptoms of the last `count` whole intervals, as `[interval, symptom, sensor]`."""
        length = self._lags + count * self._interval
        history = np.ascontiguousarray(self._history.last(length + self._filled)[:length].T)
        intervals = history[:, self._lags :].reshape(len(history), count, self._interval)
        highest, lowest = np.fmax.reduce(intervals, axis=2), np.fmin.reduce(intervals, axis=2)
        flat, low, high = highest == lowest, self._low[:, None], self._high[:, None]
        silent = railed = lossy = np.zeros_like(flat)
        # Nearly always no sample is missing or at a rail, and then none needs to be counted.
        if any_of(missing := np.isnan(intervals)) or any_of((lowest <= low) | (highest >= high)):
            present = self._interval - missing.sum(axis=2)
            beyond = (intervals <= low[..., None]) | (intervals >= high[..., None])
            silent, railed = present == 0, beyond.sum(axis=2) > 0.9 * present
            lossy = ~silent & unbridgeable(missing)
        symptoms = [
            silent,
            flat,
            railed,
            lossy,
            _loops(history, intervals, ~flat),
            _echoes(history[:, self._lags - _WORD :], self._interval)
            if self._partial_repeats
            else np.zeros_like(flat),
        ]
        return np.array(symptoms).transpose(2, 0, 1)

    def _judge(self, symptoms: Mask) -> Masks:
        self._symptoms <<= 1
        self._symptoms |= symptoms
        silent, stuck, railed, _, repeating, _ = self._recent(_INTERVALS) == _INTERVALS
        # Losses and echoes come and go, so they are counted over twice as long. A lossy sensor
        # stays so until it is nearly whole again.
        _, _, _, holes, _, echoes = self._recent(2 * _INTERVALS)
        self._lossy = holes >= np.where(self._lossy, 2, _INTERVALS)
        return raised(
            {
                Flag.SILENT: silent,
                Flag.STUCK: stuck,
                Flag.RAILED: railed,
                Flag.REPEATING: repeating,
                Flag.LOSSY: self._lossy,
                Flag.PARTIAL_REPEATS: echoes >= _INTERVALS - 1,
            }
        )

    def _recent(self, intervals: int) -> Samples:
        return np.asarray(np.bitwise_count(self._symptoms & (2**intervals - 1)))


def _loops(history: Floats, intervals: Floats, varying: Mask) -> Mask:
    """Is a whole interval a copy of an earlier stretch? `history` ends with the `intervals`."""
    _, count, length = intervals.shape
    # A few samples from across each stretch are mixed into one number, which rules out most lags.
    # It holds only their differences, so that single precision will do whatever the offset.
    starts = history.shape[1] - length + 1
    probes = [history[:, probe : probe + starts] for probe in range(0, length, length // 4)]
    with np.errstate(over="ignore"):
        marks = (probes[0] - probes[2] + _WEIGHTS[0] * (probes[1] - probes[3])).astype(np.float32)
    earlier = sliding_window_view(marks, history.shape[1] - count * length + 1, axis=1)[:, ::length]
    likely = earlier[..., :-1] == np.where(varying, earlier[..., -1], np.nan)[..., None]
    sensor, interval, start = np.unravel_index(np.flatnonzero(likely), likely.shape)
    start += interval * length
    for probe in range(length):
        if not len(start):
            break
        # A lost sample is no evidence either way.
        same = ~(np.abs(history[sensor, start + probe] - intervals[sensor, interval, probe]) > 0)
        sensor, interval, start = sensor[same], interval[same], start[same]
    loops = np.zeros_like(varying)
    loops[sensor, interval] = True
    return loops & (np.isfinite(intervals).mean(axis=2) > 0.9) if len(start) else loops


def _echoes(history: Floats, length: int) -> Mask:
    """Does a short, lively run occur twice in an interval? `history` starts a word before them."""
    words = sliding_window_view(history, _WORD, axis=1)[:, 1:]
    words = words.reshape(len(history), -1, length, _WORD)
    sums = _WEIGHTS[0] * words[..., 0]
    for place in range(1, _WORD):
        sums += _WEIGHTS[place] * words[..., place]
    ordered = np.sort(sums)
    twice = ordered[..., 1:] == ordered[..., :-1]
    echoes = np.asarray(twice.any(axis=2))
    for where in zip(*echoes.nonzero(), strict=True):
        repeated = (sums[where][:, None] == ordered[where][1:][twice[where]]).any(axis=1)
        distinct = 1 + (np.diff(np.sort(words[where][repeated])) > 0).sum(axis=1)
        echoes[where] = distinct.max() >= _WORD - 1
    return echoes


def unbridgeable(missing: Mask) -> Mask:
    """Along the last axis: is too much missing to fill in?"""
    length = missing.shape[-1]
    long_gap = missing[..., LONGEST_BRIDGE:]
    for shift in range(LONGEST_BRIDGE):
        long_gap = long_gap & missing[..., shift : length - LONGEST_BRIDGE + shift]
    too_many = missing.sum(axis=-1) > max(LONGEST_BRIDGE, MOST_BRIDGED * length)
    return np.asarray(long_gap.any(axis=-1) | too_many)
