"""Runs of neighbouring indices."""

import numpy as np
from numpy.typing import NDArray

Range = tuple[int, int]  # first and last, inclusive


def runs(mask: NDArray[np.bool_], reach: int = 1) -> tuple[Range, ...]:
    """The runs of True, joining those that are at most `reach` apart."""
    indices = mask.nonzero()[0]
    if not len(indices):
        return ()
    breaks = np.flatnonzero(indices[1:] - indices[:-1] > reach)
    firsts = [int(indices[0]), *indices[breaks + 1].tolist()]
    lasts = [*indices[breaks].tolist(), int(indices[-1])]
    return tuple(zip(firsts, lasts, strict=True))


def widen(mask: NDArray[np.bool_], by: int) -> NDArray[np.bool_]:
    """A copy of the mask that is also True within `by` places of any True."""
    wide = np.zeros_like(mask)
    for first, last in runs(mask, 2 * by + 1):
        wide[max(0, first - by) : last + by + 1] = True
    return wide


def touch(one: Range, other: Range, reach: int = 0) -> bool:
    """Whether two ranges overlap, once one of them is extended by `reach` at both ends."""
    return one[0] - reach <= other[1] and other[0] - reach <= one[1]
