"""How far sets of points lie from a quiet reference."""

import math

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats
from tocsin_detectors.methods.entropy.density import entropy, known_mean, neighbour_counts, surprise
from tocsin_detectors.methods.entropy.neighbours import Neighbours, counts


def kl_neighbours(references: Floats, points: int, k: int | None = None) -> Neighbours:
    """The references, `[test, point, dimension]`, made ready for sets of so many `points`."""
    # As many neighbours as a set has of its own: more would blur the reference's tails.
    ranks = np.full(len(references), neighbour_counts(np.array(points // 2), k))
    return Neighbours(references, ranks)


def kullback_leibler(
    sets: Floats,
    quiet: Neighbours,
    k: int | None = None,
    bounds: Floats | None = None,
    radii: Floats | None = None,
) -> Floats:
    """The Kullback-Leibler divergence of each set from its test's reference, as `[test, set]`.

    The sets are `[test, set, point, dimension]`. It is the mean surprise under the reference's
    density, less that under the set's own. `radii` are the points' in the reference, if known.
    """
    tests, each, points, dimensions = sets.shape
    flat = sets.reshape(-1, points, dimensions)
    radii = quiet.radii(sets.reshape(tests, -1, dimensions)) if radii is None else radii
    radius = radii.reshape(-1, points)
    cross = surprise(flat, radius, quiet.points.repeat(each), quiet.k.repeat(each), bounds)
    return (known_mean(cross) - entropy(flat, k, bounds)).reshape(tests, each)


def normal_bhattacharyya(one: Floats, other: Floats) -> float:
    """Equation 15, with its square root, for two sets `[point, dimension]` taken as normal."""
    one, other = (each[~np.isnan(each[:, 0])] for each in (one, other))
    spreads = [np.atleast_2d(np.cov(each.T)) for each in (one, other)]
    joint, apart = (spreads[0] + spreads[1]) / 2, one.mean(axis=0) - other.mean(axis=0)
    # A singular covariance has a log determinant of minus infinity; e⁻⁷⁰⁰ is near the least float.
    first, second, both = (max(np.linalg.slogdet(each)[1], -700) for each in (*spreads, joint))
    return float(apart @ np.linalg.pinv(joint) @ apart / 8 + (both - (first + second) / 2) / 2)


def window_edges(references: Floats, points: int) -> Floats:
    """The edges of windows along the values, as `[test, edge, dimension]`, for sets of `points`.

    Each holds as much of the reference as a ball of k holds of a set. The outermost are split
    again, since strange readings land there.
    """
    windows = int(np.clip(round(math.sqrt(points / 2)), 3, 16))
    shares = np.array([0.15, *range(1, windows), windows - 0.15]) / windows
    ranks = (counts(references)[:, None] * shares).astype(np.intp)
    return np.take_along_axis(np.sort(references, axis=1), ranks[..., None], axis=1)


def window_numbers(sets: Floats, edges: Floats) -> NDArray[np.int8]:
    """The window that each value of `[test, set, point, dimension]` is in."""
    window = np.zeros(sets.shape, np.int8)
    for edge in range(edges.shape[1]):
        window += (sets >= edges[:, None, None, edge]).view(np.int8)
    return window


def window_shares(sets: Floats, edges: Floats) -> Floats:
    """The share of each set's points in each window, as `[test, set, dimension, window]`."""
    tests, each, _, dimensions = sets.shape
    shape = (tests, each, dimensions, edges.shape[1] + 1)
    first = np.arange(0, math.prod(shape), shape[-1]).reshape(tests, each, 1, dimensions)
    cells = (first + window_numbers(sets, edges))[~np.isnan(sets)]
    # The root of a small count is steadier with 3/8 added, as Anscombe showed.
    found = np.bincount(cells, minlength=math.prod(shape)).reshape(shape) + 0.375
    return np.asarray(found / found.sum(axis=-1, keepdims=True))


def bhattacharyya(shares: Floats, usual: Floats) -> Floats:
    """The Bhattacharyya distance between two sets of window shares, averaged over dimensions."""
    return np.asarray(-np.log(np.minimum(np.sqrt(shares * usual).sum(axis=-1), 1)).mean(axis=-1))


def window_changes(shares: Floats, usual: Floats) -> Floats:
    """Each window's part in the distance: positive where it gained, and negative where it lost."""
    change = np.sqrt(shares) - np.sqrt(usual)
    return np.asarray(change * np.abs(change) / 2)
