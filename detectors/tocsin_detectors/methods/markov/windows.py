"""Likelihoods over the last few steps: the paper's equations 9 and 10."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats

# Evidence needs few digits, and single precision is about twice as quick.
EVIDENCE = np.float32
_BATCH_VALUES = 2**15  # small enough to stay in the processor's cache
_Run = tuple[Floats, Floats]  # for the run that ends at each step: its sum, and its best last part


def earlier(values: NDArray[Any], steps: int, fill: float = np.nan) -> NDArray[Any]:
    """Each row's value that many rows before."""
    shifted = np.empty_like(values)
    shifted[:steps], shifted[steps:] = fill, values[: max(0, len(values) - steps)]
    return shifted


def accumulate(ratios: NDArray[Any], window: int, *, cusum: bool) -> NDArray[Any]:
    """The sum of the last `window` steps, or with `cusum` the best sum of up to that many.

    The last two axes are `[step, place]`. A missing step is no evidence.
    """
    *layers, steps, places = ratios.shape
    # After a window of zeros, all the layers can be taken for one line, which is the quickest.
    lead = (window - 1) * places
    padded = np.zeros((math.prod(layers), lead + steps * places), ratios.dtype)
    padded[:, lead:] = ratios.reshape(len(padded), -1)
    batch = max(1, _BATCH_VALUES // max(1, padded.shape[1]))
    for first in range(0, len(padded), batch):
        line = padded[first : first + batch].ravel()
        line[np.isnan(line)] = 0
        line[lead:] = _doubled(line, window, places, cusum)
    return padded[:, lead:].reshape(ratios.shape)


def _doubled(line: Floats, window: int, places: int, cusum: bool) -> Floats:
    """Runs are joined by doubling, which gives a step the same bits wherever the line began."""
    run, joined, length, covered = (line, line), None, 1, 0
    while True:
        if window & length:
            joined = run if joined is None else _join(joined, run, covered * places, cusum)
            covered += length
            if covered == window:
                return joined[cusum]
        run, length = _join(run, run, length * places, cusum), 2 * length


def _join(later: _Run, former: _Run, apart: int, cusum: bool) -> _Run:
    """Put before each of the `later` runs the one of `former` that ends `apart` values earlier."""
    first = len(later[0]) - len(former[0]) + apart  # those before it have no such run
    total = later[0][first:] + former[0][:-apart]
    if not cusum:
        return total, total
    longer = later[0][first:] + former[1][:-apart]
    return total, np.maximum(longer, later[1][first:], out=longer)
