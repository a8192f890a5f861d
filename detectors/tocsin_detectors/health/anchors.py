"""Remembering an hour of a signal in little memory, so that a replay of it is recognised.

Every run of `WORD` rows has a hash. Only the anchors are kept: the runs whose hash is the least of
the last few (winnowing, after Schleimer, Wilkerson and Aiken). That choice depends on the samples
alone, so a replay has the same anchors wherever it was cut.
"""

from collections.abc import Callable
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
        self._before = np.full((WORD + spacing, columns), np.nan)
        self._tags, self._seen_at = np.zeros((2, (columns + 1) << _SLOT_BITS), np.uint32)
        self._weights = _mixed(np.arange(1, columns + 1, dtype=np.uint64)) | np.uint64(1)
        self.rows = 0

    def push(self, values: Floats) -> Anchors:
        count, joined = len(values), np.concatenate([self._before, values])
        self._before = joined[count:].copy()
        missing = np.isnan(joined)
        bits = _mixed(np.where(missing, np.inf, joined).view(np.uint64))
        bits = np.column_stack([bits, bits @ self._weights])
        turns, group = _turns(joined, missing)[-count:], max(1, _GROUP_VALUES // len(joined))
        found = [
            _least_hashes(bits[:, first : first + group], first, self._spacing, count)
            for first in range(0, bits.shape[1], group)
        ]
        columns, rows, hashes = map(np.concatenate, zip(*found, strict=True))
        lively = turns[rows, columns] >= _LEAST_TURNS
        columns, rows = columns[lively], rows[lively]
        lags = self._exchange(columns, self.rows + rows, _mixed(hashes[lively]))
        anchors = Anchors(columns, self.rows + rows, lags, turns[rows, columns].astype(np.int64))
        self.rows += count
        return anchors

    def _exchange(self, columns: Indices, rows: Indices, hashes: NDArray[np.uint64]) -> Indices:
        """Put each anchor in its slot, and return its lag if the one that was there is the same."""
        slots = (columns << _SLOT_BITS) + (hashes >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
        order = np.argsort(slots, kind="stable")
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


def _least_hashes(
    bits: NDArray[np.uint64], first: int, spacing: int, count: int
) -> tuple[Indices, Indices, NDArray[np.uint64]]:
    """The columns, from `first` on, the rows and the hashes of the last `count` rows' anchors."""
    bits = np.ascontiguousarray(bits)
    hashes = _over(WORD, bits, lambda old, new, size: old * _multiplier(size) + new)
    least = _over(spacing, hashes, lambda old, new, _: np.minimum(old, new))
    hashes = hashes[-count:]
    columns, rows = np.divmod(np.flatnonzero((hashes == least[-count:]).T), count)
    return first + columns, rows, hashes[rows, columns]


def _turns(values: Floats, missing: NDArray[np.bool_]) -> NDArray[np.int16]:
    """The turns in each run. A column's run with a hole has none, since a hole may be new."""
    way = (values[1:] > values[:-1]).view(np.int8) - (values[1:] < values[:-1]).view(np.int8)
    turns = np.where(missing[2:], np.int16(-WORD), way[1:] != way[:-1])
    each = np.maximum(_over(WORD, turns, lambda old, new, _: old + new), 0)
    return np.column_stack([each, each.sum(axis=1, dtype=np.int16)])


def _over(
    length: int,
    rows: NDArray[Any],
    join: Callable[[NDArray[Any], NDArray[Any], int], NDArray[Any]],
) -> NDArray[Any]:
    """Combine each run of `length` rows, by joining runs of 1, 2, 4 and so on."""
    for power in range(length.bit_length() - 1):
        rows = join(rows[: -(1 << power)], rows[1 << power :], 1 << power)
    return rows


def _multiplier(size: int) -> np.uint64:
    return np.uint64(pow(int(_ODD), size, 2**64))


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Spread the bits, since a whole number as a float has only zeros in its low ones."""
    bits = (bits ^ (bits >> np.uint64(32))) * _ODD
    return bits ^ (bits >> np.uint64(29))
