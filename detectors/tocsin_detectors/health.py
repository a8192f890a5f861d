"""Which sensors are broken, judged a second at a time and apart from any intrusion."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tocsin_detectors.base import FAULT_S, Floats, Mask, Samples
from tocsin_detectors.ranges import Range, named_runs
from tocsin_detectors.ring import Ring

LONGEST_BRIDGE = 2  # missing samples in a row that a detector may fill in
MOST_BRIDGED = 1 / 16  # of a window
_SLABS = round(FAULT_S)
_WORD = 8  # samples that must recur to be a partial repeat
_WEIGHTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])  # unrelated, so equal sums mean equal words

Flags = dict[str, tuple[Range, ...]]


class SensorHealth:
    """Names faulty sensors, and blanks those whose readings look like data but are not."""

    def __init__(
        self, channels: int, rate_hz: float, rails: Sequence[tuple[float, float]] | None = None
    ) -> None:
        self._slab = max(16, round(rate_hz))
        self._history = Ring(self._slab + min(_SLABS * self._slab, 1024), channels)
        self._filled = 0
        self._low, self._high = np.array(rails or [(-np.inf, np.inf)] * channels, float).T
        # For each symptom, one bit for each recent slab, the newest lowest.
        self._symptoms = np.zeros((6, channels), np.uint16)
        self._lossy = np.zeros(channels, bool)
        self._blanked = np.zeros(channels, bool)
        self.flags: Flags = {}

    def screen(self, samples: Samples) -> tuple[Floats, list[tuple[int, Flags]]]:
        """The samples with NaN for the unusable ones, and each row at which the flags changed."""
        screened = samples.astype(np.float64)
        screened[~(np.abs(screened) < 1e100)] = np.nan  # squares must not overflow
        changes = []
        start = 0
        while start < len(screened):
            part = screened[start : start + self._slab - self._filled]
            self._history.push(part)
            part[:, self._blanked] = np.nan
            start += len(part)
            self._filled = (self._filled + len(part)) % self._slab
            if not self._filled and (flags := self._judge()) != self.flags:
                self.flags = flags
                changes.append((start - 1, flags))
        return screened, changes

    def gap(self) -> None:
        self._history.clear()
        self._filled = 0

    def _judge(self) -> Flags:
        slab = self._history.last(self._slab)
        missing = np.isnan(slab)
        present = self._slab - missing.sum(axis=0)
        flat = np.fmax.reduce(slab) == np.fmin.reduce(slab)
        at_rail = ((slab <= self._low) | (slab >= self._high)).sum(axis=0) > 0.9 * present
        holed = (present > 0) & unbridgeable(missing.T)
        now = [present == 0, flat, at_rail, holed, self._loops(~flat), self._echoes()]
        self._symptoms = self._symptoms << 1 | np.array(now, np.uint16)
        if not self._symptoms.any():
            return {}
        silent, stuck, railed, _, repeating, _ = self._recent(_SLABS) == _SLABS
        _, _, _, holes, _, echoes = self._recent(2 * _SLABS)
        self._lossy = holes >= np.where(self._lossy, 2, _SLABS)
        self._blanked = stuck | railed | repeating
        return named_runs(
            {
                "silent": silent,
                "stuck": stuck & ~railed,
                "railed": railed,
                "repeating": repeating & ~railed,
                "lossy": self._lossy & ~silent & ~self._blanked,
                "partial_repeats": (echoes >= 4) & ~repeating,
            }
        )

    def _recent(self, slabs: int) -> Samples:
        return np.asarray(np.bitwise_count(self._symptoms & (2**slabs - 1)))

    def _loops(self, varying: Mask) -> Mask:
        """Is the whole slab a copy of an earlier stretch?"""
        history = self._history.last(self._history.capacity)
        lags = len(history) - self._slab
        likely = varying.copy()
        for probe in range(0, self._slab, self._slab // 4):
            likely = likely & (history[probe : probe + lags] == history[probe + lags])
        start, channel = likely.nonzero()
        loops = np.zeros_like(varying)
        if len(start):
            earlier = history[start + np.arange(self._slab)[:, None], channel]
            differ = np.abs(earlier - history[lags:, channel]) > 0  # a lost sample is no evidence
            compared = np.isfinite(earlier + history[lags:, channel]).mean(axis=0)
            loops[channel[~differ.any(axis=0) & (compared > 0.9)]] = True
        return loops

    def _echoes(self) -> Mask:
        """Does a short, lively run of samples occur twice?"""
        words = sliding_window_view(self._history.last(self._slab + _WORD), _WORD, axis=0)
        sums = (words * _WEIGHTS).sum(axis=2)
        ordered = np.sort(sums, axis=0)
        twice = ordered[1:] == ordered[:-1]
        echoes = np.zeros(sums.shape[1], bool)
        for channel in twice.any(axis=0).nonzero()[0]:
            repeated = np.isin(sums[:, channel], ordered[1:, channel][twice[:, channel]])
            distinct = 1 + (np.diff(np.sort(words[repeated, channel])) > 0).sum(axis=1)
            echoes[channel] = distinct.max() >= _WORD - 1
        return echoes


def unbridgeable(missing: Mask) -> Mask:
    """Along the last axis: is too much missing to fill in?"""
    length = missing.shape[-1]
    long_gap = missing[..., LONGEST_BRIDGE:]
    for shift in range(LONGEST_BRIDGE):
        long_gap = long_gap & missing[..., shift : length - LONGEST_BRIDGE + shift]
    too_many = missing.sum(axis=-1) > max(LONGEST_BRIDGE, MOST_BRIDGED * length)
    return np.asarray(long_gap.any(axis=-1) | too_many)
