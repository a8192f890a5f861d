"""A few seconds of a calibration, summed by cycles, with any event in them found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.methods.aca.frames import Frame

# In standard deviations of a cycle's mean. An event must pass the first, which noise should never
# reach, and extends over the adjoining cycles and channels that pass the second.
_EVENT, _SKIRT = 8.0, 3.0
_NEIGHBOURS = 4  # channels left out on each side of a disturbance, which may reach them faintly
_MEDIAN_STEP = 0.954  # the median distance between two independent standard normal values
_SAMPLE = 4096  # channels that suffice for a median


@dataclass(frozen=True, slots=True)
class Moments:
    """The count, mean and scatter of the frames, each as `[band, channel]`."""

    count: Floats
    mean: Floats
    scatter: Floats  # the sum of squares about the mean


class CalibrationChunk:
    """A run of a calibration's frames, summed by cycles as they arrive.

    Every channel is summed. To bound memory, only the channels in `kept` keep their frames too.
    """

    def __init__(self, shape: tuple[int, int], cycle: int, kept: NDArray[np.intp]) -> None:
        self.cycle, self.kept = cycle, kept
        self.frames: list[Frame] = []
        self.rows: list[int] = []
        self.least = np.full(shape, np.nan, np.float32)
        self._shape = shape
        self._origin = np.full(shape, np.nan, np.float32)  # keeps the squares small
        self._sums: list[NDArray[np.float32]] = []  # for each cycle: count, sum, sum of squares

    def add(self, row: int, frame: Frame) -> None:
        if len(self.frames) % self.cycle == 0:
            self._sums.append(np.zeros((3, *self._shape), np.float32))
        self.frames.append(frame[:, self.kept])
        self.rows.append(row)
        np.fmin(self.least, frame, out=self.least)
        deviation = frame - self._origin
        missing = np.isnan(deviation)
        if missing.any():
            np.copyto(self._origin, frame, where=missing & np.isnan(self._origin))
            deviation[missing] = 0
            missing = np.isnan(frame)
        count, total, squares = self._sums[-1]
        count += ~missing
        total += deviation
        with np.errstate(over="ignore"):
            squares += deviation * deviation

    def moments(self, quiet: Mask) -> Moments:
        """The moments of the cycles and channels that `quiet` marks, as `[cycle, channel]`."""
        count, total, squares = np.zeros((3, *self._shape))
        for sums, use in zip(self._sums, quiet, strict=True):
            for moment, part in zip((count, total, squares), sums, strict=True):
                np.add(moment, part, out=moment, where=use)
        with np.errstate(invalid="ignore"):
            shift = total / count
            return Moments(count, self._origin + shift, np.fmax(squares - total * shift, 0))

    def cycles(self) -> tuple[Frame, Frame]:
        """Each cycle's mean, and the deviation of its frames, as `[cycle, band, channel]`."""
        means, variances = self._cycle_moments()
        return means + self._origin, np.sqrt(np.maximum(variances, 0))

    def events(self, level: Floats) -> tuple[Mask, Mask]:
        """Two `[cycle, channel]` masks: the events, and all that is too disturbed to learn from.

        The second also holds fades, and the surroundings of both. `level` is the quiet level so
        far, or NaN where the chunk must be judged against itself.
        """
        means, variances = self._cycle_moments()
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            # Low quantiles, so that an event may fill most of the chunk.
            noise = np.sqrt(quantile(variances, 0.35))
            own = quantile(means, 0.25)
            base = np.where(np.isnan(level), own, level - self._origin).astype(np.float32)
            excess = (means - base) / np.where(noise > 0, noise, np.nan)
        for band in np.moveaxis(excess, 1, 0):
            band /= self._spread(band)
        peak = np.fmax.reduce(excess, axis=1)
        events = peak > _EVENT
        # A fade is no event, but it would pass for noise and leave its channel deaf.
        disturbed = np.fmin.reduce(excess, axis=1) < -_EVENT
        if events.any():
            labels, _ = ndimage.label(peak > _SKIRT, np.ones((3, 3)))
            disturbed |= np.isin(labels, np.unique(labels[events]))
        elif not disturbed.any():
            return events, events
        return events, ndimage.maximum_filter(disturbed, (3, 2 * _NEIGHBOURS + 1))

    def _cycle_moments(self) -> tuple[Frame, Frame]:
        """Each cycle's mean above the origin, and its variance; NaN if half of it is missing."""
        count, total, squares = np.moveaxis(np.array(self._sums), 1, 0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            means = np.where(count >= self.cycle / 2, total / count, np.nan)
            return means, (squares - total * means) / (count - 1)

    def _spread(self, excess: NDArray[np.float32]) -> float:
        """How much a quiet cycle's mean differs from the next, in deviations of a frame."""
        sample = excess[:, :: max(1, excess.shape[1] // _SAMPLE)]
        steps = np.abs(np.diff(sample, axis=0))
        steps = steps[np.isfinite(steps)]
        measured = float(np.median(steps)) / _MEDIAN_STEP if len(steps) else 0.0
        # A quarter more, as the base is a low quantile and the noise a rough estimate.
        return 1.25 * max(measured, float(self.cycle**-0.5))


def quantile(values: NDArray[np.float32], share: float) -> NDArray[np.float32]:
    """Along the first axis, without the NaNs. `np.nanquantile` would loop in Python."""
    rank = (share * np.isfinite(values).sum(axis=0, keepdims=True)).astype(np.intp)
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), rank, axis=0)[0])
