"""Running means of every band and channel, against their baselines. Compiled."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.aca.frames import Frame

Array = NDArray[Any]
_LARGEST = np.float32(1e6)  # deviations; the running sums must not lose the small ones


class Scanner:
    """Works in each cell's frame deviations above its calibrated level."""

    def __init__(self, level: Frame, noise: Frame, spans: list[int], stuck_after: int) -> None:
        self._level, self._noise = level.ravel(), noise.ravel()
        self._spans = np.array(spans)
        self._stuck_after = stuck_after
        self._ring = np.empty((max(spans), level.size), np.float32)
        self._next = 0
        self._previous = np.zeros(level.size, np.float32)
        self.unchanged = np.zeros(level.shape, np.int32)  # frames since the value last changed
        self.absent = np.zeros(level.shape, np.int32)  # frames since there last was one
        self.sums = np.zeros((len(spans), *level.shape))
        self.counts = np.zeros(self.sums.shape, np.float32)
        # Mean less baseline, over the error that independent frames would give; 0 if unusable.
        self.deviations = np.zeros(self.sums.shape, np.float32)
        self.gap()

    def gap(self) -> None:
        self._ring.fill(np.nan)
        self.sums.fill(0)
        self.counts.fill(0)

    def push(self, frame: Frame, baseline: Frame, baseline_frames: Frame) -> None:
        newest = np.empty(frame.size, np.float32)
        unchanged, absent = self.unchanged.ravel(), self.absent.ravel()
        _standardise(
            frame.ravel(),
            self._level,
            self._noise,
            self._previous,
            unchanged,
            absent,
            self._stuck_after,
            newest,
        )
        for index, span in enumerate(self._spans.tolist()):
            _slide(
                newest,
                self._ring[self._next - span],
                np.float32(span / 2),
                baseline.ravel(),
                baseline_frames.ravel(),
                self.sums[index].ravel(),
                self.counts[index].ravel(),
                self.deviations[index].ravel(),
            )
        self._ring[self._next] = newest
        self._next = (self._next + 1) % len(self._ring)

    def usable(self) -> NDArray[np.bool_]:
        """Channels with at least half a cycle in some band."""
        return np.asarray((self.counts[0] >= self._spans[0] / 2).any(axis=0))


def compile_scanner() -> None:
    ones = np.ones((1, 1), np.float32)
    Scanner(ones, ones, [1], 1).push(ones, ones, ones)


@numba.njit(cache=True, nogil=True, error_model="numpy")  # type: ignore[untyped-decorator]
def _standardise(
    frame: Array,
    level: Array,
    noise: Array,
    previous: Array,
    unchanged: Array,
    absent: Array,
    stuck_after: int,
    out: Array,
) -> None:
    # Separate loops, since the compiler does not vectorise one that writes to many arrays.
    for i in range(len(frame)):
        absent[i] = min(absent[i] + 1, stuck_after) if np.isnan(frame[i]) else 0
    for i in range(len(frame)):
        value = previous[i] if np.isnan(frame[i]) else frame[i]
        unchanged[i] = min(unchanged[i] + 1, stuck_after) if value == previous[i] else 0
        previous[i] = value
    for i in range(len(frame)):
        deviation = (frame[i] - level[i]) / noise[i]
        deviation = _LARGEST if deviation > _LARGEST else deviation
        deviation = -_LARGEST if deviation < -_LARGEST else deviation
        out[i] = deviation if unchanged[i] < stuck_after else np.float32(np.nan)


@numba.njit(cache=True, nogil=True, error_model="numpy")  # type: ignore[untyped-decorator]
def _slide(
    newest: Array,
    oldest: Array,
    least: float,
    baseline: Array,
    baseline_frames: Array,
    sums: Array,
    counts: Array,
    deviations: Array,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(newest)):
        comes, goes = not np.isnan(newest[i]), not np.isnan(oldest[i])
        total = sums[i] + (newest[i] if comes else zero) - (oldest[i] if goes else zero)
        count = counts[i] + (one if comes else zero) - (one if goes else zero)
        sums[i], counts[i] = total, count
        excess = np.float32(total) / count - baseline[i]
        deviation = excess / np.sqrt(one / count + one / baseline_frames[i])
        deviations[i] = deviation if count >= least else zero
