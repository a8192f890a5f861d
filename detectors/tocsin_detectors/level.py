"""Following a level: the one form that noise, drift and a louder day all take."""

from collections import deque

import numpy as np

from tocsin_detectors.arrays import Floats, any_of


class RecentMedian:
    """Each place's median over its last `length` looks, of which `least` must be known."""

    def __init__(self, length: int, least: int) -> None:
        self.looks: deque[Floats] = deque(maxlen=length)
        self._least = least

    def add(self, values: Floats) -> None:
        """Take a look at every place, with NaN where there is nothing to see."""
        self.looks.append(values)

    @property
    def value(self) -> Floats:
        """NaN where too little is known. There must have been a look."""
        (median,), known = quantiles(np.array(self.looks), [0.5])
        return np.where(known >= self._least, median, np.nan)


def quantile(values: Floats, share: float) -> Floats:
    """One of the `quantiles`. It is NaN for a column that has nothing else."""
    return np.asarray(quantiles(values, [share])[0][0])


def quantiles(values: Floats, shares: list[float]) -> tuple[Floats, Floats]:
    """These quantiles down the first axis, without the NaNs, and how many values each rests on.

    `np.nanquantile` would loop in Python.
    """
    ordered = np.sort(values, axis=0)  # the missing come last
    if not any_of(np.isnan(ordered[-1])):
        found = ordered.take([int(share * len(values)) for share in shares], axis=0)
        return found, np.full(values.shape[1:], len(values))
    known = len(values) - np.isnan(values).sum(axis=0)
    ranks = np.multiply.outer(shares, known).astype(np.intp)
    return ordered.take(ranks * known.size + np.arange(known.size).reshape(known.shape)), known
