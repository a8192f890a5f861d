"""How the steps of a watching fibre are compiled, and the small operations that they share.

A narrow stream has 72,000 cycles in a day, and each depends on the last, so NumPy cannot batch
them. Each step therefore keeps its state in a named tuple of arrays, which one compiled loop
(watch.py) changes in place. A number that changes is an array with one element.
"""

import zlib
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from tocsin_detectors.arrays import Mask

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

NAN, ZERO, ONE = np.float32("nan"), np.float32(0), np.float32(1)
_LOWEST = np.float32("-inf")

_FILES = sorted(resources.files("tocsin_detectors.methods.aca").iterdir(), key=str)
_SOURCES = zlib.crc32(b"".join(each.read_bytes() for each in _FILES if each.name.endswith(".py")))


def kernel(function: Function) -> Function:
    """For a function that Python calls."""
    # numba renews its cache only when the function's own file changes, and these call into others.
    function.__qualname__ += f"_{_SOURCES:08x}"
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def step(function: Function) -> Function:
    """For one that kernels call. It may make no array, which spares it all reference counting.

    It is inlined, since a call copies the description of every array in the tuples that it passes.
    """
    register = register_jitable(_nrt=False, forceinline=True, error_model="numpy")
    return cast(Function, register(function))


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
