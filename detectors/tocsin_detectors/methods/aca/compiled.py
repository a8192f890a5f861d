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

_FILES = sorted(resources.files("tocsin_detectors.methods.aca").iterdir(), key=str)
_SOURCES = zlib.crc32(b"".join(each.read_bytes() for each in _FILES if each.name.endswith(".py")))


def kernel(function: Function) -> Function:
    """For a function that Python calls."""
    # numba renews its cache only when the function's own file changes, and these call into others.
    function.__qualname__ += f"_{_SOURCES:08x}"
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def step(function: Function) -> Function:
    """For one that kernels call. It may make no array, which spares it all reference counting."""
    return cast(Function, register_jitable(_nrt=False, error_model="numpy")(function))


def singles(values: Any) -> NDArray[np.float32]:
    """A copy in the one layout for which the kernels are compiled, whatever a file held."""
    return np.array(values, np.float32, order="C")


@register_jitable(_nrt=False, fastmath=True)  # type: ignore[untyped-decorator]
def highest(values: Array, count: int) -> float:
    """Of the first `count` values. None may be NaN, so that many can be compared at once."""
    top = values[0]
    for i in range(count):
        top = max(top, values[i])
    return top  # type: ignore[no-any-return]


@step
def select(values: Array, count: int, rank: int) -> float:
    """The value of this rank among the first `count`, by Hoare's quickselect.

    The smaller ones end up before it. None may be NaN.
    """
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]  # type: ignore[no-any-return]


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
