"""Repeated strikes or steps at one place, which may be far weaker than the traffic around them.

A strike is a frame that stands well over the frames before and after it, and over what the fibre
to either side did at that moment. Passing traffic swells and fades, and so makes few.

Beside a real street, of 48 planted digs, 9 to 22 were lost without the rule that strikes follow one
another, 16 without the rule that each stands alone, and 2 without the flanks.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats, Indices
from tocsin_detectors.methods.aca.compiled import NAN, ZERO
from tocsin_detectors.methods.aca.compiler import kernel, step
from tocsin_detectors.methods.aca.frames import DECIBELS, Frame, FrameFormat
from tocsin_detectors.methods.aca.state import State

_FRAME_HZ = (8.0, 100.0)  # slower frames cannot show a strike, and faster ones are raw samples
BLOCK_S = 0.6  # strikes are counted this often
_BEFORE_S, _AFTER_S = (0.1, 0.2), (0.15, 0.25)  # the frames whose mean a strike must stand over
_DEVIATIONS, _LEAST_DB = 3.6, 5.0  # and by how much
_FLANK_M, _FLANK_NOISE_DB = 25.0, 3.0  # what the flanks did counts only beyond their noise
# A car strikes a manhole twice in quick succession. So a strike must be this much louder than all
# else within this time, unless such quick beats have gone on for longer than a car takes.
_ALONE_DB, _ALONE_S, _QUICK_RUN_S = 3.0, 0.35, 0.9
# A strike counts only if it follows another at such an interval. The latest leaves room for one
# blow of slow work to be lost in traffic.
_SOONEST_S, _LATEST_S = 0.45, 5.2
CHAINED_S = _LATEST_S - _SOONEST_S
_NOISE_BLOCKS = 100  # over which each frame deviation is averaged
_STEP_TO_DEVIATION = math.sqrt(math.pi) / 2  # for normal noise
_SEARCHED = 128  # channels that vector instructions rule out at once, since strikes are rare

Counts = NDArray[np.uint8]


def can_count(frames: FrameFormat) -> bool:
    return _FRAME_HZ[0] <= frames.frame_hz <= _FRAME_HZ[1]


class StrikeCounter(State):
    """Counts each channel's strikes, in blocks of a fixed number of frames."""

    block: int  # frames; 0 if they are too slow or too fast to show strikes
    frame_hz: float
    linear: bool
    unit: np.float32  # decibels in one unit of the frames, or of their logarithm if `linear`
    flank: int  # in channels
    offsets: Indices  # of the frames that a strike must stand over
    weights: Frame  # of each of them
    others: Indices  # the offsets of the frames that must be quieter, if it is to be alone
    ring: Frame  # in dB. The frame that is judged lies in its middle
    frames: Indices  # so far
    filled: Indices  # frames in this block
    blocks: Indices  # so far
    steps: Frame  # the sum over this block of each change from frame to frame
    noise: Frame  # a frame's deviation
    limits: Frame
    heights: Frame  # room for one band
    struck_s: Floats  # for each channel, when it last had a strike
    beat_s: Floats  # when it last had a beat, even a quick one
    run_s: Floats  # when that run of quick beats began
    counts: Counts  # in the block so far

    @staticmethod
    def of(frames: FrameFormat, *, fades: bool = False) -> "StrikeCounter":
        """Where channels fade, a blow may ring on, since its level alone would seldom alarm."""
        hz, shape = min(max(frames.frame_hz, _FRAME_HZ[0]), _FRAME_HZ[1]), frames.shape
        before, after = (
            np.arange(max(1, round(first * hz)), round(last * hz) + 1)
            for first, last in (_BEFORE_S, _AFTER_S)
        )
        far = round(_ALONE_S * hz)
        # A strike may straddle two frames, so the next one to it is never another.
        others = np.r_[-far : 1 - max(2, before[0]), max(2, after[0]) : 0 if fades else far + 1]
        weights = [0.5 / len(side) for side in (before, after) for _ in side]
        struck_s, beat_s, run_s = np.full((3, shape[1]), -np.inf)
        return StrikeCounter(
            block=round(BLOCK_S * hz) if can_count(frames) else 0,
            frame_hz=float(hz),
            linear=frames.scale == "linear",
            unit=np.float32(DECIBELS if frames.scale == "linear" else frames.unit),
            flank=max(2, round(_FLANK_M / frames.spacing_m)),
            offsets=np.r_[-before, after].astype(np.int64),
            weights=np.array(weights, np.float32),
            others=others.astype(np.int64),
            ring=np.full((2 * far + 1 if can_count(frames) else 0, *shape), NAN),
            frames=np.zeros(1, np.int64),
            filled=np.zeros(1, np.int64),
            blocks=np.zeros(1, np.int64),
            steps=np.zeros(shape, np.float32),
            noise=np.zeros(shape, np.float32),
            limits=np.full(shape, np.inf, np.float32),
            heights=np.zeros(shape[1], np.float32),
            struck_s=struck_s,
            beat_s=beat_s,
            run_s=run_s,
            counts=np.zeros(shape[1], np.uint8),
        )

    def gap(self) -> None:
        self.ring.fill(np.nan)
        self.filled[0] = 0


@kernel
def total_strikes(s: StrikeCounter, frames: Frame, totals: Frame) -> None:
    """Add the strikes of every block that these frames complete to each channel's total."""
    for t in range(len(frames) if s.block else 0):
        if count_strikes(s, frames[t]):
            for c in range(len(totals)):
                totals[c] += s.counts[c]


@step
def count_strikes(s: StrikeCounter, frame: Frame) -> bool:
    """Take in a frame. Returns whether it ends a block, whose strikes are then in `counts`."""
    channels, length, heights = len(s.counts), len(s.ring), s.heights
    if not s.filled[0]:
        for c in range(channels):
            s.counts[c] = 0
    s.frames[0] += 1
    newest = s.frames[0] % length
    middle = newest - length // 2  # like all places in the ring, it may count from the end
    for b in range(len(frame)):
        values, new, last, steps = frame[b], s.ring[newest, b], s.ring[newest - 1, b], s.steps[b]
        for c in range(channels):
            if s.linear:
                new[c] = s.unit * np.log(values[c]) if values[c] > 0 else NAN
            else:
                new[c] = s.unit * values[c]
        judged = s.ring[middle, b]
        for c in range(channels):
            steps[c] += abs(new[c] - last[c])
            heights[c] = judged[c]
        for i in range(len(s.offsets)):
            other, weight = s.ring[middle + s.offsets[i], b], s.weights[i]
            for c in range(channels):
                heights[c] -= weight * other[c]
        _search(s, middle, b)
    s.filled[0] += 1
    if s.filled[0] < s.block:
        return False
    s.filled[0] = 0
    _measure_noise(s)
    return True


@step
def _search(s: StrikeCounter, middle: int, b: int) -> None:
    """Judge each channel whose height reaches its limit in this band."""
    for first in range(0, len(s.heights), _SEARCHED):
        heights, limits = s.heights[first : first + _SEARCHED], s.limits[b, first:]
        found = False
        for i in range(len(heights)):
            found |= heights[i] >= limits[i]
        for i in range(len(heights) * found):
            if heights[i] >= limits[i]:
                _judge(s, middle, b, first + i)


@step
def _judge(s: StrikeCounter, middle: int, b: int, c: int) -> None:
    """Count a frame that stands out, if it is local, and the next of a series."""
    heights, now = s.heights, s.frames[0] / s.frame_hz
    if len(heights) > 2 * s.flank:
        left = c - s.flank if c >= s.flank else c + s.flank
        right = c + s.flank if c + s.flank < len(heights) else c - s.flank
        flanks = np.minimum(heights[left], heights[right]) - _FLANK_NOISE_DB
        if heights[c] - flanks < s.limits[b, c]:
            return
    soonest = _SOONEST_S - 1e-4  # so that rounding cannot decide
    if now - s.beat_s[c] >= soonest:
        s.run_s[c] = now
    s.beat_s[c] = now
    if now - s.run_s[c] < _QUICK_RUN_S:
        for offset in s.others:
            if s.ring[middle + offset, b, c] > s.ring[middle, b, c] - _ALONE_DB:
                return
    if now - s.struck_s[c] >= soonest:
        s.counts[c] += now - s.struck_s[c] <= _LATEST_S
        s.struck_s[c] = now


@step
def _measure_noise(s: StrikeCounter) -> None:
    """Follow each frame deviation. Loud blocks are capped, so that strikes hardly raise it."""
    s.blocks[0] += 1
    scale = np.float32(_STEP_TO_DEVIATION / s.block)
    weight = np.float32(1 / min(s.blocks[0], _NOISE_BLOCKS))
    for b in range(len(s.noise)):
        steps, noise, limits = s.steps[b], s.noise[b], s.limits[b]
        for c in range(len(noise)):
            new, old, steps[c] = steps[c] * scale, noise[c], ZERO
            if not np.isnan(new):
                noise[c] = old + weight * (min(new, np.float32(1.5) * old) - old) if old else new
                limits[c] = max(_DEVIATIONS * noise[c], _LEAST_DB)
