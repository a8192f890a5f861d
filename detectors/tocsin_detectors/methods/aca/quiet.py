"""Each channel's quiet level, followed beneath whatever passes over it."""

import math

import numpy as np
from scipy import ndimage

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.methods.aca.decibels import Decibels
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.record import QUIET_SHARE

_MOST_RISE_DB = 10.0  # over the calibration, however long the background stays louder
_RISE_DB_PER_S, _LARGEST_STEP_DB = 0.5 / 60, 0.1
_LOCAL_RISE_DB = 1.0  # beyond the whole fibre's, so that a source at one spot is never learnt
_LOCAL_FALL_DB = 6.0  # under its neighbours; a channel that falls further has more likely faded
_FADED_DB = 4.0  # under even that, and it is named as deaf
# A level that rests on fewer cycles than this may have been learnt while something passed. It falls
# at once towards any cycle that is further under it than noise would be.
_YOUNG, _NOISE_DB = 250, 2.0
# A level that no cycle has come down to for this long returns to the calibrated one faster.
_LEFT_CYCLES, _RETURN = 50, 8
_LOUD_STRETCH_DB, _LOUD_CHANNEL_DB = 8.0, 15.0  # over the neighbours; single channels vary more
_LOUD_HYSTERESIS_DB = 2.0
_LEAST_NEIGHBOURS, _NEIGHBOURS_PER_REACH = 48, 24
_REVIEW_CYCLES = 8  # between comparisons with the neighbours, which are costly and change slowly


class QuietLevels:
    """The 10th percentile of each band and channel's cycles, in dB over its calibrated value.

    It steps up at each cycle above it and nine times as far down at each below, so it settles
    where one cycle in ten is below. Cycles that alarm never raise it past the calibration.
    """

    def __init__(
        self, decibels: Decibels, cycles_learnt: int, cycle_s: float, options: Options
    ) -> None:
        self._absolute, self._energies = decibels.absolute, decibels.energies
        self._step = np.float32(min(_RISE_DB_PER_S * cycle_s, _LARGEST_STEP_DB))
        self._window = max(_LEAST_NEIGHBOURS, _NEIGHBOURS_PER_REACH * options.reach)
        self._most_rise = _MOST_RISE_DB if options.adapt else 0.0
        self._cycles = cycles_learnt
        self.level: Frame = np.zeros_like(self._absolute)
        self._above_for = np.zeros(self.level.shape, np.int32)
        self.loud: Mask = np.zeros(self.level.shape[1], bool)
        self._review()
        self.was_loud = self.loud

    def add(self, cycle: Frame, flagged: Mask) -> None:
        """Take in a cycle's levels, which are NaN where they say nothing."""
        gap = np.where(self._energies, cycle - self.level, np.float32("nan"))
        above, below = gap > 0, gap < 0
        self._above_for = (self._above_for + 1) * above
        returning = (self._above_for > _LEFT_CYCLES) & (self.level < self._home)
        steps = np.where(returning, _RETURN, above & ~flagged) - below * (1 / QUIET_SHARE - 1)
        moved = self.level + self._step * steps
        if self._cycles < _YOUNG:
            moved += np.fmin(gap + _NOISE_DB, 0) / 2
        self.level = np.minimum(np.maximum(moved, self._lowest), self._highest).astype(np.float32)
        self._cycles += 1
        if self._cycles < _YOUNG or self._cycles % _REVIEW_CYCLES == 0:
            self._review()

    def faded(self, loudest: Frame) -> Mask:
        """The channels that have lately stayed far under any level that could be followed."""
        return np.asarray((self._energies & (loudest < self._lowest - _FADED_DB)).any(axis=0))

    def checkpoint(self) -> Arrays:
        return {"quiet": self.level.copy(), "quiet_cycles": np.array(self._cycles)}

    def resume(self, checkpoint: Arrays) -> None:
        if "quiet" in checkpoint:  # format 1 had none
            self.level, self._cycles = checkpoint["quiet"].copy(), int(checkpoint["quiet_cycles"])
            self._review()

    def _review(self) -> None:
        """Set how far each level may move, by the whole fibre's change and by its neighbours."""
        change = _medians(np.where(self._energies, self.level, np.float32("nan")))[:, None]
        self.change_db = float(np.nan_to_num(change).mean())  # of the fibre as a whole
        now = self._absolute + self.level
        usual = typical(now, self._window)
        self.neighbours: Frame = usual - self._absolute  # on the scale of `level`
        self._home = np.fmin(self.neighbours, 0)
        self._lowest = np.fmin(np.minimum(change, 0), self.neighbours) - _LOCAL_FALL_DB
        self._highest = np.minimum(np.maximum(change, 0) + _LOCAL_RISE_DB, self._most_rise)
        over = np.nan_to_num(np.fmax.reduce(now - usual, axis=0))
        over += self.loud * _LOUD_HYSTERESIS_DB
        # As a row, since SciPy's filter for one dimension reads past the ends of a short array.
        stretch = ndimage.median_filter(over[None], (1, 5), mode="mirror")[0]
        self.loud = (stretch >= _LOUD_STRETCH_DB) | (over >= _LOUD_CHANNEL_DB)


def typical(values: Frame, window: int) -> Frame:
    """For each band and channel, the median of about `window` channels around it, without NaN."""
    channels = values.shape[1]
    window = min(window, channels)
    starts = np.linspace(0, channels - window, math.ceil(2 * channels / window) - 1).astype(int)
    medians = _medians(values[:, starts[:, None] + np.arange(window)])
    result = np.full_like(values, np.nan)
    for band, row in zip(result, medians, strict=True):
        if (known := np.isfinite(row)).any():
            band[:] = np.interp(np.arange(channels), starts[known] + (window - 1) / 2, row[known])
    return result


def _medians(values: Frame) -> Frame:
    """Along the last axis, without the NaNs. Of two middle values it takes the lower."""
    rank = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=-1), rank, axis=-1)[..., 0])
