"""Repeated strikes or steps at one place, which may be far weaker than the traffic around them.

A strike is a frame that stands well over the frames before and after it, and over what the fibre
to either side did at that moment. Passing traffic swells and fades, and so makes few.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.methods.aca.frames import DECIBELS, Frame, FrameFormat

_FRAME_HZ = (8.0, 100.0)  # slower frames cannot show a strike, and faster ones are raw samples
BLOCK_S = 0.6  # strikes are looked for this often
_BEFORE_S, _AFTER_S = (0.1, 0.2), (0.15, 0.25)  # the frames that a strike must stand over
_DEVIATIONS, _LEAST_DB = 3.6, 5.0  # and by how much
_FLANK_M, _FLANK_NOISE_DB = 25.0, 3.0  # what the flanks did counts only beyond their noise
# A strike counts only if it follows another at such an interval. A car's second axle comes sooner.
# The latest leaves room for one blow of slow work to be lost in traffic.
_SOONEST_S, _LATEST_S = 0.45, 5.2
CHAINED_S = _LATEST_S - _SOONEST_S
_NOISE_BLOCKS = 100  # over which each frame deviation is averaged
_STEP_TO_DEVIATION = math.sqrt(math.pi) / 2  # for normal noise

Counts = NDArray[np.uint8]


def can_count(frames: FrameFormat) -> bool:
    return _FRAME_HZ[0] <= frames.frame_hz <= _FRAME_HZ[1]


class StrikeCounter:
    """Counts each channel's strikes, in blocks of a fixed number of frames."""

    def __init__(self, frames: FrameFormat) -> None:
        self._format, hz = frames, frames.frame_hz
        self._before, self._after = (
            range(max(1, round(first * hz)), round(last * hz) + 1)
            for first, last in (_BEFORE_S, _AFTER_S)
        )
        self.block = round(BLOCK_S * hz)
        self._context = self._before[-1] + self._after[-1]
        self._frames = np.full((self._context + self.block, *frames.shape), np.nan, np.float32)
        self._filled, self._blocks = self._context, 0
        self._noise = np.zeros(frames.shape, np.float32)
        self._flank = max(2, round(_FLANK_M / frames.spacing_m))
        self._last = np.full(frames.shape[1], -np.inf)  # the frame of each one's latest strike

    def push(self, frames: Frame) -> list[tuple[int, Counts]]:
        """For each frame that ends a block, its index and the block's count in each channel."""
        results, start = [], 0
        while start < len(frames):
            part = frames[start : start + len(self._frames) - self._filled]
            self._frames[self._filled : self._filled + len(part)] = self._decibels(part)
            self._filled, start = self._filled + len(part), start + len(part)
            if self._filled == len(self._frames):
                results.append((start - 1, self._count()))
                self._frames[: self._context] = self._frames[self.block :]
                self._filled = self._context
        return results

    def gap(self) -> None:
        self._frames[: self._context] = np.nan
        self._filled = self._context

    def _decibels(self, frames: Frame) -> Frame:
        if self._format.scale != "linear":
            return frames * np.float32(self._format.unit)
        return np.asarray(DECIBELS * np.log(np.where(frames > 0, frames, np.float32("nan"))))

    def _count(self) -> Counts:
        hz, first = self._format.frame_hz, self._before[-1]

        def shifted(by: int) -> Frame:
            return self._frames[first + by : first + by + self.block]

        before = sum(shifted(-by) for by in self._before) / len(self._before)
        after = sum(shifted(by) for by in self._after) / len(self._after)
        height = np.nan_to_num(shifted(0) - np.maximum(before, after), copy=False)
        self._blocks += 1
        self._measure_noise(np.abs(shifted(0) - shifted(-1)).mean(axis=0))
        limit = np.maximum(_DEVIATIONS * self._noise, _LEAST_DB)
        counts = np.zeros(height.shape[2], np.uint8)
        frame, band, channel = (height >= limit).nonzero()
        if not len(frame):
            return counts
        if len(counts) > 2 * self._flank:
            left, right = channel - self._flank, channel + self._flank
            left, right = (
                np.where(left < 0, right, left),
                np.where(right < len(counts), right, left),
            )
            flanks = np.minimum(height[frame, band, left], height[frame, band, right])
            flanks = np.maximum(flanks - _FLANK_NOISE_DB, 0)
            local = height[frame, band, channel] - flanks >= limit[band, channel]
            frame, channel = frame[local], channel[local]
        for index in np.unique(frame).tolist():
            struck, now = channel[frame == index], self._blocks * self.block + index
            since = (now - self._last[struck]) / hz
            counts[struck[(since >= _SOONEST_S) & (since <= _LATEST_S)]] += 1
            self._last[struck[since >= _SOONEST_S]] = now
        return counts

    def _measure_noise(self, steps: Frame) -> None:
        """Follow each frame deviation. Loud blocks are capped, so that strikes hardly raise it."""
        deviation = steps * _STEP_TO_DEVIATION
        known = self._noise > 0
        deviation = np.where(known, np.minimum(deviation, 1.5 * self._noise), deviation)
        weight = np.where(known, 1 / min(self._blocks, _NOISE_BLOCKS), 1)
        self._noise += np.nan_to_num(weight * (deviation - self._noise))
