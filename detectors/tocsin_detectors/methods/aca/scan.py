"""Running means of every band and channel, against their baselines. Compiled."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Mask
from tocsin_detectors.methods.aca.frames import Frame, batch_size

Array = NDArray[Any]
LEAST_STUCK = 50  # frames; a slow stream of small counts repeats itself by chance
_LARGEST = np.float32(1e6)  # deviations; the running sums must not lose the small ones


class Scanner:
    """Keeps the running mean of every band and channel, over each span of frames.

    Values are measured from the calibrated level, in standard deviations of one frame.
    """

    def __init__(self, level: Frame, noise: Frame, spans: list[int], stuck_after: int) -> None:
        self._level, self._noise = level.ravel(), noise.ravel()
        self._spans = np.array(spans)
        self.stuck_after = stuck_after
        self._ring = np.empty((max(spans), level.size), np.float32)
        self._next = 0
        self._previous = np.zeros(level.size, np.float32)
        self.unchanged = np.zeros(level.shape, np.int32)  # frames since the value last changed
        self.absent = np.zeros(level.shape, np.int32)  # frames since there last was one
        self.sums = np.zeros((len(spans), *level.shape))
        self.counts = np.zeros(self.sums.shape, np.float32)
        batch = batch_size(level.shape)
        self._deviations = np.zeros((batch, *self.sums.shape), np.float32)
        self.means = np.zeros((batch, *level.shape), np.float32)  # over a cycle, at each frame
        self.gap()

    def standardise(self, frames: Frame) -> Frame:
        """Single frames, in the units of the means."""
        return np.asarray(
            (frames - self._level.reshape(frames.shape[1:])) / self._noise.reshape(frames.shape[1:])
        )

    def gap(self) -> None:
        self._ring.fill(np.nan)
        self.sums.fill(0)
        self.counts.fill(0)

    def push(self, frames: Frame, baseline: Frame, baseline_frames: Frame) -> tuple[Frame, Mask]:
        """Take up to `batch_size` frames. The first result is good until the next push.

        It is `[frame, span, band, channel]`: each mean less its baseline, over the error that
        independent frames would give, or 0 if too many are missing. The second is
        `[frame, channel]`: whether any band has half a cycle.
        """
        count, spans = len(frames), len(self._spans)
        deviations, usable = self._deviations[:count], np.zeros((count, frames.shape[2]), bool)
        self._next = _scan(
            frames.reshape(count, -1),
            self._level,
            self._noise,
            self._previous,
            self.unchanged.ravel(),
            self.absent.ravel(),
            self.stuck_after,
            self._ring,
            self._next,
            self._spans,
            baseline.ravel(),
            baseline_frames.ravel(),
            self.sums.reshape(spans, -1),
            self.counts.reshape(spans, -1),
            deviations.reshape(count, spans, -1),
            usable,
            self.means.reshape(len(self.means), -1),
        )
        return deviations, usable


@numba.njit(cache=True, nogil=True, error_model="numpy")  # type: ignore[untyped-decorator]
def _scan(
    frames: Array,
    level: Array,
    noise: Array,
    previous: Array,
    unchanged: Array,
    absent: Array,
    stuck_after: int,
    ring: Array,
    place: int,
    spans: Array,
    baseline: Array,
    baseline_frames: Array,
    sums: Array,
    counts: Array,
    deviations: Array,
    usable: Array,
    means: Array,
) -> int:
    """The loop of `Scanner.push`, with bands and channels flat. Returns the ring's next place."""
    newest, channels = np.empty(len(level), np.float32), usable.shape[1]
    for t in range(len(frames)):
        _standardise(frames[t], level, noise, previous, unchanged, absent, stuck_after, newest)
        for s in range(len(spans)):
            least, oldest = np.float32(spans[s] / 2), ring[place - spans[s]]
            _slide(
                newest,
                oldest,
                least,
                baseline,
                baseline_frames,
                sums[s],
                counts[s],
                deviations[t, s],
            )
        kept, enough, least = ring[place], usable[t], np.float32(spans[0] / 2)
        for i in range(len(newest)):
            kept[i] = newest[i]
        mean, total, count = means[t], sums[0], counts[0]
        for i in range(len(newest)):
            mean[i] = np.float32(total[i]) / count[i] if count[i] >= least else np.float32(np.nan)
        place = (place + 1) % len(ring)
        for first in range(0, len(newest), channels):
            band = counts[0, first : first + channels]
            for c in range(channels):
                enough[c] |= band[c] >= least
    return place


@numba.njit(error_model="numpy")  # type: ignore[untyped-decorator]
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
    """Write a frame's deviations to `out`, and count how long each is absent or unchanged.

    A value that has been unchanged for `stuck_after` frames becomes NaN.
    """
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


@numba.njit(error_model="numpy")  # type: ignore[untyped-decorator]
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
    """Move one span's running sums on by a frame, and write their deviations from the baseline."""
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(newest)):
        comes, goes = not np.isnan(newest[i]), not np.isnan(oldest[i])
        total = sums[i] + (newest[i] if comes else zero) - (oldest[i] if goes else zero)
        count = counts[i] + (one if comes else zero) - (one if goes else zero)
        sums[i], counts[i] = total, count
        excess = np.float32(total) / count - baseline[i]
        deviation = excess / np.sqrt(one / count + one / baseline_frames[i])
        deviations[i] = deviation if count >= least else zero
