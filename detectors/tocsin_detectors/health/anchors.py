"""Remembering an hour of a signal in little memory, so that a replay of it is recognised.

Every run of `WORD` rows has a hash. Only the anchors are kept: the runs whose hash is the least of
the last few (winnowing, after Schleimer, Wilkerson and Aiken). That choice depends on the samples
alone, so a replay has the same anchors wherever it was cut.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats, Indices

WORD = 32  # rows in one hash
# An hour has up to about 7,000 anchors, of which two in three are still here at its end.
_SLOT_BITS = 14
# Noise changes direction in most rows. A run with fewer turns than this may be a sensor at rest, a
# counter or a valve's state, all of which repeat themselves in good health.
_LEAST_TURNS = 8
_GROUP_VALUES = 2**15  # columns are hashed in groups that stay in the processor's cache
_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by an odd number loses no bits


class Anchors(NamedTuple):
    """Anchors in the order of their columns, and then of their rows."""

    columns: Indices  # the last column stands for all of the others together
    rows: Indices  # counted from the start of the stream
    lags: Indices  # the rows since the same run was last seen, or 0 if it is new
    turns: Indices  # how often the run changes direction, which is a measure of its information


class AnchorTable:
    """The latest anchors of each column, and of all the columns together."""

    def __init__(self, columns: int, spacing: int) -> None:
        """There is about one anchor in `spacing` rows, which must be a power of two."""
        self._spacing = spacing
        self._before = np.full((columns, WORD + spacing), np.nan)
        self._tags, self._seen_at = np.zeros((2, (columns + 1) << _SLOT_BITS), np.uint32)
        self._weights = _mixed(np.arange(1, columns + 1, dtype=np.uint64))[:, None] | np.uint64(1)
        self.rows = 0

    def push(self, values: Floats) -> Anchors:
        """`values` is `[row, column]`. Its columns are taken in groups that fit the cache."""
        (count, width), length = values.shape, len(values) + self._before.shape[1]
        group, found = max(1, _GROUP_VALUES // length), []
        all_bits, all_turns = np.zeros((1, length), np.uint64), np.zeros((1, count), np.int16)
        for first in range(0, width, group):
            part = slice(first, first + group)
            joined = np.concatenate([self._before[part], values[:, part].T], axis=1)
            self._before[part] = joined[:, count:]
            missing = np.isnan(joined)
            turns = _turns(joined, missing)[:, -count:]
            joined[missing] = np.inf
            bits = _mixed(joined.view(np.uint64))
            all_bits += (bits * self._weights[part]).sum(axis=0)
            all_turns += turns.sum(axis=0, dtype=np.int16)
            if part.stop >= width:
                bits, turns = np.concatenate([bits, all_bits]), np.concatenate([turns, all_turns])
            found.append(_lively_anchors(bits, turns, first, self._spacing))
        columns, rows, hashes, turns = map(np.concatenate, zip(*found, strict=True))
        rows, self.rows = self.rows + rows, self.rows + count
        lags = self._exchange(columns, rows, _mixed(hashes))
        return Anchors(columns, rows, lags, turns.astype(np.int64))

    def _exchange(self, columns: Indices, rows: Indices, hashes: NDArray[np.uint64]) -> Indices:
        """Put each anchor in its slot, and return its lag if the one that was there is the same."""
        slots = (columns << _SLOT_BITS) + (hashes >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
        # With its index below it, each slot is unique, which allows a far quicker sort.
        order = np.sort(slots << 32 | np.arange(len(slots))) & 0xFFFFFFFF
        # Row numbers wrap around in 32 bits, and their differences are right all the same.
        slots, tags, times = slots[order], *(a[order].astype(np.uint32) for a in (hashes, rows))
        old_tags, old_times = self._tags[slots], self._seen_at[slots]
        again = np.flatnonzero(slots[1:] == slots[:-1])
        old_tags[again + 1], old_times[again + 1] = tags[again], times[again]
        last = np.ones(len(slots), bool)
        last[again] = False
        self._tags[slots[last]], self._seen_at[slots[last]] = tags[last], times[last]
        lags = np.empty(len(slots), np.int64)
        lags[order] = np.where(old_tags == tags, times - old_times, 0)
        return lags


def _lively_anchors(
    bits: NDArray[np.uint64], turns: NDArray[np.int16], first: int, spacing: int
) -> tuple[Indices, Indices, NDArray[np.uint64], NDArray[np.int16]]:
    """The columns, from `first` on, the rows, hashes and turns of the anchors in the new rows."""
    count = turns.shape[1]
    hashes = _hashes(bits)
    # Their upper halves are enough to rank them, and few processors can vectorise a wider minimum.
    ranks, hashes = (hashes >> np.uint64(32)).astype(np.uint32), hashes[:, -count:]
    least = _over(spacing, ranks, np.minimum)
    chosen = (ranks[:, -count:] == least[:, -count:]) & (turns >= _LEAST_TURNS)
    columns, rows = np.divmod(np.flatnonzero(chosen), count)
    return first + columns, rows, hashes[columns, rows], turns[columns, rows]


def _turns(values: Floats, missing: NDArray[np.bool_]) -> NDArray[np.int16]:
    """The turns in each run. A column's run with a hole has none, since a hole may be new."""
    old, new = values[:, :-1], values[:, 1:]
    way = (new > old).view(np.int8) - (new < old).view(np.int8)
    turns = (way[:, 1:] != way[:, :-1]).astype(np.int16)
    turns[missing[:, 2:]] = -WORD
    return np.asarray(np.maximum(_over(WORD, turns, np.add), 0))


def _over(length: int, series: NDArray[Any], join: np.ufunc) -> NDArray[Any]:
    """Combine each run of `length` along the last axis, by joining runs of 1, 2, 4 and so on."""
    for power in range(length.bit_length() - 1):
        series = join(series[:, : -(1 << power)], series[:, 1 << power :])
    return series


def _hashes(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Of each run but the first: its values as the coefficients of a polynomial in `_ODD`.

    The sums over all runs come from one running sum, in which each value is scaled for its place.
    """
    length = bits.shape[1]
    powers, inverses = _powers(1 << length.bit_length())
    sums = bits * inverses[:length]
    sums.cumsum(axis=1, out=sums)
    hashes: NDArray[np.uint64] = sums[:, WORD:] - sums[:, :-WORD]
    hashes *= powers[WORD:length]
    return hashes


@cache
def _powers(count: int) -> NDArray[np.uint64]:
    """The first powers of `_ODD`, and under them their inverses modulo 2⁶⁴."""
    factors = np.ones((2, count), np.uint64)
    factors[0, 1:], factors[1, 1:] = _ODD, pow(int(_ODD), -1, 2**64)
    return np.cumprod(factors, axis=1)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Spread the bits, since a whole number as a float has only zeros in its low ones."""
    mixed = bits >> np.uint64(32)
    mixed ^= bits
    mixed *= _ODD
    mixed ^= mixed >> np.uint64(29)
    return mixed
