"""Which row of the common grid each reading belongs in, given that every module has its own clock.

A counter says how many samples have passed, but only up to a multiple of its modulus. A stamp
says roughly when, but can be late by any amount and is never early. So counters step from row to
row, and the *least* delay seen in each window shows how far a module's clock has strayed.

`place` is plain Python for a live bus, where numba's memory would be wasted, and is compiled,
unchanged, for recordings.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

CLOCK = np.dtype(
    [
        ("modulus", "i8"),  # of the counter; 0 without one
        ("started", "i8"),
        ("row", "i8"),  # of the newest reading
        ("counter", "i8"),
        ("position", "f8"),  # its stamp, in rows
        ("delay", "f8"),  # the least delay of the last window
        ("least_delay", "f8"),  # of this window, so far
        ("window_end", "f8"),
        ("burst_until", "f8"),  # frames came in a bunch lately, so stamps cannot show losses
        ("first_usable", "i8"),
    ]
)
Column = NDArray[Any] | list[Any]  # arrays when compiled; lists and dicts are quicker when not
REPEATED, LATE, SURPLUS, SLIPPED = range(4)
COUNT_NAMES = ("repeated_frames", "late_frames", "surplus_frames", "clock_slips")


class RowLimits(NamedTuple):
    """All in rows."""

    wait: int  # for a late frame
    window: int  # between corrections of a clock
    gap: int  # after which a module starts afresh


def _step(clock: Any, position: float, counter: int, wait: int) -> int:
    """How many rows after the module's newest reading this one lies."""
    elapsed = position - clock["row"] - clock["delay"]
    modulus: int = clock["modulus"]
    if modulus == 0:
        if position - clock["position"] < 0.5:
            clock["burst_until"] = position + 25 * wait
        if position < clock["burst_until"] and elapsed < wait:
            return 1
        return max(1, math.floor(elapsed + 0.3))
    step: int = (counter - clock["counter"]) % modulus
    if step == 1:
        return 1
    latest: int = math.floor(elapsed + min(modulus / 4, wait / 2))
    step = latest - (latest - step) % modulus
    # Far in the past is no late frame, but a counter that was reset.
    return step if step > -wait else max(1, math.floor(elapsed + 0.3))


def _correction(clock: Any, position: float, row: int, window: int) -> int:
    """At the end of a window, the whole rows by which the module has strayed from the grid."""
    shift = 0
    if position >= clock["window_end"]:
        least = clock["least_delay"]
        if abs(least) > 0.75:  # past a half, so that jitter does not rock it to and fro
            shift = math.floor(least + 0.5)
        clock["delay"] = least - shift
        clock["least_delay"] = math.inf
        clock["window_end"] = position + window
    clock["least_delay"] = min(clock["least_delay"], position - row - shift)
    return shift


def place(
    positions: Column,
    channels: Column,
    counters: Column,
    values: Column,
    clocks: Column,
    grid: NDArray[np.float64],
    first_row: int,
    newest_row: int,
    limits: RowLimits,
    counts: NDArray[np.int64],
) -> int:
    """Write readings into `grid`, which starts at `first_row`. Returns the newest row written."""
    for index in range(len(positions)):
        position, channel, counter = positions[index], channels[index], counters[index]
        clock = clocks[channel]
        shift = 0
        if not clock["started"] or position - clock["position"] > limits.gap:
            row = math.floor(position + 0.5)
            clock["started"] = 1
            clock["delay"] = clock["least_delay"] = position - row
            clock["window_end"] = position + limits.window
            step = 1
        else:
            step = _step(clock, position, counter, limits.wait)
            row = clock["row"] + step
            if step > 0:
                shift = _correction(clock, position, row, limits.window)
            if shift < -2:  # leave a hole, or the splice would look like a signal
                clock["first_usable"] = min(row, newest_row + 1) + 3
            row += shift
        if step > 0:
            clock["row"], clock["counter"], clock["position"] = row, counter, position

        if row > position + limits.gap or (step > 0 and row < clock["first_usable"]):
            counts[SURPLUS] += 1
        elif shift == -1 and step == 1:
            counts[SLIPPED] += 1  # fast: its row is taken
        elif row < first_row or row <= newest_row - limits.wait:
            counts[REPEATED if step == 0 else LATE] += 1
        elif not math.isnan(grid[row - first_row, channel]):
            same = step <= 0 and grid[row - first_row, channel] == values[index]
            counts[REPEATED if same else SURPLUS] += 1
        else:
            grid[row - first_row, channel] = values[index]
            if shift == 1 and row > first_row and row - 1 > newest_row - limits.wait:
                grid[row - 1 - first_row, channel] = values[index]  # slow, but nothing is lost
                counts[SLIPPED] += 1
            newest_row = max(newest_row, row)
    return newest_row


@functools.cache
def compiled_place() -> Callable[..., int]:
    import numba.extending

    numba.extending.register_jitable(_step)
    numba.extending.register_jitable(_correction)
    compiled: Callable[..., int] = numba.njit(cache=True, nogil=True)(place)
    return compiled
