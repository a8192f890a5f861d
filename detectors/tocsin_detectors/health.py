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
_BATCH_VALUES = 2**15
_WORD = 8  # samples that must recur to be a partial repeat
_WEIGHTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])  # unrelated, so equal sums mean equal words

Flags = dict[str, tuple[Range, ...]]


class SensorHealth:
    """Names faulty sensors, and blanks those whose readings look like data but are not."""

    def __init__(
        self, channels: int, rate_hz: float, rails: Sequence[tuple[float, float]] | None = None
    ) -> None:
        self._slab = max(16, round(rate_hz))
        self._lags = min(_SLABS * self._slab, 1024)  # how far back a loop is looked for
        self._batch = self._slab * max(1, _BATCH_VALUES // (self._slab * channels))
        self._history = Ring(self._lags + self._slab + self._batch, channels)
        self._filled = 0
        self._low, self._high = np.array(rails or [(-np.inf, np.inf)] * channels, float).T
        # For each symptom, one bit for each recent slab, the newest lowest.
        self._symptoms = np.zeros((6, channels), np.uint16)
        self._lossy = np.zeros(channels, bool)
        self._blanked = np.zeros(channels, bool)
        self._flags: Flags = {}

    def screen(self, samples: Samples) -> tuple[Floats, list[tuple[int, Flags]]]:
        """The samples with NaN for the unusable ones, and each row at which the flags changed."""
        screened = np.where(np.abs(samples, dtype=np.float64) < 1e100, samples, np.float64("nan"))
        changes = []
        blanked_to = 0
        for first in range(0, len(screened), self._batch):
            part = screened[first : first + self._batch]
            self._history.push(part)
            end = first - self._filled
            slabs, self._filled = divmod(self._filled + len(part), self._slab)
            for symptoms in self._examine(slabs) if slabs else ():
                end += self._slab
                before = self._blanked
                if (flags := self._judge(symptoms)) != self._flags:
                    screened[blanked_to:end, before] = np.nan
                    self._flags, blanked_to = flags, end
                    changes.append((end - 1, flags))
        if self._flags:
            screened[blanked_to:, self._blanked] = np.nan
        return screened, changes

    def gap(self) -> None:
        self._history.clear()
        self._filled = 0

    def _examine(self, count: int) -> Mask:
        """The symptoms of the last `count` whole slabs, as `[slab, symptom, sensor]`."""
        length = self._lags + count * self._slab
        history = np.ascontiguousarray(self._history.last(length + self._filled)[:length].T)
        slabs = history[:, self._lags :].reshape(len(history), count, self._slab)
        missing = np.isnan(slabs)
        present = self._slab - missing.sum(axis=2)
        flat = np.fmax.reduce(slabs, axis=2) == np.fmin.reduce(slabs, axis=2)
        beyond = (slabs <= self._low[:, None, None]) | (slabs >= self._high[:, None, None])
        symptoms = [
            present == 0,
            flat,
            beyond.sum(axis=2) > 0.9 * present,
            (present > 0) & unbridgeable(missing),
            _loops(history, slabs, ~flat),
            _echoes(history[:, self._lags - _WORD :], self._slab),
        ]
        return np.array(symptoms).transpose(2, 0, 1)

    def _judge(self, symptoms: Mask) -> Flags:
        self._symptoms <<= 1
        self._symptoms |= symptoms
        if not np.count_nonzero(self._symptoms):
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


def _loops(history: Floats, slabs: Floats, varying: Mask) -> Mask:
    """Is a whole slab a copy of an earlier stretch? `history` ends with the `slabs`."""
    _, count, length = slabs.shape
    earlier = sliding_window_view(history, history.shape[1] - count * length, axis=1)
    likely = varying[..., None]
    for probe in range(0, length, length // 4):
        likely = likely & (earlier[:, probe::length][:, :count] == slabs[..., probe, None])
    sensor, slab, start = np.unravel_index(np.flatnonzero(likely), likely.shape)
    start += slab * length
    for probe in range(length):
        if not len(start):
            break
        # A lost sample is no evidence either way.
        same = ~(np.abs(history[sensor, start + probe] - slabs[sensor, slab, probe]) > 0)
        sensor, slab, start = sensor[same], slab[same], start[same]
    loops = np.zeros_like(varying)
    loops[sensor, slab] = True
    return loops & (np.isfinite(slabs).mean(axis=2) > 0.9) if len(start) else loops


def _echoes(history: Floats, length: int) -> Mask:
    """Does a short, lively run occur twice in a slab? `history` starts a word before them."""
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
