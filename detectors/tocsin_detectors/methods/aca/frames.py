"""Samples to frames: one value for each band and channel, twenty times a second."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Indices, Mask, Samples
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import Flag, Masks, raised
from tocsin_detectors.health.screen import FaultChange, Screened
from tocsin_detectors.health.wide import FrozenSender
from tocsin_detectors.methods.aca.clipping import Clipping
from tocsin_detectors.methods.aca.filterbank import Band, FilterBank, butterworth
from tocsin_detectors.ranges import Range

FRAME_HZ = 20.0  # the paper's
DECIBELS = 10 / math.log(10)  # in one unit of the natural logarithm of an energy
# Frames are handled together, up to about this many values. A narrow stream then costs little
# Python for each frame, and a wide one stays in the processor's cache.
_BATCH_VALUES = 2**15

# What frames hold: the logarithm of the energies, or the values as they come, which may be in dB.
FrameScale = Literal["log", "linear", "decibels"]
Frame = NDArray[np.float32]  # [band, channel], or [frame, band, channel]; NaN is missing


def batch_size(shape: tuple[int, ...]) -> int:
    """How many frames of this shape to handle together."""
    return max(1, _BATCH_VALUES // math.prod(shape))


@dataclass(frozen=True, slots=True)
class FrameFormat:
    """How a source's columns become frames. `bands` is as `Aca` takes it."""

    columns: int
    rate_hz: float
    bands: Sequence[Band] | int = 1
    scale: FrameScale = "linear"
    ignore: tuple[Range, ...] = ()
    spacing_m: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        if isinstance(self.bands, int):
            return self.bands, self.columns // self.bands
        return len(self.bands), self.columns

    @property
    def frame_hz(self) -> float:
        # A frame has two raw samples at the least, since one cannot show that a channel is flat.
        return self.rate_hz if isinstance(self.bands, int) else min(FRAME_HZ, self.rate_hz / 2)

    @property
    def settle_s(self) -> float:
        """From a gap until the slowest filter can be trusted."""
        if isinstance(self.bands, int):
            return 0.0
        return max(butterworth(band, self.rate_hz)[2] for band in self.bands) / self.rate_hz

    @property
    def unit(self) -> float:
        """What a difference of 1 between frames is, in the units that the user is told."""
        return DECIBELS if self.scale == "log" else 1.0

    def watched(self) -> Mask:
        watched = np.ones(self.shape[1], bool)
        for first, last in self.ignore:
            watched[first : last + 1] = False
        return watched


class BandEnergies:
    """From raw samples. Where 20 does not divide the rate, frames differ in length by a sample."""

    def __init__(self, channels: int, rate_hz: float, bands: Sequence[Band]) -> None:
        self._format = FrameFormat(channels, rate_hz, bands)
        self._bank = FilterBank(channels, rate_hz, bands)
        self._rows = self._frames = 0

    def push(self, samples: Samples) -> Iterator[tuple[Indices, Frame]]:
        """Batches of frames, each with the rows that end its frames."""
        rate_hz, frame_hz, start = self._format.rate_hz, self._format.frame_hz, 0
        while start < len(samples):
            most = int((len(samples) - start) * frame_hz / rate_hz) + 2
            numbers = self._frames + 1 + np.arange(min(most, batch_size(self._format.shape)))
            stops = np.ceil(numbers * rate_hz / frame_hz).astype(np.int64) - self._rows
            part = samples[start : start + stops[-1]]
            stops = stops[stops <= len(part)]
            frames = self._bank.frames(part, stops)
            self._rows, self._frames = self._rows + len(part), self._frames + len(stops)
            if len(stops):
                yield start + stops - 1, frames
            start += len(part)

    def gap(self) -> None:
        self._bank.gap()
        self._rows = self._frames = 0


class ReadyEnergies:
    """Each row is a frame already, with `bands` adjacent columns for each channel."""

    def __init__(self, columns: int, bands: int) -> None:
        self._bands, self._batch = bands, batch_size((columns,))

    def push(self, samples: Samples) -> Iterator[tuple[Indices, Frame]]:
        for first in range(0, len(samples), self._batch):
            part = samples[first : first + self._batch]
            by_band = part.reshape(len(part), -1, self._bands).transpose(0, 2, 1)
            with np.errstate(over="ignore"):
                frames = by_band.astype(np.float32, order="C")
            frames[np.isinf(frames)] = np.nan
            yield np.arange(first, first + len(part)), frames

    def gap(self) -> None:
        """Nothing carries over from row to row."""


class Logarithm:
    """Energy is heavy-tailed, and its logarithm nearly normal.

    Zero counts as half the least positive value seen so far: 0.5 for counts, in any unit.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._least = np.full(shape, np.inf, np.float32)

    def __call__(self, frames: Frame) -> Frame:
        if frames.min() > 0:  # and so no NaN either
            np.minimum(self._least, frames.min(axis=0), out=self._least)
            return np.log(frames)
        least = np.where(frames > 0, frames, self._least)
        np.minimum(least[0], self._least, out=least[0])
        if len(least) > 1:
            least = np.minimum.accumulate(least, axis=0)
        self._least = least[-1]
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(frames <= 0, least / 2, frames))
        return np.where(np.isinf(logs), np.float32("nan"), logs)


class FrameScreen:
    """ACA's first stage. Faults of single channels show in their frames, and are judged later."""

    def __init__(self, frames: FrameFormat) -> None:
        self._energies = (
            ReadyEnergies(frames.columns, frames.bands)
            if isinstance(frames.bands, int)
            else BandEnergies(frames.columns, frames.rate_hz, frames.bands)
        )
        self._logarithm = Logarithm(frames.shape) if frames.scale == "log" else None
        self._watched = frames.watched()
        self._ignored = np.flatnonzero(~self._watched)
        self._sender = FrozenSender(frames.columns, frames.rate_hz)
        raw = not isinstance(frames.bands, int)
        self._clipping = Clipping(frames.columns, frames.rate_hz) if raw else None
        self._faults: Masks = {}

    def push(self, samples: Samples) -> Iterator[Screened | FaultChange]:
        changes = [
            (row, Flag.REPEATING, self._watched & frozen)
            for row, frozen in self._sender.push(samples)
        ]
        if self._clipping:
            changes += [
                (row, Flag.DEAF, self._watched & each) for row, each in self._clipping.push(samples)
            ]
        start = 0
        for row, flag, channels in sorted(changes, key=lambda change: change[0]):
            yield from self._frames(samples[start:row], start)
            self._faults, start = raised({**self._faults, flag: channels}), row
            yield FaultChange(row, self._faults)
        yield from self._frames(samples[start:], start)

    def gap(self) -> None:
        self._energies.gap()
        self._sender.gap()

    def expect(self, calibration: Calibration) -> None:
        """A frozen sender looks the same on any fibre, so the calibration adds nothing."""

    def _frames(self, samples: Samples, first_row: int) -> Iterator[Screened]:
        for rows, energies in self._energies.push(samples):
            frames = self._logarithm(energies) if self._logarithm else energies
            frames[..., self._ignored] = np.nan
            yield Screened(frames, first_row + rows, self._faults)
