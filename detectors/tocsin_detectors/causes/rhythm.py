"""How a disturbance's level goes with time: in beats, or steadily."""

import numpy as np
from scipy import ndimage, signal

from tocsin_detectors.arrays import Floats

_LEAST_HZ = 5.0  # of frames
_SMOOTH_S = 0.1  # which also removes the ripple that a hum leaves in the frames
_PERIODS_S = (0.22, 3.0)
_LEAST_BEATS = 4
# Regular beats: the level must resemble itself a period later, and differ half way there.
_ALIKE, _CONTRAST, _LEAST_SWING_DB = 0.35, 0.55, 0.4
_STRIKE_DB, _STRIKE_DEVIATIONS = 6.0, 4.0  # an irregular strike stands this far over its sides
_STEADY_DB = 1.5  # the most that a steady source's level varies from second to second


def beats_per_s(levels: Floats, rate_hz: float) -> float | None:
    """The rate of regular beats or, failing those, of separate strikes, if there are enough."""
    return regular_beats_per_s(levels, rate_hz) or _strikes_per_s(levels, rate_hz)


def regular_beats_per_s(levels: Floats, rate_hz: float) -> float | None:
    shortest = max(2, round(_PERIODS_S[0] * rate_hz))
    longest = min(round(_PERIODS_S[1] * rate_hz), len(levels) // _LEAST_BEATS)
    if rate_hz < _LEAST_HZ or longest <= shortest:
        return None
    swings = _swings(levels, rate_hz)
    swings -= swings.mean()
    if swings.std() < _LEAST_SWING_DB:
        return None
    alike = np.correlate(swings, swings, "full")[len(swings) - 1 :][: longest + 2]
    alike /= alike[0]
    lags = signal.argrelmax(alike)[0]
    least = max(_ALIKE, 4.5 / np.sqrt(len(swings)))  # a short series resembles itself by chance
    contrast = alike[lags] - np.minimum.accumulate(alike)[lags]
    lags = lags[(lags >= shortest) & (alike[lags] >= least) & (contrast >= _CONTRAST)]
    if not len(lags):
        return None
    # Twice the period fits too, so the shortest that fits nearly as well as the best is taken.
    return rate_hz / float(lags[alike[lags] >= 0.7 * alike[lags].max()][0])


def is_steady(levels: Floats, rate_hz: float) -> bool:
    second = max(1, round(rate_hz))
    means = levels[len(levels) % second :].reshape(-1, second).mean(axis=1)
    return len(means) >= 3 and float(means.std()) <= _STEADY_DB


def _strikes_per_s(levels: Floats, rate_hz: float) -> float | None:
    if rate_hz < _LEAST_HZ or len(levels) < 2 * rate_hz:
        return None
    swings = _swings(levels, rate_hz)
    # The lower half shows the noise, since strikes only ever add.
    deviation = float(np.median(swings) - np.quantile(swings, 0.16))
    height = max(_STRIKE_DB, _STRIKE_DEVIATIONS * deviation)
    apart = max(1, round(_PERIODS_S[0] * rate_hz))
    peaks, _ = signal.find_peaks(swings, height, distance=apart, prominence=height)
    if len(peaks) < _LEAST_BEATS:
        return None
    return rate_hz / float(np.median(np.diff(peaks)))


def _swings(levels: Floats, rate_hz: float) -> Floats:
    """The level, a little smoothed, less its slow changes."""
    smooth = ndimage.uniform_filter1d(levels, max(1, round(_SMOOTH_S * rate_hz)))
    slow = ndimage.median_filter(smooth, round(_PERIODS_S[1] * rate_hz) | 1, mode="reflect")
    return np.asarray(smooth - slow, float)
