"""Samples to frames: one value for each band and channel, twenty times a second."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.aca.filterbank import Band, FilterBank
from tocsin_detectors.base import Samples

FRAME_HZ = 20.0
Frame = NDArray[np.float32]  # [band, channel]; NaN is missing


class BandEnergies:
    """From raw samples. Where 20 does not divide the rate, frames differ in length by a sample."""

    def __init__(self, channels: int, rate_hz: float, bands: Sequence[Band]) -> None:
        self.shape = (len(bands), channels)
        # Two samples at the least, since one cannot show that a channel is flat.
        self.frame_hz = min(FRAME_HZ, rate_hz / 2)
        self._rate_hz = rate_hz
        self._bank = FilterBank(channels, rate_hz, bands)
        self._bank.compile()
        self.settle_s = self._bank.settle_rows / rate_hz
        self._rows = self._frames = 0

    def push(self, samples: Samples) -> Iterator[tuple[int, Frame]]:
        """Each frame, with the row that ends it."""
        start = 0
        while start < len(samples):
            frame_end = math.ceil((self._frames + 1) * self._rate_hz / self.frame_hz)
            part = samples[start : start + frame_end - self._rows]
            self._bank.push(part)
            start += len(part)
            self._rows += len(part)
            if self._rows == frame_end:
                self._frames += 1
                yield start - 1, self._bank.end_frame()

    def gap(self) -> None:
        self._bank.gap()
        self._rows = self._frames = 0


class ReadyEnergies:
    """Each row is a frame already, with `bands` adjacent columns for each channel."""

    def __init__(self, columns: int, rate_hz: float, bands: int) -> None:
        self.shape = (bands, columns // bands)
        self.frame_hz = rate_hz
        self.settle_s = 0.0

    def push(self, samples: Samples) -> Iterator[tuple[int, Frame]]:
        for index, row in enumerate(samples):
            with np.errstate(over="ignore"):
                frame = row.reshape(self.shape[::-1]).T.astype(np.float32, order="C")
            frame[np.isinf(frame)] = np.nan
            yield index, frame

    def gap(self) -> None:
        """Nothing carries over from row to row."""


class Logarithm:
    """Energy is heavy-tailed, and its logarithm nearly normal.

    Zero counts as half the least positive value seen so far: 0.5 for counts, in any unit.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._least = np.full(shape, np.inf, np.float32)

    def __call__(self, frame: Frame) -> Frame:
        if frame.min() > 0:  # and so no NaN either
            np.minimum(self._least, frame, out=self._least)
            return np.log(frame)
        self._least = np.where((frame > 0) & (frame < self._least), frame, self._least)
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(frame <= 0, self._least / 2, frame))
        return np.where(np.isinf(logs), np.float32("nan"), logs)
