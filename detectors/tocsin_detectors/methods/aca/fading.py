"""A fibre that fades: an intensity C-OTDR, on which each channel's gain wanders by itself.

A fade only ever takes from a channel's level. So the level that a signal must stand over is the
one between fades, and a channel is deaf or cut off only once it has failed to come back to it.
"""

import math

import numpy as np
from scipy import ndimage

from tocsin_detectors.methods.aca.chunk import quantile
from tocsin_detectors.methods.aca.frames import DECIBELS, LEAST_FIBRE, Frame, FrameFormat
from tocsin_detectors.methods.aca.strikes import can_count

UNFADED_SHARE = 0.9  # of a fading channel's cycles lie under its quiet level
LONGEST_S = 60.0  # that a fade is taken to last
_STEP_S, _LEAST_STEPS = 0.4, 12
_SWING_DB, _SWING_ERRORS = 1.5, 3.0  # the least deviation of the steps' means, on a typical channel
_APART_M, _LAG_STEPS = 20.0, 8  # beyond one pulse of light, and as long as a vehicle takes to there
# Swings are taken for traffic once their likeness along the fibre and their peakedness reach this.
_LIKE_TRAFFIC = 0.35


def fades(frames: Frame, form: FrameFormat) -> bool:
    """Whether the channels swing by themselves in these seconds, `[frame, band, channel]`.

    Traffic makes them swing too. But it brings the same swing to one place after another, and its
    sharp turns are peaks, where those of a fade are dips.
    """
    length = round(_STEP_S * form.frame_hz)
    if not can_count(form) or (steps := len(frames) // length) < _LEAST_STEPS:
        return False
    if form.scale == "linear" and (frames < 0).any():  # they are no energies, and have no gain
        return False
    with np.errstate(invalid="ignore", divide="ignore"):
        levels = DECIBELS * np.log(frames) if form.scale == "linear" else form.unit * frames
        blocks = levels[: steps * length].reshape(steps, length, *frames.shape[1:])
        known = np.isfinite(blocks)
        blocks = np.where(known, blocks, np.nan)
        means = np.nansum(blocks, axis=1) / known.sum(axis=1)
        means -= np.nansum(means, axis=0) / np.isfinite(means).sum(axis=0)
    working = np.isfinite(means).mean(axis=(0, 1)) >= 0.5
    if working.sum() < LEAST_FIBRE:
        return False
    swings = np.nan_to_num(means[..., working])
    sizes = np.median(swings.std(axis=0), axis=1)
    band = int(sizes.argmax())
    error = quantile(blocks[:, :, band, working].std(axis=1).ravel(), 0.5) / length**0.5
    if not sizes[band] >= np.maximum(_SWING_DB, _SWING_ERRORS * error):
        return False
    apart = min(max(2, round(_APART_M / form.spacing_m)), int(working.sum()) // 3)
    return _likeness(swings[:, band], apart) + _peakedness(swings[:, band]) / 4 < _LIKE_TRAFFIC


def unfaded(cycles: Frame) -> Frame:
    """Each band and channel's quiet level.

    Any of them may have been faded all along, so none is put under its brighter neighbours.
    """
    own = quantile(cycles, UNFADED_SHARE)
    around = ndimage.percentile_filter(np.nan_to_num(own, nan=-np.inf), 75, (1, 2 * LEAST_FIBRE))
    return np.asarray(np.maximum(own, around))


def highest_db(chance: float) -> float:
    """How far over its quiet level a channel's gain rises by itself, with this chance in a second.

    The slope of a speckle's intensity has Laplace's distribution, whose tail is exponential.
    """
    return 20 * math.log10(max(1.0, math.log(chance) / math.log(1 - UNFADED_SHARE)))


def _likeness(swings: Frame, apart: int) -> float:
    """The correlation of channels so far apart, at the lag in time that suits them best."""
    here, there = swings[:, apart:], swings[:, :-apart]
    shared = (
        np.vdot(first[lag:], second[: len(swings) - lag])
        for first, second in ((here, there), (there, here))
        for lag in range(_LAG_STEPS + 1)
    )
    return float(max(shared) / np.linalg.norm(here) / np.linalg.norm(there))


def _peakedness(swings: Frame) -> float:
    """The skew of each step's height over those a little before and after it."""
    heights = 2 * swings[2:-2] - swings[4:] - swings[:-4]
    return float((heights**3).mean() / (heights**2).mean() ** 1.5)
