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

# The state of one channel's clock. A position is a stamp, counted in rows from the grid's origin. A
# reading's delay is its position minus the row that it was given.
CLOCK = np.dtype(
    [
        ("modulus", "i8"),  # how many values the counter runs through; 0 without a counter
        ("lowest", "i8"),  # the least and the greatest counter that have been seen
        ("highest", "i8"),
        ("cycle", "i8"),  # how many values it has been seen to run through; 0 until it wraps
        ("started", "i8"),
        ("row", "i8"),  # the newest reading's row
        ("counter", "i8"),  # the newest reading's counter
        ("position", "f8"),  # the newest reading's position
        ("delay", "f8"),  # the least delay in the last window
        ("least_delay", "f8"),  # the least delay in the current window, so far
        ("window_end", "f8"),  # the position at which the clock is next corrected
        ("burst_until", "f8"),  # until here, a recent burst means that stamps cannot show losses
        ("first_usable", "i8"),  # readings for earlier rows are dropped, to leave a hole
    ]
)
# The compiled loop takes arrays. In plain Python, lists and dicts are quicker.
Column = NDArray[Any] | list[Any]
REPEATED, LATE, SURPLUS, SLIPPED = range(4)  # indices into `COUNT_NAMES`
COUNT_NAMES = ("repeated_frames", "late_frames", "surplus_frames", "clock_slips")


class RowLimits(NamedTuple):
    """The aligner's time limits, converted to rows."""

    wait: int  # how long a row waits for a late frame
    window: int  # how long passes between corrections of a clock
    gap: int  # how long a silence makes a module's clock start afresh


def _cycle(clock: Any, position: float, counter: int, elapsed: float) -> int:
    """Return how many values the counter runs through, which may be fewer than the DBC says.

    Many counters skip 0, or keep their top value to mean "invalid". That shows when one goes from
    its highest value to its lowest in a single period, too soon for a frame to have been lost.
    """
    if not clock["lowest"] <= counter <= clock["highest"]:
        clock["lowest"] = min(clock["lowest"], counter)
        clock["highest"] = max(clock["highest"], counter)
        clock["cycle"] = 0
    wraps = clock["counter"] == clock["highest"] and counter == clock["lowest"]
    # A counter starts from 0 or 1. A step back by one value is a late frame, and no cycle.
    on_time = position - clock["position"] > 0.5 and elapsed < 1.5
    if wraps and counter <= 1 and clock["highest"] - counter > 1 and on_time:
        clock["cycle"] = clock["highest"] - counter + 1
    cycle: int = clock["cycle"] if clock["cycle"] else clock["modulus"]
    return cycle


def _step(clock: Any, position: float, counter: int, wait: int) -> int:
    """How many rows after the module's newest reading this one lies."""
    elapsed = position - clock["row"] - clock["delay"]
    modulus: int = clock["modulus"]
    if modulus == 0:
        # Frames under half a period apart came in a burst, so they were held up on the way. For the
        # next 25 waits, a short pause is taken for another hold-up and not for a loss.
        if position - clock["position"] < 0.5:
            clock["burst_until"] = position + 25 * wait
        if position < clock["burst_until"] and elapsed < wait:
            return 1
        # Stamps are late and never early, so a fraction of a row is rounded up only from 0.7.
        return max(1, math.floor(elapsed + 0.3))
    modulus = _cycle(clock, position, counter, elapsed)
    step: int = (counter - clock["counter"]) % modulus
    if step == 1:
        return 1
    # Take the latest step that agrees with the counter and that the stamp allows. The margin covers
    # an error in the estimated delay, and is too small to add a whole turn of the counter.
    latest: int = math.floor(elapsed + min(modulus / 4, wait / 2))
    step = latest - (latest - step) % modulus
    # A step far into the past is not a late frame but a counter that was reset, so the stamp
    # decides.
    return step if step > -wait else max(1, math.floor(elapsed + 0.3))


def _restart(clock: Any, position: float, counter: int, window: int) -> int:
    """Set a clock by its first reading, or its first after a silence. Returns the reading's row."""
    row = math.floor(position + 0.5)
    if not clock["started"]:
        clock["lowest"] = clock["highest"] = counter
    clock["started"] = 1
    clock["delay"] = clock["least_delay"] = position - row
    clock["window_end"] = position + window
    return row


def _correction(clock: Any, position: float, window: int) -> int:
    """End a window. Returns the whole rows by which to shift the module, if it has strayed."""
    least, shift = clock["least_delay"], 0
    if abs(least) > 0.75:  # well past a half, so that jitter does not shift it to and fro
        shift = math.floor(least + 0.5)
    clock["delay"] = least - shift
    clock["least_delay"] = math.inf
    clock["window_end"] = position + window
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
    wait, window, gap = limits
    for index in range(len(positions)):
        position, channel, counter = positions[index], channels[index], counters[index]
        clock = clocks[channel]
        shift = 0
        if not clock["started"] or position - clock["position"] > gap:
            step, row = 1, _restart(clock, position, counter, window)
        else:
            follows = clock["counter"] + 1 == counter <= clock["highest"]  # as nearly all do
            step = 1 if follows else _step(clock, position, counter, wait)
            row = clock["row"] + step
            if step > 0 and position >= clock["window_end"]:
                shift = _correction(clock, position, window)
            if step > 0 and position - row - shift < clock["least_delay"]:
                clock["least_delay"] = position - row - shift
            # After a large step back, three rows are left empty. Otherwise the splice would look
            # like a signal.
            if shift < -2:
                clock["first_usable"] = min(row, newest_row + 1) + 3
            row += shift
        if step > 0:
            clock["row"], clock["counter"], clock["position"] = row, counter, position

        if row > position + gap or (step > 0 and row < clock["first_usable"]):
            counts[SURPLUS] += 1
        elif shift == -1 and step == 1:
            counts[SLIPPED] += 1  # the module runs fast, so this sample is dropped
        elif row < first_row or row <= newest_row - wait:
            counts[REPEATED if step == 0 else LATE] += 1
        elif not math.isnan(grid[row - first_row, channel]):
            same = step <= 0 and grid[row - first_row, channel] == values[index]
            counts[REPEATED if same else SURPLUS] += 1
        else:
            grid[row - first_row, channel] = values[index]
            if shift == 1 and row > first_row and row - 1 > newest_row - wait:
                # The module runs slow, so this sample is doubled to fill the row that it skipped.
                grid[row - 1 - first_row, channel] = values[index]
                counts[SLIPPED] += 1
            newest_row = row if row > newest_row else newest_row
    return newest_row


@functools.cache
def compiled_place() -> Callable[..., int]:
    """Return `place` compiled. numba is imported only here, so that a live bus does without it."""
    import numba.extending

    for helper in (_cycle, _step, _restart, _correction):
        numba.extending.register_jitable(helper)
    compiled: Callable[..., int] = numba.njit(cache=True, nogil=True)(place)
    return compiled
