"""The quiet law of a statistic, by which channels of any kind get scores of one kind.

It is Student's t. Its degrees of freedom are few if the statistic has heavy tails, or if it moves
so slowly that the calibration saw it only a few times.
"""

import numpy as np
from scipy import fft

from tocsin_detectors.arrays import Floats

LEAST_VALUES = 16
_LEAST_SCALE = 1e-4  # of the channel's own deviation
# Past the score that data could check, or this many deviations, scores grow as squares again.
# A t law followed to the end would leave such a channel deaf to a fault of any size.
_CHECKED, _FARTHEST = 16.0, 20.0
_MEAN_ROOT = 0.8  # of chi-squared at one degree


def mean(values: Floats) -> Floats:
    """Of each column's known values, or zero."""
    return np.asarray(np.nansum(values, axis=0) / np.maximum(1, (~np.isnan(values)).sum(axis=0)))


def effective_size(values: Floats) -> Floats:
    """How many independent values each column is worth."""
    centred = np.nan_to_num(values - mean(values))
    length = fft.next_fast_len(2 * len(values), real=True)
    power = np.abs(fft.rfft(centred, length, axis=0)) ** 2
    covariances = fft.irfft(power, length, axis=0)[: len(values)]
    correlations = covariances[1:] / np.maximum(covariances[0], 1e-12)
    related = np.logical_and.accumulate(correlations > 0, axis=0)
    return np.asarray((~np.isnan(values)).sum(axis=0) / (1 + 2 * (correlations * related).sum(0)))


def fit_null(values: Floats) -> Floats:
    """Centre, scale, degrees of freedom and floor, for each column. NaN with too few values."""
    centre, independent = mean(values), np.maximum(effective_size(values), 1)
    squares = (values - centre) ** 2
    variance = np.maximum(mean(squares), _LEAST_SCALE**2)
    excess = mean(squares**2) / variance**2 - 3 - np.sqrt(24 / independent)
    tails = 4 + 6 / np.maximum(excess, 1e-3)
    dof = np.maximum(2, np.minimum(tails, independent - 1))
    law = np.array([centre, np.sqrt(variance * (tails - 2) / tails), dof, np.zeros_like(dof)])
    # A channel that hardly moves would score zeros, which look like a wildly varying noise level.
    law[3] = np.maximum(0, _MEAN_ROOT - mean(np.sqrt(score(law, values)))) ** 2
    return np.where((~np.isnan(values)).sum(axis=0) >= LEAST_VALUES, law, np.nan)


def score(law: Floats, values: Floats) -> Floats:
    """About chi-squared at one degree, by Wallace's approximation."""
    centre, scale, dof, floor = law
    squares = ((values - centre) / scale) ** 2
    knee = np.minimum(dof * np.expm1(_CHECKED / (dof - 0.5)), _FARTHEST**2)
    return np.asarray(
        floor + np.maximum((dof - 0.5) * np.log1p(squares / dof), _CHECKED * squares / knee)
    )
