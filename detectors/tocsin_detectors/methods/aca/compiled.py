"""The small operations that the steps of a watching fibre share.

A narrow stream has 72,000 cycles in a day, and each depends on the last, so NumPy cannot batch
them. Each step therefore keeps a `State` of arrays, which one compiled loop (watch.py) changes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Mask
from tocsin_detectors.methods.aca.compiler import step

Array = NDArray[Any]

NAN, ZERO, ONE = np.float32("nan"), np.float32(0), np.float32(1)
_LOWEST = np.float32("-inf")


def singles(values: Any) -> NDArray[np.float32]:
    """A copy in the one layout for which the kernels are compiled, whatever a file held."""
    return np.array(values, np.float32, order="C")


@step
def highest(values: Array, count: int) -> Any:
    """Of the first `count` values, which are float32. A NaN is passed over.

    They are compared as integers, since the compiler vectorises no search among floats.
    """
    top = _flip(np.float32(_LOWEST).view(np.int32))
    for i in range(count):
        value = np.float32(_LOWEST if np.isnan(values[i]) else values[i])
        top = max(top, _flip(value.view(np.int32)))
    return np.int32(_flip(top)).view(np.float32)


@step
def _flip(bits: np.int32) -> np.int32:
    """Turn a float's bits into an integer that sorts as the float does, or turn them back."""
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF))


@step
def select(values: Array, count: int, rank: int) -> float:
    """The value of this rank among the first `count`, by quickselect.

    The smaller ones end up before it. None may be NaN.
    """
    start, stop = 0, count
    while stop - start > 1:
        pivot = values[rank]
        edge = _partition(values, start, stop, pivot, False)
        if edge == start:  # the pivot is the least, and many may be equal to it
            edge = _partition(values, start, stop, pivot, True)
            if rank < edge:
                break
        start, stop = (start, edge) if rank < edge else (edge, stop)
    return values[rank]  # type: ignore[no-any-return]


@step
def _partition(values: Array, start: int, stop: int, pivot: float, or_equal: bool) -> int:
    """Move the values under the pivot to the front of a range, and return where they end.

    It swaps every value, since on noise a branch would be mispredicted half of the time.
    """
    edge = np.uint64(start)  # unsigned, which spares the checks for a negative index
    for i in range(edge, np.uint64(stop)):
        value = values[i]
        values[i], values[edge] = values[edge], value
        edge += np.uint64((not value > pivot) if or_equal else value < pivot)
    return np.int64(edge)  # type: ignore[return-value]


@step
def fibre_median(values: Array, room: Array) -> float:
    """The median of one band. About a thousand of its channels are enough for that."""
    count = 0
    for c in range(0, len(values), max(1, len(values) // 1024)):
        room[count] = values[c]
        count += 1
    upper = select(room, count, count // 2)
    return upper if count % 2 else (upper + highest(room, count // 2)) / np.float32(2)


@step
def spread(mask: Mask, by: int, wide: Mask) -> None:
    """Set `wide` to `ranges.widen(mask, by)`."""
    last = -2 * by - 1
    for c in range(len(mask) + by):
        if c < len(mask) and mask[c]:
            last = c
        if c >= by:
            wide[c - by] = c - last <= 2 * by
