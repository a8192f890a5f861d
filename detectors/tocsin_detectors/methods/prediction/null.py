"""The null distribution of a statistic, which puts the scores of all channels on one scale.

It is Student's t. Its degrees of freedom are few if the statistic has heavy tails, or if it moves
so slowly that the calibration holds only a few independent values of it.
"""

import numpy as np

from tocsin_detectors.arrays import Floats, column_means
from tocsin_detectors.series.wandering import effective_size

LEAST_VALUES = 16  # the fewest that anything is fitted to
_LEAST_SCALE = 1e-4  # of the channel's deviation, so that a perfect prediction still has a scale
# Past the score that data could check, or this many deviations, scores grow as squares again.
# Following a heavy t tail to the end would leave a channel deaf to a fault of any size.
_CHECKED, _FARTHEST = 16.0, 20.0
_ANY_MOVE = 1e4  # the highest score of what never varied, which has no scale to tell sizes by
_MEAN_ROOT = 0.8  # the mean root of chi-squared with one degree of freedom: about √(2 / π)


def fit_null(values: Floats, moves: Floats) -> Floats:
    """Fit each column's centre, scale, degrees of freedom and least score, in that order.

    They are NaN for a column with too few values. A departure as large as its channel's `moves` is
    ordinary.
    """
    centre, independent = column_means(values), np.maximum(effective_size(values), 1)
    squares = (values - centre) ** 2
    variance = np.maximum(column_means(squares), _LEAST_SCALE**2)
    # The excess kurtosis is reduced by its standard error, √(24 / n). A t distribution with d
    # degrees of freedom has an excess of 6 / (d − 4), which is then solved for d.
    excess = column_means(squares**2) / variance**2 - 3 - np.sqrt(24 / independent)
    tails = 4 + 6 / np.maximum(excess, 1e-3)
    dof = np.maximum(2, np.minimum(tails, independent - 1))
    scale = np.maximum(np.sqrt(variance * (tails - 2) / tails), moves / _CHECKED**0.5)
    null = np.array([centre, scale, dof, np.zeros_like(dof)])
    # A channel that hardly moves would score zeros, which look like a wildly varying noise level.
    null[3] = np.maximum(0, _MEAN_ROOT - column_means(np.sqrt(Null(null).score(values)))) ** 2
    return np.where((~np.isnan(values)).sum(axis=0) >= LEAST_VALUES, null, np.nan)


class Null:
    """The laws that `fit_null` gave, made ready to score many values."""

    def __init__(self, laws: Floats) -> None:
        self._centre, scale, dof, self._floor = laws
        knee = np.minimum(dof * np.expm1(_CHECKED / (dof - 0.5)), _FARTHEST**2)
        self._gain, self._near, self._far = 1 / (scale * dof**0.5), dof - 0.5, _CHECKED * dof / knee
        self._most = np.where(scale > _LEAST_SCALE, np.inf, _ANY_MOVE)

    def score(self, values: Floats) -> Floats:
        """Turn values into scores that are about chi-squared with one degree of freedom.

        The t distribution is made normal by Wallace's approximation.
        """
        squares = values - self._centre
        squares *= self._gain
        squares *= squares
        scores = np.log1p(squares)
        scores *= self._near
        squares *= self._far
        np.maximum(scores, squares, out=scores)
        np.minimum(scores, self._most, out=scores)
        scores += self._floor
        return np.asarray(scores)
