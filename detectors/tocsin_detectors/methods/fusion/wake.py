"""Which band may speak, so that one disturbance is one alarm.

A slow band answers late and rings on, for up to 16 windows. Left alone it would raise a second
alarm after every walk, and a third between two lobes of its own swing.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from tocsin_detectors.arrays import Floats, any_of
from tocsin_detectors.methods.fusion.bands import LENGTHS, PERIODS

# Soon after an alarm has ended, only a swing this many times as strong is a new disturbance.
_STRONGER = 2.0


class Swing(NamedTuple):
    """A band that is over its limit."""

    band: int
    ratios: Floats  # each sensor's swing over its limit


class Wake:
    """Remembers the recent alarms. Its ratios are amplitudes over their limits.

    Within its filter's length of an alarm, a band may carry that alarm on if it hears better than
    the window test did. Once the alarm has ended, it starts another only with a far stronger swing.
    """

    def __init__(self, blocks_per_decision: float, span: int) -> None:
        """`span` is the number of decisions in a window."""
        self._lengths = np.ceil(LENGTHS / blocks_per_decision)
        self._half_periods = np.floor(PERIODS / 2 / blocks_per_decision)
        self._span = span
        # For each decision that alarmed: its number, the window test's ratio, and the best ratio.
        self._alarms: deque[tuple[int, float, float]] = deque(maxlen=int(self._lengths[-1]))
        self._held: Swing | None = None
        self._held_until = -math.inf
        self._count = 0

    def gap(self) -> None:
        self._alarms.clear()
        self._held_until = -math.inf

    def push(self, window_ratios: Floats, band_ratios: Floats) -> tuple[dict[int, Swing], Floats]:
        """The swings that count, by decision, and how near the bands came at each decision.

        `band_ratios` is `[decision, band, sensor]`. In the wake of an alarm the nearness is 0.
        """
        first, self._count = self._count, self._count + len(window_ratios)
        swings: dict[int, Swing] = {}
        nearness = band_ratios.max(axis=(1, 2))
        loud = any_of(band_ratios >= 1) or any_of(window_ratios >= 1)
        if self._alarms:
            nearness[: max(0, self._alarms[-1][0] + int(self._lengths[-1]) + 1 - first)] = 0
        if not (loud or first <= self._held_until):
            return swings, nearness
        strongest = band_ratios.max(axis=2)
        over = (strongest >= 1).any(axis=1)
        for index, window_ratio in enumerate(window_ratios.tolist()):
            now, best = first + index, window_ratio
            if over[index] and (band := self._speaker(now, window_ratio, strongest[index])) >= 0:
                self._held = Swing(band, band_ratios[index, band].copy())
                # A swing passes through zero twice in each period, without being over.
                self._held_until = max(self._held_until, now + self._half_periods[band])
            if self._held and now <= self._held_until:
                swings[index] = self._held
                best = max(best, float(self._held.ratios.max()))
            if best >= 1:
                self._alarms.append((now, window_ratio if window_ratio >= 1 else 0.0, best))
                nearness[index : index + int(self._lengths[-1]) + 1] = 0
        return swings, nearness

    def _speaker(self, now: int, window_ratio: float, ratios: Floats) -> int:
        """The strongest band that is over its limit and is no echo, or -1."""
        if window_ratio >= ratios.max():
            return -1
        echoes = np.zeros(len(ratios))
        if self._alarms:
            numbers, by_window, by_any = np.array(self._alarms).T
            going_on = window_ratio >= 1 or now - numbers[-1] <= self._span
            peaks = by_window if going_on else _STRONGER * by_any
            echoes = ((now - numbers <= self._lengths[:, None]) * peaks).max(axis=1)
        heard = np.where((ratios >= 1) & (ratios > echoes), ratios, 0)
        return int(heard.argmax()) if heard.any() else -1
