"""Six overlapping bands, which reach far below the frequencies that one window resolves.

Samples are averaged in blocks of a 32nd of the window, and the blocks are smoothed eight times by
the kernel (1, 2, 1) / 4 with its taps twice as far apart each time: the à trous wavelet transform.
A band is the difference between two smoothings that are two steps apart, so it is about two
octaves wide. With 128 samples at 100 Hz the six cover 0.05 to 6.4 Hz.
"""

import math

import numpy as np

from tocsin_detectors.arrays import Floats, Indices

BANDS = 6  # the fastest is first
# Each band's period at its centre, and the length of its filter, both in blocks.
PERIODS = 8 * 2 ** np.arange(BANDS)
LENGTHS = 2 * PERIODS - 1
_LEVELS = BANDS + 2


def block_rows(window: int) -> int:
    """How many samples are averaged into one block."""
    return max(1, window // 32)


def _gains() -> Floats:
    """Each band's gain for the sine that it passes best."""
    cycles = np.linspace(0, 0.5, 8193)  # in a block
    smooth = np.cumprod(np.cos(np.pi * cycles * 2 ** np.arange(_LEVELS)[:, None]) ** 2, axis=0)
    return np.asarray((smooth[:-2] - smooth[2:]).max(axis=1))


_GAINS = _gains()


class _Cascade:
    """The eight smoothings of a stream of blocks. `before` stands for those before the first."""

    def __init__(self, sensors: int, before: float) -> None:
        self._tails = [np.full((2 ** (level + 2), sensors), before) for level in range(_LEVELS)]

    def push(self, blocks: Floats, combine: np.ufunc) -> Floats:
        """`[block, band, sensor]`: each band's two smoothings, aligned in time and combined."""
        count, inputs, smooth = len(blocks), [], blocks
        for level, tail in enumerate(self._tails):
            joined, apart = np.concatenate([tail, smooth]), 2**level
            inputs.append(joined)
            self._tails[level] = joined[count:].copy()
            early, middle = joined[2 * apart : -2 * apart], joined[3 * apart : -apart]
            late = joined[4 * apart :]
            smooth = (early + late) * 0.25 + middle * 0.5
        inputs.append(smooth)
        bands = np.empty((count, BANDS, blocks.shape[1]))
        for band in range(BANDS):
            # The smoother one lags by three of the other's tap spacings, and the tail holds four.
            sharp = inputs[band + 1][2 ** (band + 1) :][:count]
            combine(sharp, inputs[band + 3][-count:], out=bands[:, band])
        return bands / _GAINS[:, None]


class BandBank:
    """Filters a stream into the bands. A band is NaN while its filter reaches into a gap."""

    def __init__(self, sensors: int, window: int) -> None:
        self._sensors, self._block = sensors, block_rows(window)
        self._signal = _Cascade(sensors, np.nan)
        self._missing = _Cascade(sensors, 0.0)
        self._since_missing = int(LENGTHS[-1])  # blocks since a sample was last missing
        self._last = np.full((1, sensors), np.nan)
        self.waiting = np.zeros((0, sensors))  # the samples that do not yet fill a block

    def push(self, values: Floats) -> tuple[Floats, Floats | None]:
        """The bands as `[block, band, sensor]`, and their doubt if samples have been lost.

        The doubt is the most by which each output is wrong if each lost sample is wrong by 1.
        """
        joined = np.concatenate([self.waiting, values])
        count = len(joined) // self._block
        self.waiting = joined[count * self._block :].copy()
        if not count:
            return np.zeros((0, BANDS, self._sensors)), None
        samples = joined[: count * self._block].reshape(count, self._block, self._sensors)
        # Summing one sample at a time rounds alike however the stream is cut.
        means = sum(samples[:, place] for place in range(self._block)) / self._block
        means, lost = np.asarray(means), np.zeros((count, self._sensors))
        if holed := bool((holes := np.isnan(means)).any()):
            partial = samples.transpose(0, 2, 1)[holes]
            present = np.isfinite(partial).sum(axis=1)
            means[holes] = np.nansum(partial, axis=1) / np.where(present, present, np.nan)
            lost[holes] = 1 - present / self._block
        earlier, self._last = np.concatenate([self._last, means[:-1]]), means[-1:].copy()
        doubt = None
        if holed or self._since_missing < LENGTHS[-1]:
            doubt = self._missing.push(lost, np.add)
            means = np.where(np.isnan(means), earlier, means)  # which bridges one lost block
        self._since_missing = 0 if holed else self._since_missing + count
        return self._signal.push(means, np.subtract), doubt


class SwingStream:
    """The largest swing in each band since the last decision, less what lost samples explain."""

    def __init__(self, window: int, step: int, errors: Floats) -> None:
        """`errors` is by how much a lost sample of each sensor may be wrong."""
        self._window, self.errors, self._block = window, errors, block_rows(window)
        self._per_decision = math.ceil(step / self._block)
        self.gap()

    def gap(self) -> None:
        self._bank = BandBank(len(self.errors), self._window)
        self._swings = np.full((self._per_decision, BANDS, len(self.errors)), np.nan)
        self._offset = 0

    def push(self, values: Floats) -> None:
        self._offset = len(self._bank.waiting)
        bands, doubt = self._bank.push(values)
        swings = (
            np.abs(bands) if doubt is None else np.maximum(np.abs(bands) - doubt * self.errors, 0)
        )
        self._swings = np.concatenate([self._swings[-self._per_decision :], swings])

    def at(self, ends: Indices) -> tuple[Floats, Floats]:
        """The largest and the latest swings at these rows of the last push.

        Both are `[decision, band, sensor]`. Where a band is unknown they are 0 and NaN.
        """
        firsts = (self._offset + ends + 1) // self._block
        latest = self._swings[firsts + self._per_decision - 1]
        largest = np.fmax(latest, 0)
        for later in range(self._per_decision - 1):
            np.fmax(largest, self._swings[firsts + later], out=largest)
        return largest, latest
