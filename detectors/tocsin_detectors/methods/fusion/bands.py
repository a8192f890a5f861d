"""Six overlapping bands, which reach far below the frequencies that one window resolves.

Samples are averaged in blocks of a 32nd of the window, and the blocks are smoothed eight times by
the kernel (1, 2, 1) / 4 with its taps twice as far apart each time: the à trous wavelet transform.
A band is the difference between two smoothings that are two steps apart, so it is about two
octaves wide. With 128 samples at 100 Hz the six cover 0.05 to 6.4 Hz.
"""

import itertools
import math

import numpy as np

from tocsin_detectors.arrays import Floats, Indices, any_of, carried, run_lengths

BANDS = 6  # the fastest is first
# Each band's period at its centre, and the length of its filter, both in blocks.
PERIODS = 8 * 2 ** np.arange(BANDS)
LENGTHS = 2 * PERIODS - 1
_LEVELS = BANDS + 2
# An output is learnt from while its doubt is under the first, and can alarm under the second.
SURE, _PLAUSIBLE = 0.125, 0.5
_LONG_GAP = 128  # blocks, or five seconds: after so long a sensor may return at another level


def block_rows(window: int) -> int:
    """How many samples are averaged into one block."""
    return max(1, window // 32)


def _gains() -> Floats:
    """Each band's gain for the sine that it passes best."""
    cycles = np.linspace(0, 0.5, 8193)  # in a block
    steps = (np.cos(np.pi * cycles * 2**level) ** 2 for level in range(_LEVELS))
    smooth = list(itertools.accumulate(steps, np.multiply))
    return np.array([(smooth[band] - smooth[band + 2]).max() for band in range(BANDS)])


_GAINS = _gains()


# A band's smoother half lags its sharper one by three of the sharper one's tap spacings.
_SHARP_LEVELS = np.arange(1, BANDS + 1)
_SHARP_LAGS = 3 * 2**_SHARP_LEVELS
_HISTORY = 2**_LEVELS  # blocks, as far as the last smoothing reaches back
_SPARE = 64  # blocks that a live stream adds before the history is moved back
_DIVISORS = (_GAINS * 4.0 ** (_SHARP_LEVELS + 2))[:, None]


class _Cascade:
    """The eight smoothings of a stream of blocks. `before` stands for those before the first.

    None is divided by 4 until the bands are taken, so each level is four times the last.
    """

    def __init__(self, sensors: int, before: float) -> None:
        self._allocate(_HISTORY, sensors)
        self._levels[:] = before * 4.0 ** np.arange(_LEVELS + 1)[:, None, None]
        self._end = _HISTORY

    def push(self, blocks: Floats, combine: np.ufunc) -> Floats:
        """`[block, band, sensor]`: each band's two smoothings, aligned in time and combined."""
        self._make_room(len(blocks))
        levels, start = self._levels, self._end
        self._end = stop = start + len(blocks)
        levels[0, start:stop] = late = blocks
        for level in range(_LEVELS):
            apart = 1 << level
            early = levels[level, start - 2 * apart : stop - 2 * apart]
            middle = levels[level, start - apart : stop - apart]
            late = np.add(early + late, middle + middle, levels[level + 1, start:stop])
        sharp = self._rows.take(np.arange(start, stop)[:, None] + self._sharp_rows, 0)
        return np.asarray(combine(16 * sharp, levels[3:, start:stop].swapaxes(0, 1)) / _DIVISORS)

    def _make_room(self, count: int) -> None:
        _, length, sensors = self._levels.shape
        if self._end + count > length:
            history, self._end = self._levels[:, self._end - _HISTORY : self._end], _HISTORY
            if _HISTORY + count > length:
                self._allocate(_HISTORY + count + _SPARE, sensors)
            self._levels[:, :_HISTORY] = history

    def _allocate(self, length: int, sensors: int) -> None:
        """The levels lie end to end, so that one `take` finds every band's sharper smoothing."""
        self._rows = np.empty(((_LEVELS + 1) * length, sensors))
        self._levels = self._rows.reshape(-1, length, sensors)
        self._sharp_rows = _SHARP_LEVELS * length - _SHARP_LAGS


class BandBank:
    """Filters a stream into the bands. The last value stands in for those that are lost."""

    def __init__(self, sensors: int, window: int) -> None:
        self._sensors, self._block = sensors, block_rows(window)
        self._signal = _Cascade(sensors, 0.0)
        self._missing = _Cascade(sensors, 1.0)
        self._since_missing = 0  # blocks since a sample was last missing
        self._last, self._shifts = np.zeros((2, sensors))
        self._gone_for = np.full(sensors, _LONG_GAP)
        self.waiting = np.zeros((0, sensors))  # the samples that do not yet fill a block

    def push(self, values: Floats) -> tuple[Floats, Floats | None]:
        """The bands as `[block, band, sensor]`, and their doubt if samples have been lost.

        The doubt is the most by which each output is wrong if each lost sample is wrong by 1.
        """
        joined = np.concatenate([self.waiting, values]) if len(self.waiting) else values
        count = len(joined) // self._block
        self.waiting = joined[count * self._block :].copy()
        if not count:
            return np.zeros((0, BANDS, self._sensors)), None
        samples = joined[: count * self._block].reshape(count, self._block, self._sensors)
        # Summing one sample at a time rounds alike however the stream is cut.
        means = samples[:, 0].astype(float)
        for place in range(1, self._block):
            means += samples[:, place]
        means /= self._block
        holes, lost, doubt, shifts = np.isnan(means), np.zeros(means.shape), None, self._shifts
        if holed := any_of(holes):
            partial = samples.transpose(0, 2, 1)[holes]
            present = np.isfinite(partial).sum(axis=1)
            means[holes] = np.nansum(partial, axis=1) / np.where(present, present, np.nan)
            lost[holes] = 1 - present / self._block
        if holed or not self._since_missing:  # a gap may end with the first of these blocks
            means, shifts = self._bridged(means)
        if holed or self._since_missing < LENGTHS[-1]:
            doubt = self._missing.push(lost, np.add)
        self._last, self._since_missing = means[-1], 0 if holed else self._since_missing + count
        return self._signal.push(means + shifts, np.subtract), doubt

    def _bridged(self, means: Floats) -> tuple[Floats, Floats]:
        """The blocks with their gaps filled, and the shifts that join them up across long ones."""
        gone_for = np.vstack([self._gone_for, run_lengths(np.isnan(means), self._gone_for)])
        filled = carried(means, self._last)
        steps = np.where(gone_for[:-1] >= _LONG_GAP, filled[:-1] - filled[1:], 0)
        shifts = np.cumsum(np.vstack([self._shifts, steps]), axis=0)[1:]
        self._gone_for, self._shifts = gone_for[-1], shifts[-1]
        return filled[1:], shifts


class SwingStream:
    """The largest swing in each band since the last decision, less what lost samples explain."""

    def __init__(self, window: int, step: int, errors: Floats) -> None:
        """`errors` is by how much a lost sample of each sensor may be wrong."""
        self._window, self.errors, self._block = window, errors, block_rows(window)
        self._per_decision = math.ceil(step / self._block)
        self.gap()

    def gap(self) -> None:
        self._bank = BandBank(len(self.errors), self._window)
        self._least = np.full((self._per_decision, BANDS, len(self.errors)), np.nan)
        self._sure = self._least[-1:]
        self._offset = 0

    def push(self, values: Floats) -> None:
        self._offset = len(self._bank.waiting)
        bands, doubt = self._bank.push(values)
        least = sure = np.abs(bands)
        if doubt is not None:
            least = np.where(doubt <= _PLAUSIBLE, np.maximum(sure - doubt * self.errors, 0), np.nan)
            sure = np.where(doubt <= SURE, sure, np.nan)
        self._least = np.concatenate([self._least[-self._per_decision :], least])
        self._sure = np.concatenate([self._sure[-1:], sure])

    def at(self, ends: Indices) -> tuple[Floats, Floats]:
        """The largest and the latest swings at these rows of the last push.

        Both are `[decision, band, sensor]`, and NaN where too much of a band's filter is lost.
        """
        firsts = (ends + (self._offset + 1)) // self._block
        largest = self._least.take(firsts, 0)
        for later in range(1, self._per_decision):
            largest = np.fmax(largest, self._least[later:].take(firsts, 0))
        return largest, self._sure.take(firsts, 0)
