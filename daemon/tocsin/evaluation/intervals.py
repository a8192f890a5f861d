"""95% confidence intervals that hold for small counts."""

import math
from collections.abc import Sequence

from scipy import special

TAIL = 0.025  # the chance on each side of a 95% interval


def of_share(hits: int, trials: int) -> tuple[float, float]:
    """The interval for a binomial share, by Clopper and Pearson's exact method."""
    low = special.betaincinv(hits, trials - hits + 1, TAIL) if hits else 0.0
    high = special.betaincinv(hits + 1, trials - hits, 1 - TAIL) if hits < trials else 1.0
    return float(low), float(high)


def of_count(count: int) -> tuple[float, float]:
    """The interval for the mean of a Poisson count, by Garwood's exact method."""
    low = special.gammaincinv(count, TAIL) if count else 0.0
    return float(low), float(special.gammaincinv(count + 1, 1 - TAIL))


def of_median(values: Sequence[float]) -> tuple[float, float] | None:
    """The interval for a median, by order statistics, which assume no distribution.

    It is None for fewer than six values, which cannot give 95%.
    """
    ordered, count = sorted(values), len(values)
    outside = sum(special.bdtr(k, count, 0.5) <= TAIL for k in range(math.ceil(count / 2)))
    return (ordered[outside - 1], ordered[-outside]) if outside else None
