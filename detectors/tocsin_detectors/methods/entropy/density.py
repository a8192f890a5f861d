"""The k-nearest-neighbour density, and the entropy that follows from it.

>>> normal = np.random.default_rng(0).standard_normal((1, 10_000, 1))
>>> round(float(entropy(normal)[0]), 1)
1.4
"""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats, any_of
from tocsin_detectors.methods.entropy.neighbours import Counts, counts, nearest, radii

_LEAST_RADIUS = 1e-12  # for ties that were not dithered


def neighbour_counts(points: Counts, k: int | None) -> Counts:
    """The k for each set: the root of its size, or else `k` as far as it has the points.

    It is at least 2, since the density has a factor of k − 1.
    """
    wanted = np.rint(np.sqrt(points)) if k is None else np.minimum(k, points)
    return np.asarray(np.maximum(wanted, 2), np.intp)


def log_density(
    queries: Floats, radius: Floats, points: Counts, k: Counts, bounds: Floats | None
) -> Floats:
    """Equation 4, `(k - 1) / (M * volume)`, for balls of `radius` among `points` others.

    A ball that crosses `bounds`, which are `[low or high, dimension]`, is partly empty. Its query
    takes the density of the nearest one in its set whose ball does not.
    """
    half = queries.shape[2] / 2
    unit_ball = half * math.log(math.pi) - math.lgamma(half + 1)
    density = np.log(np.maximum(radius, _LEAST_RADIUS))
    density *= -2 * half
    density += np.log((k - 1) / np.maximum(points, 1))[:, None] - unit_ball
    if bounds is None:
        return np.asarray(density)
    room = np.minimum(queries - bounds[0], bounds[1] - queries).min(axis=2)
    interior = np.where((radius <= room)[..., None], queries, np.nan)
    cut = (room >= 0) & (radius > room)  # a reading out of bounds stays as strange as it is
    away, lender = nearest(np.where(cut[..., None], queries, np.nan), interior, np.ones_like(k))
    return np.where(np.isfinite(away), np.take_along_axis(density, lender, axis=1), density)


def surprise(
    queries: Floats, radius: Floats, points: Counts, k: Counts, bounds: Floats | None
) -> Floats:
    """Minus the log density, less the bias that it has where the density is flat."""
    bias = np.log(k - 1) - special.digamma(k)
    bias += special.digamma(points + 1) - np.log(np.maximum(points, 1))  # vanishes as 1 / 2M
    return np.asarray(bias[:, None] - log_density(queries, radius, points, k, bounds))


def split_surprises(sets: Floats, k: int | None, bounds: Floats | None) -> Floats:
    """Each point's surprise under the density of the other half, with the missing ones last."""
    if any_of(np.isnan(sets)):
        order = np.argsort(np.isnan(sets[..., :1]), axis=1, kind="stable")
        sets = np.take_along_axis(sets, order, axis=1)
    surprises = np.empty(sets.shape[:2])
    for half in (0, 1):
        queries, others = sets[:, half::2], sets[:, 1 - half :: 2]
        points = counts(others)
        each_k = neighbour_counts(points, k)
        radius = radii(queries, others, each_k)
        surprises[:, half::2] = surprise(queries, radius, points, each_k, bounds)
    return surprises


def known_mean(values: Floats) -> Floats:
    """The mean along the last axis without NaNs, or NaN (and no warning) if all are NaN."""
    if values.size and not any_of(np.isnan(values)):
        return np.asarray(np.ascontiguousarray(values).sum(axis=-1) / values.shape[-1])
    known = np.count_nonzero(~np.isnan(values), axis=-1)
    total = np.ascontiguousarray(np.where(np.isnan(values), 0, values)).sum(axis=-1)
    return np.asarray(total / np.where(known, known, np.nan))


def entropy(sets: Floats, k: int | None = None, bounds: Floats | None = None) -> Floats:
    """The entropy of each set, in nats."""
    return known_mean(split_surprises(sets, k, bounds))


def entropy_interval(
    sets: Floats, k: int | None = None, bounds: Floats | None = None, confidence: float = 0.95
) -> Floats:
    """Each set's entropy with its confidence interval, as `[estimate or low or high, set]`.

    The estimate is a mean, and so about normal. But large balls smooth the density, and that bias
    can exceed the standard error. So the interval reaches on to where a second estimate, from
    the smallest balls, says that balls of no size would put it.
    """
    coarse_k, fine_k = (neighbour_counts(counts(sets) // 2, each) for each in (k, 2))
    value, margin = _mean_and_margin(split_surprises(sets, k, bounds), coarse_k, confidence)
    fine, fine_margin = _mean_and_margin(split_surprises(sets, 2, bounds), fine_k, confidence)
    # This is the share of the bias that is left in the fine estimate. It is capped, because the
    # extrapolation below would magnify noise without limit as it nears 1.
    left = np.minimum((fine_k / coarse_k) ** (2 / sets.shape[2]), 0.6)
    unbiased = fine + (fine - value) * left / (1 - left)
    low = np.minimum(value - margin, unbiased - fine_margin)
    return np.array([value, low, np.maximum(value + margin, unbiased + fine_margin)])


def _mean_and_margin(terms: Floats, k: Counts, confidence: float) -> tuple[Floats, Floats]:
    """The mean of each set's terms, and half the width of its confidence interval."""
    mean = known_mean(terms)
    centred = terms - mean[:, None]
    variance = known_mean(centred**2)
    # Readings that follow each other may be correlated, which leaves fewer degrees of freedom.
    alike = known_mean(centred[:, 1:] * centred[:, :-1]) / np.maximum(variance, 1e-300)
    alike = np.clip(alike, 0, 0.9)
    dof = np.maximum(counts(terms[..., None]) * (1 - alike) / (1 + alike) - 1, 1)
    variance += special.polygamma(1, k)  # a ball's own noise counts twice: each half sees the other
    return mean, special.stdtrit(dof, (1 + confidence) / 2) * np.sqrt(variance / dof)
