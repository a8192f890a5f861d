"""Nearest neighbours in many sets at once.

Sets are `[set, point, dimension]`, and a missing point is NaN in every dimension. No set's result
depends on which others are in the batch.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tocsin_detectors.arrays import Floats

Counts = NDArray[np.intp]

_FEW_POINTS = 128  # up to this many, trying every pair is faster than building a tree
_MOST_PAIRS = 2**18  # the most distances that are held in memory at once


def counts(sets: Floats) -> Counts:
    """How many points of each set are not missing."""
    return np.asarray(np.count_nonzero(~np.isnan(sets[..., 0]), axis=-1))


def radii(queries: Floats, sets: Floats, k: Counts) -> Floats:
    """The distance from each query to the `k`th nearest point of its set, or NaN if none."""
    if sets.shape[2] == 1:
        found = _on_a_line(queries[..., 0], np.sort(sets[..., 0]), k)
    else:
        found = nearest(queries, sets, k)[0]
    return np.where(np.isfinite(found), found, np.nan)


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


def _on_a_line(queries: Floats, ordered: Floats, k: Counts) -> Floats:
    """`radii` for one dimension, where the neighbours are a run of `k` sorted points.

    The start of that run is found by bisection.
    """
    width = ordered.shape[1]
    # Padded, so that a run that overshoots its set is infinitely long.
    padded = np.full((len(ordered), 2 * width + int(k.max(initial=1))), np.inf)
    padded[:, :width] = np.where(np.isnan(ordered), np.inf, ordered)
    ends = np.take_along_axis(padded, np.arange(2 * width) + k[:, None] - 1, axis=1).ravel()
    starts = padded[:, : 2 * width].ravel()
    middles = (starts + ends) / 2
    run = np.repeat(2 * width * np.arange(len(ordered))[:, None], queries.shape[1], axis=1)
    for power in reversed(range((width - 1).bit_length())):
        run += (middles[run + (1 << power)] <= queries) << power
    before, after = (np.maximum(queries - starts[r], ends[r] - queries) for r in (run, run + 1))
    return np.asarray(np.minimum(before, after))
