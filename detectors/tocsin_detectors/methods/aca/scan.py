"""Running means of every band and channel, against their baselines."""

import numpy as np

from tocsin_detectors.arrays import Floats, Indices, Mask
from tocsin_detectors.methods.aca.compiled import NAN, ONE, ZERO, Array, singles
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.state import State

LEAST_STUCK = 50  # frames; a slow stream of small counts repeats itself by chance
_LARGEST = np.float32(1e6)  # deviations; the running sums must not lose the small ones


class Scanner(State):
    """The running mean of every band and channel, over each span of frames. The first is a cycle.

    Values are measured from the calibrated `level`, in standard deviations of one frame (`noise`).
    """

    level: Frame
    noise: Frame
    spans: Indices
    stuck_after: int
    ring: Frame  # the frames of the longest span
    place: Indices  # in the ring, for the next frame
    previous: Frame  # each one's last value, as it came
    unchanged: Array  # frames since the value last changed
    absent: Array  # frames since there last was one
    newest: Frame
    sums: Floats  # [span, band, channel], like the next two
    counts: Frame
    # Each mean less its baseline, over the error that independent frames would give. It is 0 if
    # more than half of the span is missing.
    deviations: Frame
    means: Frame  # over the last cycle, as of the last `take_means`

    @staticmethod
    def of(level: Frame, noise: Frame, spans: list[int], stuck_after: int) -> "Scanner":
        shape, by_span = level.shape, (len(spans), *level.shape)
        return Scanner(
            singles(level),
            singles(noise),
            np.array(spans, np.int64),
            stuck_after,
            ring=np.full((max(spans), *shape), NAN),
            place=np.zeros(1, np.int64),
            previous=np.zeros(shape, np.float32),
            unchanged=np.zeros(shape, np.int32),
            absent=np.zeros(shape, np.int32),
            newest=np.zeros(shape, np.float32),
            sums=np.zeros(by_span),
            counts=np.zeros(by_span, np.float32),
            deviations=np.zeros(by_span, np.float32),
            means=np.zeros(shape, np.float32),
        )

    def gap(self) -> None:
        self.ring.fill(np.nan)
        self.sums.fill(0)
        self.counts.fill(0)


@step
def scan(s: Scanner, frame: Frame, baseline: Frame, baseline_frames: Frame, usable: Mask) -> None:
    """Take in a frame. A channel is `usable` if any of its bands has half a cycle."""
    place, half_cycle = s.place[0], np.float32(s.spans[0] / 2)
    for c in range(len(usable)):
        usable[c] = False
    for b in range(len(frame)):
        newest = s.newest[b]
        _standardise(
            frame[b],
            s.level[b],
            s.noise[b],
            s.previous[b],
            s.unchanged[b],
            s.absent[b],
            s.stuck_after,
            newest,
        )
        for i in range(len(s.spans)):
            _slide(
                newest,
                s.ring[place - s.spans[i], b],
                np.float32(s.spans[i] / 2),
                baseline[b],
                baseline_frames[b],
                s.sums[i, b],
                s.counts[i, b],
                s.deviations[i, b],
            )
        kept, counts = s.ring[place, b], s.counts[0, b]
        for c in range(len(usable)):
            kept[c] = newest[c]
            usable[c] |= counts[c] >= half_cycle
    s.place[0] = place + 1 if place + 1 < len(s.ring) else 0


@step
def take_means(s: Scanner) -> None:
    """Bring `means` up to date. Most frames have no need of them."""
    half_cycle = np.float32(s.spans[0] / 2)
    for b in range(len(s.means)):
        means, sums, counts = s.means[b], s.sums[0, b], s.counts[0, b]
        for c in range(len(means)):
            means[c] = np.float32(sums[c]) / counts[c] if counts[c] >= half_cycle else NAN


@step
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
    """Write one band's deviations to `out`, and count how long each is absent or unchanged.

    A value that has been unchanged for `stuck_after` frames becomes NaN.
    """
    most = np.int32(stuck_after)  # a vector holds twice as many of these as of Python's integers
    # Separate loops, since the compiler does not vectorise one that writes to many arrays.
    for i in range(len(frame)):
        absent[i] = (absent[i] + (absent[i] < most)) * np.isnan(frame[i])
    for i in range(len(frame)):
        value = previous[i] if np.isnan(frame[i]) else frame[i]
        unchanged[i] = (unchanged[i] + (unchanged[i] < most)) * (value == previous[i])
        previous[i] = value
    for i in range(len(frame)):
        deviation = (frame[i] - level[i]) / noise[i]
        deviation = _LARGEST if deviation > _LARGEST else deviation
        deviation = -_LARGEST if deviation < -_LARGEST else deviation
        out[i] = deviation if unchanged[i] < most else NAN


@step
def _slide(
    newest: Array,
    oldest: Array,
    least: np.float32,
    baseline: Array,
    baseline_frames: Array,
    sums: Array,
    counts: Array,
    deviations: Array,
) -> None:
    """Move one span's running sums on by a frame, and write their deviations from the baseline."""
    for i in range(len(newest)):
        comes, goes = not np.isnan(newest[i]), not np.isnan(oldest[i])
        total = sums[i] + (newest[i] if comes else ZERO) - (oldest[i] if goes else ZERO)
        count = counts[i] + (ONE if comes else ZERO) - (ONE if goes else ZERO)
        sums[i], counts[i] = total, count
        # This is (mean − baseline) / √(1/count + 1/frames), with one slow division for four.
        excess, frames = np.float32(total) - count * baseline[i], baseline_frames[i]
        deviation = excess * np.sqrt(frames / (count * (count + frames)))
        deviations[i] = deviation if count >= least else ZERO
