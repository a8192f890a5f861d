"""Samples to the energies of frames, from raw samples or as they come."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from tocsin_detectors.arrays import Indices, Samples
from tocsin_detectors.methods.aca.cores import SharedWork, cores
from tocsin_detectors.methods.aca.filterbank import Band, FilterBank
from tocsin_detectors.methods.aca.frames import Frame, FrameFormat, batch_size
from tocsin_detectors.methods.aca.kernels import TILE

_LEAST_RANGE = 8 * TILE  # channels that are worth a task of their own
_LEAST_SHARED = 2**20  # samples; fewer are filtered before another core has woken


class BandEnergies:
    """From raw samples. Where 20 does not divide the rate, frames differ in length by a sample.

    A wide fibre is filtered in ranges of channels, on several cores and a batch ahead of its
    scoring. No channel depends on another, so the frames are the same on any number of cores.
    """

    def __init__(self, channels: int, rate_hz: float, bands: Sequence[Band]) -> None:
        self._format = FrameFormat(channels, rate_hz, bands)
        ranges = max(1, min(cores(), channels // _LEAST_RANGE))
        width = math.ceil(channels / ranges / TILE) * TILE
        self._banks = [
            FilterBank(min(width, channels - first), rate_hz, bands, first)
            for first in range(0, channels, width)
        ]
        self._pool = ThreadPoolExecutor(cores() - 1, "filter") if ranges > 1 else None
        self._rows = self._frames = 0

    def push(self, samples: Samples) -> Iterator[tuple[Indices, Frame]]:
        """Batches of frames, each with the rows that end its frames."""
        batches = self._begin_batches(np.require(samples, requirements=["C", "A", "W"]))
        following = next(batches, None)
        while following:
            rows, work = following
            ranges = work.results()
            following = next(batches, None)
            if len(rows):
                yield rows, np.concatenate(ranges, axis=2) if len(ranges) > 1 else ranges[0]

    def gap(self) -> None:
        for bank in self._banks:
            bank.gap()
        self._rows = self._frames = 0

    def _begin_batches(self, samples: Samples) -> Iterator[tuple[Indices, SharedWork[Frame]]]:
        """Each batch must be finished before the next is asked for."""
        rate_hz, frame_hz, start = self._format.rate_hz, self._format.frame_hz, 0
        while start < len(samples):
            most = int((len(samples) - start) * frame_hz / rate_hz) + 2
            numbers = self._frames + 1 + np.arange(min(most, batch_size(self._format.shape)))
            stops = np.ceil(numbers * rate_hz / frame_hz).astype(np.int64) - self._rows
            part = samples[start : start + stops[-1]]
            stops = stops[stops <= len(part)]
            self._rows, self._frames = self._rows + len(part), self._frames + len(stops)
            tasks = [partial(bank.frames, part, stops) for bank in self._banks]
            pool = self._pool if part.size >= _LEAST_SHARED else None
            yield start + stops - 1, SharedWork(tasks, pool)
            start += len(part)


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
