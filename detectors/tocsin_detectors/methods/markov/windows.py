"""Likelihoods over the last few steps: the paper's equations 9 and 10."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats

# Evidence needs few digits, and single precision is about twice as quick.
EVIDENCE = np.float32
_BATCH_VALUES = 2**14  # small enough to stay in the processor's cache
_Run = tuple[Floats, Floats]  # for the run that ends at each step: its sum, and its best last part


def earlier(values: NDArray[Any], steps: int, fill: float = np.nan) -> NDArray[Any]:
    """Each row's value that many rows before."""
    shifted = np.full_like(values, fill)
    shifted[steps:] = values[: max(0, len(values) - steps)]
    return shifted


def accumulate(ratios: NDArray[Any], window: int, *, cusum: bool) -> NDArray[Any]:
    """The sum of the last `window` steps, or with `cusum` the best sum of up to that many.

    The last two axes are `[step, place]`. A missing step is no evidence.
    """
    layers = ratios.reshape(-1, *ratios.shape[-2:])
    sums, batch = np.empty_like(layers), max(1, _BATCH_VALUES // max(1, layers[0].size))
    for first in range(0, len(layers), batch):
        some = layers[first : first + batch]
        some = np.where(missing, 0, some) if (missing := np.isnan(some)).any() else some
        sums[first : first + batch] = _doubled(some, window, cusum)
    return sums.reshape(ratios.shape)


def _doubled(ratios: Floats, window: int, cusum: bool) -> Floats:
    """Runs are joined by doubling, which gives a step the same bits wherever the array began."""
    run, joined, length, covered = (ratios, ratios), None, 1, 0
    while True:
        if window & length:
            joined = run if joined is None else _join(joined, run, covered, cusum)
            covered += length
            if covered == window:
                return joined[cusum]
        run, length = _join(run, run, length, cusum), 2 * length


def _join(later: _Run, former: _Run, apart: int, cusum: bool) -> _Run:
    """Put before each of the `later` runs the one of `former` that ends `apart` steps earlier."""
    total = np.empty_like(later[0])
    total[:, :apart] = later[0][:, :apart]
    np.add(later[0][:, apart:], former[0][:, :-apart], out=total[:, apart:])
    if not cusum:
        return total, total
    best = np.empty_like(total)
    best[:, :apart] = later[1][:, :apart]
    longer = np.add(later[0][:, apart:], former[1][:, :-apart], out=best[:, apart:])
    np.maximum(longer, later[1][:, apart:], out=longer)
    return total, best
