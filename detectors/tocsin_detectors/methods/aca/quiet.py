"""Each channel's quiet level, followed beneath whatever passes over it."""

import math

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.methods.aca.compiled import NAN, Array, select
from tocsin_detectors.methods.aca.compiler import kernel, step
from tocsin_detectors.methods.aca.decibels import Decibels
from tocsin_detectors.methods.aca.fading import UNFADED_SHARE
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.record import QUIET_SHARE
from tocsin_detectors.methods.aca.state import State

# The level rises slowly and not far, since `must_catch` counts from it.
_MOST_RISE_DB = 10.0  # over the calibration, however long the background stays louder
_RISE_DB_PER_S, _LARGEST_STEP_DB = 0.5 / 60, 0.1
_LOCAL_RISE_DB = 1.0  # beyond the whole fibre's, so that a source at one spot is never learnt
_LOCAL_FALL_DB = 6.0  # under its neighbours; a channel that falls further has more likely faded
_FADED_DB = 4.0  # under even that, and it is named as deaf
# A level that rests on fewer cycles than this may have been learnt while something passed. It falls
# at once towards any cycle that is further under it than noise would be.
_YOUNG, _NOISE_DB = 250, 2.0
# A level that no cycle has come down to for this long returns to the calibrated one faster.
_LEFT_CYCLES, _RETURN = 50, 8
_LOUD_STRETCH_DB, _LOUD_CHANNEL_DB = 8.0, 15.0  # over the neighbours; single channels vary more
_LOUD_HYSTERESIS_DB = 2.0
_LEAST_NEIGHBOURS, _NEIGHBOURS_PER_REACH = 48, 24
_REVIEW_CYCLES = 8  # between comparisons with the neighbours, which are costly and change slowly
_STRETCH = 5  # channels


class QuietLevels(State):
    """The 10th percentile of each band and channel's cycles, in dB over its calibrated value.

    It steps up at each cycle above it and nine times as far down at each below, so it settles
    where one cycle in ten is below. Cycles that alarm never raise it past the calibration.
    Where channels fade it is the 90th percentile instead.
    """

    absolute: Frame  # as in `Decibels`, like the next
    energies: Mask
    step_db: float
    falls: float  # how many steps it falls by
    most_rise: float
    window: int  # the channels in a neighbourhood
    starts: Indices  # of the neighbourhoods, which overlap by half
    cycles: Indices  # that the levels rest on
    level: Frame
    neighbours: Frame  # the median of the levels around each, on the scale of its own
    lowest: Frame  # how far each level may fall
    highest: Floats  # how far each band's may rise
    above_for: Array
    change_db: Floats  # of the fibre as a whole
    loud: Mask  # for each channel: far over its neighbours
    was_loud: Mask  # the same in the calibration
    room: Frame

    @staticmethod
    def of(
        decibels: Decibels, learnt: int, cycle_s: float, options: Options, *, fades: bool
    ) -> "QuietLevels":
        bands, channels = shape = decibels.absolute.shape
        window = min(max(_LEAST_NEIGHBOURS, _NEIGHBOURS_PER_REACH * options.reach), channels)
        starts = np.linspace(0, channels - window, math.ceil(2 * channels / window) - 1)
        return QuietLevels(
            decibels.absolute,
            decibels.energies,
            step_db=min(_RISE_DB_PER_S * cycle_s, _LARGEST_STEP_DB),
            falls=1 / (UNFADED_SHARE if fades else QUIET_SHARE) - 1,
            most_rise=_MOST_RISE_DB if options.adapt else 0.0,
            window=window,
            starts=starts.astype(np.int64),
            cycles=np.array([max(learnt, _YOUNG * fades)], np.int64),
            level=np.zeros(shape, np.float32),
            neighbours=np.zeros(shape, np.float32),
            lowest=np.zeros(shape, np.float32),
            highest=np.zeros(bands),
            above_for=np.zeros(shape, np.int32),
            change_db=np.zeros(1),
            loud=np.zeros(channels, bool),
            was_loud=np.zeros(channels, bool),
            room=np.zeros((3, max(channels, _STRETCH)), np.float32),
        )

    def review_afresh(self) -> None:
        """Work out what follows from the levels: first the calibrated ones, then the present."""
        present = self.level.copy()
        self.level[:], self.loud[:] = 0, False
        _review(self)
        self.level[:], self.was_loud[:] = present, self.loud
        if present.any():
            _review(self)

    def checkpoint(self) -> Arrays:
        return {"quiet": self.level.copy(), "quiet_cycles": np.array(self.cycles[0])}

    def resume(self, checkpoint: Arrays) -> None:
        self.level[:], self.cycles[0] = checkpoint["quiet"], checkpoint["quiet_cycles"]


@step
def follow_quiet(q: QuietLevels, cycle: Frame, trusted: Mask, flagged: Mask) -> None:
    """Take in a cycle's levels. Only those of `trusted` channels say anything."""
    young = q.cycles[0] < _YOUNG
    for b in range(len(cycle)):
        levels, above_for = q.level[b], q.above_for[b]
        for c in range(len(levels)):
            level = levels[c]
            gap = cycle[b, c] - level if trusted[c] and q.energies[b, c] else NAN
            above_for[c] = (above_for[c] + 1) * (gap > 0)
            returning = above_for[c] > _LEFT_CYCLES and level < np.fmin(q.neighbours[b, c], 0)
            up = _RETURN if returning else (gap > 0) & (not flagged[c])
            level += q.step_db * (up - (gap < 0) * q.falls)
            if young and gap < -_NOISE_DB:
                level += (gap + _NOISE_DB) / 2
            levels[c] = np.minimum(np.maximum(level, q.lowest[b, c]), q.highest[b])
    q.cycles[0] += 1
    if q.cycles[0] < _YOUNG or q.cycles[0] % _REVIEW_CYCLES == 0:
        _review(q)


@step
def has_faded(q: QuietLevels, band: int, channel: int, loudest: float) -> bool:
    """Whether it has lately stayed far under any level that could be followed."""
    return q.energies[band, channel] and loudest < q.lowest[band, channel] - _FADED_DB  # type: ignore[no-any-return]


@kernel
def _review(q: QuietLevels) -> None:
    """Set how far each level may move, by the whole fibre's change and by its neighbours."""
    (bands, channels), values, over, room = q.level.shape, q.room[0], q.room[1], q.room[2]
    q.change_db[0] = 0
    for b in range(bands):
        for c in range(channels):
            values[c] = q.level[b, c] if q.energies[b, c] else NAN
        change = _median(values, 0, channels, room)
        q.change_db[0] += 0 if np.isnan(change) else change / bands
        q.highest[b] = np.minimum(np.maximum(change, 0) + _LOCAL_RISE_DB, q.most_rise)
        for c in range(channels):
            values[c] = q.absolute[b, c] + q.level[b, c]
        usual = q.neighbours[b]
        _typical(values, q.starts, q.window, room, usual)
        for c in range(channels):
            over[c] = np.fmax(over[c] if b else NAN, values[c] - usual[c])
            usual[c] -= q.absolute[b, c]
            q.lowest[b, c] = np.fmin(np.minimum(change, 0), usual[c]) - _LOCAL_FALL_DB
    for c in range(channels):
        over[c] = (0 if np.isnan(over[c]) else over[c]) + q.loud[c] * _LOUD_HYSTERESIS_DB
    for c in range(channels):
        loud, period = 0, max(1, 2 * channels - 2)
        for other in range(c - _STRETCH // 2, c + _STRETCH // 2 + 1):
            i = other if 0 <= other < channels else other % period  # mirrored at the ends
            loud += over[i if i < channels else period - i] >= _LOUD_STRETCH_DB
        q.loud[c] = loud > _STRETCH // 2 or over[c] >= _LOUD_CHANNEL_DB


@step
def _typical(values: Frame, starts: Indices, window: int, room: Frame, out: Frame) -> None:
    """For each channel, the median around it, interpolated between those of the neighbourhoods."""
    c, before, before_at = 0, np.nan, 0.0
    for start in starts:
        median, at = _median(values, start, start + window, room), start + (window - 1) / 2
        if not np.isnan(median):
            while c <= at:
                share = (at - c) / (at - before_at)
                out[c] = median if np.isnan(before) else median + share * (before - median)
                c += 1
            before, before_at = median, at
    for rest in range(c, len(out)):
        out[rest] = before


@step
def _median(values: Frame, start: int, stop: int, room: Frame) -> float:
    """Of a range, without its NaNs. Of two middle values it takes the lower."""
    count = 0
    for c in range(start, stop):
        room[count] = values[c]
        count += np.isfinite(values[c])
    return select(room, count, (count - 1) // 2) if count else np.nan
