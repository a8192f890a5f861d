"""The filter bank's inner loops.

Channels lie side by side in tiles, so that the compiler filters many in one instruction. A tile's
state is `[part, channel]`: five parts for the numerator, which all bands share, and five for each
band. Lanes that lack a sample are redone one by one afterwards, which keeps the main loop plain.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.methods.aca.compiler import inlined, kernel, step
from tocsin_detectors.methods.aca.prefetch import CACHE_LINE, prefetch

Array = NDArray[Any]
Five = tuple[float, float, float, float, float]

TILE = 256  # channels whose states fit in the first-level cache together
PARTS = 5  # two past inputs and two past outputs, then a running total
ROWS = 5  # filtered between a load and a store of the state
BLANK = 8  # samples distrusted after a gap, for each one that was missing
HUGE = np.float32(1e12)  # beyond this an energy could overflow, and no instrument reads it
_TINY = 1e-25  # a dead channel's state would decay into denormals, which are very slow


@inlined
def _load(state: Array, c: int) -> Five:
    """One channel's five parts, from a section of a tile's state."""
    return state[c], state[c + TILE], state[c + 2 * TILE], state[c + 3 * TILE], state[c + 4 * TILE]


@inlined
def _store(state: Array, c: int, parts: Five) -> None:
    state[c], state[c + TILE], state[c + 2 * TILE], state[c + 3 * TILE], state[c + 4 * TILE] = parts


@inlined
def _difference(parts: Five, sample: float) -> tuple[Five, float]:
    """(1 − z⁻²)², which removes any offset exactly. The total shows whether anything moved."""
    x1, x2, d1, d2, activity = parts
    step = sample - x2
    return (sample, x1, step, d1, activity + abs(step)), step - d2


@partial(step, forceinline=True, fused=True)
def _resonate(parts: Five, drive: float, feedback: tuple[float, float, float, float]) -> Five:
    """Advance one band's two second-order sections by a sample, and add up the output's energy."""
    w1, w2, y1, y2, energy = parts
    w = drive + feedback[1] * w2 + feedback[0] * w1
    y = w + feedback[3] * y2 + feedback[2] * y1
    return w, w1, y, y1, energy + y * y


@inlined
def _rows(
    rows: int, width: int, samples: Array, stride: int, drive: Array, feedback: Array, state: Array
) -> None:
    """Filter a tile's next rows, which lie `stride` apart in the flat `samples`.

    It is inlined where `rows` is a constant, so that its loops unroll.
    """
    for c in range(width):
        parts = _load(state, c)
        for t in range(rows):
            sample = drive.dtype.type(samples[np.uint64(t * stride + c)])
            parts, drive[t * TILE + c] = _difference(parts, sample)
        _store(state, c, parts)
    for band in range(len(feedback)):
        # A whole tile's rows lie too far apart for the processor to foresee. They are asked for a
        # few at a time, since it stalls when too many requests are open.
        for t in range(band, rows * (width == TILE), len(feedback)):
            coming = numba.intp(samples.ctypes.data) + (ROWS + t) * stride * samples.itemsize
            for offset in range(0, TILE * samples.itemsize + CACHE_LINE, CACHE_LINE):
                prefetch(coming + offset)
        terms = feedback[band, 0], feedback[band, 1], feedback[band, 2], feedback[band, 3]
        section = state[(band + 1) * PARTS * TILE :]
        for c in range(width):
            parts = _load(section, c)
            for t in range(rows):
                parts = _resonate(parts, drive[t * TILE + c], terms)
            _store(section, c, parts)


@step
def _many_rows(
    width: int, samples: Array, stride: int, drive: Array, feedback: Array, state: Array
) -> None:
    _rows(ROWS, width, samples, stride, drive, feedback, state)


@step
def _one_row(
    width: int, samples: Array, stride: int, drive: Array, feedback: Array, state: Array
) -> None:
    _rows(1, width, samples, stride, drive, feedback, state)


@kernel
def filter_frames(
    samples: Array,
    column: int,
    stops: Array,
    energies: Array,
    frame_start: int,
    first_row: int,
    feedback: Array,
    gains: Array,
    settle: Array,
    states: Array,
    drive: Array,
    lacks: Array,
    missed: Array,
    trusted_from: Array,
) -> None:
    """Filter the channels from `column` on, and collect a frame before each row in `stops`."""
    start, stride, flat = 0, samples.shape[1], samples.reshape(-1)
    for index in range(len(stops) + 1):
        stop = stops[index] if index < len(stops) else len(samples)
        rest = flat[start * stride + column :]
        _filter_all(stop - start, rest, stride, feedback, states, drive, lacks)
        if index < len(stops):
            end = first_row + stop
            _collect(energies[index], frame_start, end, gains, settle, states, missed, trusted_from)
            start, frame_start = stop, end


@step
def _filter_all(
    count: int,
    samples: Array,
    stride: int,
    feedback: Array,
    states: Array,
    drive: Array,
    lacks: Array,
) -> None:
    """Advance every channel by `count` rows as if nothing were missing, and count what is."""
    for tile in range(len(states)):
        first = tile * TILE
        width = min(TILE, len(lacks) - first)
        state, lacking = states[tile], lacks[first:]
        start = 0
        while start < count:
            rows, corner = ROWS if count - start >= ROWS else 1, samples[start * stride + first :]
            if rows == ROWS:
                _many_rows(width, corner, stride, drive, feedback, state)
            else:
                _one_row(width, corner, stride, drive, feedback, state)
            for t in range(rows if samples.itemsize > 2 else 0):  # a small integer is never missing
                row = corner[t * stride :]
                for c in range(width):
                    lacking[c] += not abs(row[c]) < HUGE
            start += rows


@kernel
def filter_across_gaps(
    series: Array,
    channels: Array,
    first_row: int,
    feedback: Array,
    settle: Array,
    before: Array,
    states: Array,
    missed: Array,
    trusted_from: Array,
) -> None:
    """Redo these channels from the states `before`, skipping the samples that they lack."""
    for index in range(len(channels)):
        channel = channels[index]
        tile, c = channel // TILE, channel % TILE
        old, new, samples = before[tile], states[tile], series[index]
        gap = 0
        for band in range(len(feedback)):
            terms = feedback[band, 0], feedback[band, 1], feedback[band, 2], feedback[band, 3]
            section = c + (band + 1) * PARTS * TILE
            shared, own, gap = _load(old, c), _load(old, section), missed[channel]
            for t in range(len(samples)):
                sample = samples[t]
                if not abs(sample) < HUGE:
                    gap += 1
                    continue
                if gap:
                    until = first_row + t + min(settle[band], BLANK * gap)
                    trusted_from[band, channel] = max(trusted_from[band, channel], until)
                    if BLANK * gap >= settle[-1]:  # start as if it had always had this value
                        zero = sample - sample
                        shared, own = (
                            (sample, sample, zero, zero, shared[4]),
                            (zero, zero, zero, zero, own[4]),
                        )
                    gap = 0
                shared, drive = _difference(shared, sample)
                own = _resonate(own, drive, terms)
            _store(new, section, own)
            _store(new, c, shared)
        missed[channel] = gap


@step
def _collect(
    energy: Array,
    start: int,
    stop: int,
    gains: Array,
    settle: Array,
    states: Array,
    missed: Array,
    trusted_from: Array,
) -> None:
    """Take the mean energy of the rows from `start` to `stop`, and begin a new frame."""
    for tile in range(len(states)):
        first, state = tile * TILE, states[tile]
        gaps, activity = missed[first : first + TILE], state[4 * TILE : 5 * TILE]
        for band in range(len(gains)):
            totals = state[((band + 1) * PARTS + 4) * TILE :]
            means, trusted = energy[band, first:], trusted_from[band, first:]
            scale = gains[band] ** 2 / (stop - start)
            for c in range(len(gaps)):
                means[c] = totals[c] * scale if (gaps[c] == 0) & (trusted[c] <= start) else np.nan
                totals[c] = 0
        for c in range(len(gaps)):
            if activity[c] == 0 and gaps[c] == 0:
                for band in range(len(gains)):
                    energy[band, first + c] = 0
                    # When a dead channel comes back, the step to its offset is no event.
                    trusted_from[band, first + c] = 2 * stop - start + 2 * settle[band]
                for part in range(PARTS, (len(gains) + 1) * PARTS):
                    if abs(state[part * TILE + c]) < _TINY:
                        state[part * TILE + c] = 0
            activity[c] = 0
