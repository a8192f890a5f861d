"""How a disturbance's level goes with time: in beats, or steadily."""

import math

import numpy as np
from scipy import ndimage

from tocsin_detectors.arrays import Floats

_LEAST_HZ = 5.0  # of frames
_SMOOTH_S = 0.1  # which also removes the ripple that a hum leaves in the frames
_PERIODS_S = (0.26, 4.0)  # anything faster is a machine's hum, aliased by the frames
_LEAST_BEATS = 4
# Regular beats: the level must correlate with itself one and two periods later, by this much more
# than half way between. A short series does so by chance, and then needs more.
_CONTRAST, _BY_CHANCE = 0.25, 4.0
# Of the regular part, where it swings most. A machine's tones beat against each other more faintly.
_LEAST_SWING_DB = 0.7
_STRIKE_DB, _STRIKE_DEVIATIONS = 6.0, 4.0  # an irregular strike stands this far over its sides
_STEADY_DB = 1.0  # the most that a steady source's level varies from second to second
_MOST_COLUMNS = 24  # into which a wide stretch is averaged


def beats_per_s(levels: Floats, rate_hz: float) -> float | None:
    """The rate of regular beats or, failing those, of separate strikes, if there are enough.

    `levels` is `[frame, channel]`, in dB, here and below.
    """
    return regular_beats_per_s(levels, rate_hz) or _strikes_per_s(levels.mean(axis=1), rate_hz)


def regular_beats_per_s(levels: Floats, rate_hz: float) -> float | None:
    """A faint rhythm shows in the channels' mean. A loud one may saturate all but the outermost."""
    longest = min(_PERIODS_S[1] * rate_hz, len(levels) / _LEAST_BEATS)
    periods = np.arange(2.0, longest, 0.25)
    if rate_hz < _LEAST_HZ or not len(periods):
        return None
    smooth = ndimage.uniform_filter1d(_columns(levels), _frames(_SMOOTH_S, rate_hz), axis=0)
    swings = smooth - ndimage.uniform_filter1d(smooth, _frames(_PERIODS_S[1], rate_hz), axis=0)
    least = max(_CONTRAST, _BY_CHANCE * (_frames(_SMOOTH_S, rate_hz) / len(levels)) ** 0.5)
    for each in (swings.mean(axis=1, keepdims=True), swings):
        contrasts = _contrasts(each, periods)
        best = float(contrasts.max())
        if best >= least and each.var(axis=0).max() * best >= _LEAST_SWING_DB**2:
            # Three times the period fits too, so the shortest that fits nearly as well is taken.
            first = periods[np.argmax(contrasts >= 0.6 * best)]
            period_s = float(periods[np.argmax(contrasts * (periods < 1.5 * first))]) / rate_hz
            return 1 / period_s if period_s >= _PERIODS_S[0] else None
    return None


def is_steady(levels: Floats, rate_hz: float) -> bool:
    columns, second = _columns(levels), _frames(1, rate_hz)
    means = columns[len(columns) % second :].reshape(-1, second, columns.shape[1]).mean(axis=1)
    return len(means) >= 3 and float(np.quantile(means.std(axis=0), 0.9)) <= _STEADY_DB


def _contrasts(swings: Floats, periods: Floats) -> Floats:
    """By how much each period fits, with every column counting alike."""
    frames = len(swings)
    swings = (swings - swings.mean(axis=0)) / np.maximum(swings.std(axis=0), 1e-6)
    power = (np.abs(np.fft.rfft(swings, 2 * frames, axis=0)) ** 2).mean(axis=1)
    alike = np.fft.irfft(power)[:frames] / np.arange(frames, 0, -1)
    half, one, between, two = (
        np.interp(periods * by, np.arange(frames), alike) for by in (0.5, 1, 1.5, 2)
    )
    return np.asarray(
        np.where(np.minimum(one, two) > 0, np.minimum(one, two) - (half + between) / 2, 0)
    )


def _columns(levels: Floats) -> Floats:
    starts = np.arange(0, levels.shape[1], math.ceil(levels.shape[1] / _MOST_COLUMNS))
    return np.asarray(np.add.reduceat(levels, starts, 1) / np.diff(starts, append=levels.shape[1]))


def _frames(seconds: float, rate_hz: float) -> int:
    return max(1, round(seconds * rate_hz))


def _strikes_per_s(levels: Floats, rate_hz: float) -> float | None:
    if rate_hz < _LEAST_HZ or len(levels) < 2 * rate_hz:
        return None
    smooth = ndimage.uniform_filter1d(levels, _frames(_SMOOTH_S, rate_hz))
    swings = (
        smooth - ndimage.median_filter(smooth[None], (1, _frames(_PERIODS_S[1], rate_hz) | 1))[0]
    )
    # The lower half shows the noise, since strikes only ever add.
    deviation = float(np.median(swings) - np.quantile(swings, 0.16))
    height = max(_STRIKE_DB, _STRIKE_DEVIATIONS * deviation)
    apart = _frames(_PERIODS_S[0], rate_hz)
    peaks = _peaks(swings, height, apart)
    if len(peaks) < _LEAST_BEATS:
        return None
    return rate_hz / float(np.median(np.diff(peaks)))


def _peaks(swings: Floats, height: float, apart: int) -> list[int]:
    """The frames that stand `height` over zero, and over the dips on the way to any higher one.

    scipy.signal has this, but importing it takes longer than most replays.
    """
    tops = (swings == ndimage.maximum_filter1d(swings, 2 * apart - 1)) & (swings >= height)
    peaks: list[int] = []
    for top in np.flatnonzero(tops).tolist():
        sides = (swings[top::-1], swings[top:])
        dips = (side[np.maximum.accumulate(side) <= side[0]].min() for side in sides)
        if swings[top] - max(dips) >= height and not (peaks and top - peaks[-1] < apart):
            peaks.append(top)
    return peaks
