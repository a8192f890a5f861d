"""Nearest neighbours in many sets at once.

Sets are `[set, point, dimension]`, and a missing point is NaN in every dimension. No set's result
depends on which others are in the batch.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tocsin_detectors.arrays import Floats, any_of

Counts = NDArray[np.intp]

_FEW_POINTS = 128  # up to this many, trying every pair is faster than building a tree
_MOST_PAIRS = 2**18  # the most distances that are held in memory at once


def counts(sets: Floats) -> Counts:
    """How many points of each set are not missing."""
    if not any_of(missing := np.isnan(sets[..., 0])):
        return np.full(sets.shape[:-2], sets.shape[-2])
    return np.asarray(sets.shape[-2] - missing.sum(axis=-1))


def radii(queries: Floats, sets: Floats, k: Counts) -> Floats:
    """The distance from each query to the `k`th nearest point of its set, or NaN if none."""
    return Neighbours(sets, k).radii(queries)


class Neighbours:
    """Sets that are made ready once, to be asked for their `radii` many times.

    In one dimension a query's neighbours are a run of `k` sorted points, which bisection finds.
    """

    def __init__(self, sets: Floats, k: Counts) -> None:
        self.k, self.points, self._sets = k, counts(sets), sets
        if sets.shape[2] > 1:
            return
        count, width, most = *sets.shape[:2], int(k.max(initial=1))
        self._halvings = max(0, width - int(k.min(initial=most))).bit_length()
        # Padded, so that a run that overshoots its set is infinitely long.
        self._sorted = padded = np.full((count, (1 << self._halvings) + most), np.inf)
        np.fmin(np.sort(sets[..., 0]), np.inf, out=padded[:, :width])
        line, beyond = padded.ravel()[:-most], padded.ravel()[most:]
        if any_of(k != most):
            beyond = padded.take(np.arange(len(line)) + k.repeat(padded.shape[1])[:-most])
        self._turns = (line + beyond) / 2  # past these, a query is nearer to the next run

    def radii(self, queries: Floats) -> Floats:
        if queries.shape[2] == 1:
            found = self._on_a_line(np.ascontiguousarray(queries[..., 0]))
        else:
            found = nearest(queries, self._sets, self.k)[0]
        found[np.isinf(found)] = np.nan
        return found

    def _on_a_line(self, queries: Floats) -> Floats:
        count, width = self._sorted.shape
        run = (width * np.arange(count)[:, None]).repeat(queries.shape[1], axis=1)
        for power in reversed(range(self._halvings)):
            passed = self._turns[(1 << power) - 1 :].take(run) <= queries
            run += passed * (1 << power)
        first, last = self._sorted.take(run), self._sorted.take(run + (self.k[:, None] - 1))
        return np.asarray(np.maximum(queries - first, last - queries))


def nearest(queries: Floats, sets: Floats, k: Counts) -> tuple[Floats, Counts]:
    """The distance and index of each query's `k`th nearest point. The distance is inf for none."""
    distances, indices = np.full(queries.shape[:2], np.inf), np.zeros(queries.shape[:2], np.intp)
    if sets.shape[1] > _FEW_POINTS:
        for index in np.flatnonzero(counts(sets) >= k):
            asked, kept = (np.flatnonzero(~np.isnan(each[index, :, 0])) for each in (queries, sets))
            far, which = KDTree(sets[index, kept]).query(queries[index, asked], [k[index]])
            distances[index, asked], indices[index, asked] = far[:, 0], kept[which[:, 0]]
        return distances, indices
    batch = max(1, _MOST_PAIRS // (queries.shape[1] * sets.shape[1]))
    for first in range(0, len(sets), batch):
        part = slice(first, first + batch)
        squares = np.zeros((*queries[part].shape[:2], sets.shape[1]))
        for axis in range(sets.shape[2]):
            squares += (queries[part, :, None, axis] - sets[part, None, :, axis]) ** 2
        squares[np.isnan(squares)] = np.inf
        rank = np.minimum(k[part], sets.shape[1])[:, None, None] - 1
        kth = np.take_along_axis(np.sort(squares), rank, axis=2)
        distances[part], indices[part] = np.sqrt(kth[..., 0]), (squares == kth).argmax(axis=2)
    return np.where(k[:, None] > sets.shape[1], np.inf, distances), indices
