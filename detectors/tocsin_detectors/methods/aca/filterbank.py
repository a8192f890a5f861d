"""Band-pass filters and their energies, compiled, for many channels at once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tocsin_detectors.arrays import Floats, Indices, Samples
from tocsin_detectors.methods.aca import kernels
from tocsin_detectors.methods.aca.kernels import PARTS, TILE
from tocsin_detectors.methods.aca.prefetch import CACHE_LINE

Band = tuple[float, float]

_SETTLED = 7.0  # time constants, after which a transient has fallen by 60 dB
_SMALL_FRAME = 2**16  # samples; to search a larger frame for holes costs more than a call for it
_FOREVER = 2**30  # missed samples: a gap longer than any filter remembers
_NO_STOPS, _NO_ENERGIES = np.zeros(0, np.int64), np.zeros((0, 1, 1), np.float32)
_STOP_HERE = np.zeros(1, np.int64)  # ends a frame without a further sample
_SLOWEST_FOR_FLOAT32 = 0.005  # radians a sample; below it the poles need more digits


def butterworth(band: Band, rate_hz: float) -> tuple[Floats, float, int]:
    """`scipy.signal.butter(2, band, "band")` as `gain (1 − z⁻²)²` over two quadratics.

    Returns their four feedback terms, the gain, and the samples that a transient takes to die.
    Designed here because importing scipy.signal takes longer than most replays.
    """
    low, high = (math.tan(math.pi * edge / rate_hz) for edge in band)
    # A second-order Butterworth low-pass has a pole at 135°. It is turned into two band-pass poles,
    # which the bilinear transform then makes digital.
    half = (high - low) / 2 * np.exp(0.75j * np.pi)
    analog = half + np.array([1, -1]) * np.sqrt(half**2 - low * high)
    analog = analog[np.argsort(-np.abs(analog))]
    poles = (1 + analog) / (1 - analog)
    feedback = np.column_stack([2 * poles.real, -(np.abs(poles) ** 2)]).ravel()
    gain = (high - low) ** 2 / float(np.prod(np.abs(1 - analog) ** 2))
    return feedback, gain, math.ceil(-_SETTLED / math.log(np.abs(poles).max()))


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector of them straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + CACHE_LINE, np.uint8)
    start = -room.ctypes.data % CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


class FilterBank:
    """Turns the raw samples of many channels into each band's mean energy in each frame.

    A missing sample is skipped. The splice makes the filters ring, which would pass for a signal,
    so that channel's frames are withheld until the ringing has died away.
    """

    def __init__(
        self, channels: int, rate_hz: float, bands: Sequence[Band], first: int = 0
    ) -> None:
        """Its channels are the samples' columns from `first` on."""
        self._columns = slice(first, first + channels)
        feedback, gains, settle = zip(*(butterworth(band, rate_hz) for band in bands), strict=True)
        slowest = 2 * math.pi * min(low for low, _ in bands) / rate_hz
        dtype = np.float32 if slowest > _SLOWEST_FOR_FLOAT32 else np.float64
        self._feedback = np.array(feedback, dtype)
        self._gains = np.array(gains)
        self._settle = np.array([*settle, max(settle)])  # of each band, then the longest
        self._states = _aligned((-(-channels // TILE), (1 + len(bands)) * PARTS * TILE), dtype)
        self._drive = _aligned((kernels.ROWS * TILE,), dtype)
        self._missed = np.zeros(channels, np.int64)  # samples in each channel's present gap
        self._trusted_from = np.zeros((len(bands), channels), np.int64)
        self._row = self._frame_start = 0
        self.gap()

    def gap(self) -> None:
        """Start every channel afresh at its next sample, as after a very long gap."""
        self._missed.fill(_FOREVER)
        self._states.fill(0)
        self._trusted_from.fill(0)
        self._frame_start = self._row

    def frames(self, samples: Samples, stops: Indices) -> NDArray[np.float32]:
        """Filter the samples, and end a frame before each of the rows in `stops`.

        Returns the mean energies as `[frame, band, channel]`: NaN where they cannot be trusted,
        and 0 for a flat channel.
        """
        if samples.itemsize > self._states.itemsize:  # its offset may be too large for float32
            self._states, self._drive = self._states.astype(float), self._drive.astype(float)
        samples = np.require(samples, requirements=["C", "A", "W"])
        energies = np.empty((len(stops), *self._trusted_from.shape), np.float32)
        start = 0
        if len(stops) > 1 and not self._missed.any() and _at_once(samples[:, self._columns], stops):
            start = int(stops[-1])
            self._filter(samples[:start], stops, energies)
            self._row = self._frame_start = self._row + start
        else:
            for index, stop in enumerate(stops.tolist()):
                self._push(samples[start:stop])
                self._filter(samples[:0], _STOP_HERE, energies[index:])
                start, self._frame_start = stop, self._row
        if start < len(samples):
            self._push(samples[start:])
        return energies

    def _filter(self, samples: Samples, stops: Indices, energies: NDArray[np.float32]) -> Samples:
        """Advance as if nothing were missing. Returns how many samples each channel lacked."""
        lacks = np.zeros(len(self._missed), np.int32)
        kernels.filter_frames(
            samples,
            self._columns.start,
            stops,
            energies,
            self._frame_start,
            self._row,
            self._feedback,
            self._gains,
            self._settle,
            self._states,
            self._drive,
            lacks,
            self._missed,
            self._trusted_from,
        )
        return lacks

    def _push(self, samples: Samples) -> None:
        """Advance within one frame, and redo the channels that lack samples."""
        in_gap = self._missed > 0
        before = self._states.copy() if samples.dtype.kind == "f" or in_gap.any() else self._states
        lacks = self._filter(samples, _NO_STOPS, _NO_ENERGIES)
        redo = in_gap | (lacks > 0)
        if redo.any():
            # A channel that is long gone will start afresh, so its state does not matter.
            gone = (lacks == len(samples)) & (kernels.BLANK * self._missed >= self._settle[-1])
            channels = np.flatnonzero(redo & ~gone)
            kernels.filter_across_gaps(
                np.ascontiguousarray(
                    samples[:, self._columns.start + channels].T, self._states.dtype
                ),
                channels,
                self._row,
                self._feedback,
                self._settle,
                before,
                self._states,
                self._missed,
                self._trusted_from,
            )
        self._row += len(samples)


def _at_once(samples: Samples, stops: Indices) -> bool:
    """Whether to filter all frames in one call, for which no sample may be missing or huge."""
    if samples.dtype.kind != "f":
        return True
    return samples.size < _SMALL_FRAME * len(stops) and bool(np.abs(samples).max() < kernels.HUGE)
