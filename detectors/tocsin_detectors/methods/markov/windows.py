"""Likelihoods over the last few steps: the paper's equations 9 and 10."""

import numpy as np

from tocsin_detectors.arrays import Floats


def earlier(values: Floats, steps: int, fill: float = np.nan) -> Floats:
    """Each row's value that many rows before."""
    shifted = np.full_like(values, fill)
    shifted[steps:] = values[: max(0, len(values) - steps)]
    return shifted


def accumulate(ratios: Floats, window: int, *, cusum: bool) -> Floats:
    """The sum of the last `window` rows, or with `cusum` the best sum of up to that many.

    Runs are joined by doubling, which is quick and gives a row the same bits wherever the array
    began. A missing row is no evidence.
    """
    run_sum = run_best = np.where(np.isnan(ratios), 0, ratios)
    total, best = np.zeros_like(run_sum), np.full_like(run_sum, -np.inf)
    length, covered = 1, 0
    while True:
        if window & length:
            if cusum:
                best = np.maximum(best, total + earlier(run_best, covered, -np.inf))
            total = total + earlier(run_sum, covered, 0)
            covered += length
        if covered == window:
            return best if cusum else total
        if cusum:
            run_best = np.maximum(run_best, run_sum + earlier(run_best, length, -np.inf))
        run_sum = run_sum + earlier(run_sum, length, 0)
        length *= 2
